"""A long run that many ranks share, and that can be resumed if nothing has changed."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from uuid import uuid4

from bedres import __version__
from bedres.errors import CannotResume
from bedres.runtime.console import log
from bedres.runtime.outputs import (
    FILE,
    Kind,
    Workspace,
    check_target,
    claim,
    disk_errors,
    replacing,
    tidy,
)
from bedres.runtime.ranks import Ranks

Identity = dict[str, Any]


def digest(identity: Identity) -> str:
    return hashlib.sha256(json.dumps(_versioned(identity), sort_keys=True).encode()).hexdigest()


def _versioned(identity: Identity) -> Identity:
    """Work that one release began is not finished by another."""
    return identity | {"the version of bedres": __version__}


@contextmanager
def run(
    target: Path,
    identity: Identity,
    ranks: Ranks,
    *,
    overwrite: bool,
    resume: bool,
    made_by: Callable[[Path], str | None],
    inputs: Iterable[Path],
    kind: Kind = FILE,
) -> Iterator[Workspace | None]:
    """Yield the leader's workspace on every rank, or None if a resumed run is already complete.

    `made_by` returns the digest that an existing output records.
    """
    with ExitStack() as stack:
        space = None
        if ranks.leads and resume and target.exists() and made_by(target) == digest(identity):
            tidy(target, kind)
            log.info("%s is already complete.", target)
        elif ranks.leads:
            space = stack.enter_context(
                claim(target, overwrite=overwrite, resume=resume, kind=kind, inputs=inputs)
            )
            _check_identity(space, target, _versioned(identity))
        yield ranks.share(space)


def shared_work(
    target: Path,
    identity: Identity,
    *,
    overwrite: bool,
    made_by: Callable[[Path], str | None],
    inputs: Iterable[Path],
    kind: Kind = FILE,
) -> Path | None:
    """Return the folder of saved work, for one of several jobs that each save their own part.

    It takes no lock. Return None if the output is already complete.
    """
    if target.exists() and made_by(target) == digest(identity):
        return None
    space = Workspace(target.resolve())
    with disk_errors(target):
        check_target(target, overwrite, kind, inputs)
        space.saved.mkdir(parents=True, exist_ok=True)
        _check_identity(space, target, _versioned(identity))
    return space.saved


def _check_identity(space: Workspace, target: Path, identity: Identity) -> None:
    """Refuse saved work that was done on other inputs or settings, and label new work."""
    if not space.has_progress():
        with replacing(space.identity, writer=uuid4().hex) as draft:
            draft.write_text(json.dumps(identity))
        return
    try:
        before = json.loads(space.identity.read_text())
    except (OSError, ValueError):
        before = {}
    now = json.loads(json.dumps(identity))
    if changed := [key for key in now if key not in before or before[key] != now[key]]:
        raise CannotResume(
            f"{target}: cannot resume, because {', '.join(changed[:5])} changed since the saved "
            "run. Put that back, or start again with --overwrite in place of --resume."
        )
