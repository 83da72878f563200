"""Map the bed under glaciers and ice sheets from a prior and sparse radar.

The public interface is listed in docs/interface.md. Its functions load on first use, so that
importing bedres does not import torch.
"""

from __future__ import annotations

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bedres.errors import BedresError

# HDF5 reads this as it loads. Its locks fail on Lustre and NFS, and outputs have their own.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

if TYPE_CHECKING:
    from bedres.evaluation.evaluate import evaluate
    from bedres.mapping.predict import predict
    from bedres.mapping.train import train
    from bedres.sources.prepare import prepare

__version__ = "0.1.0"
__all__ = ["BedresError", "evaluate", "predict", "prepare", "train"]

_HOMES = {
    "prepare": "bedres.sources.prepare",
    "train": "bedres.mapping.train",
    "predict": "bedres.mapping.predict",
    "evaluate": "bedres.evaluation.evaluate",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bedres' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
