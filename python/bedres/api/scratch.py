"""The temporary folder of one call."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from bedres.errors import BedresError
from bedres.runtime.console import log
from bedres.runtime.job import require_one_rank


@contextmanager
def scratch() -> Iterator[Path]:
    """Yield a folder that no note and no error names. Its ending marks it as work in progress."""
    require_one_rank()
    with TemporaryDirectory(prefix="bedres-", suffix=".partial") as name:
        folder = Path(name).resolve()

        def without_folder(text: str) -> str:
            return text.replace(f"{folder}{os.sep}", "")

        def reword(record: logging.LogRecord) -> bool:
            record.msg, record.args = without_folder(record.getMessage()), ()
            return True

        log.addFilter(reword)
        try:
            yield folder
        except BedresError as error:
            raise BedresError(without_folder(str(error))) from None
        finally:
            log.removeFilter(reword)
