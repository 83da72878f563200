"""Map the bed under glaciers and ice sheets from a prior and sparse radar.

The public interface is listed in docs/interface.md. Its functions load on first use, so that
importing bedres does not import torch.
"""

from __future__ import annotations

import gc
import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bedres.errors import BedresError

# HDF5 reads this as it loads. Its locks fail on Lustre and NFS, and outputs have their own.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

if TYPE_CHECKING:
    from bedres.api.model import Model, fit
    from bedres.api.plot import plot
    from bedres.api.region import Region
    from bedres.workflows.evaluate import evaluate
    from bedres.workflows.merge import merge
    from bedres.workflows.predict import predict
    from bedres.workflows.prepare import prepare
    from bedres.workflows.run import run
    from bedres.workflows.simulate import simulate
    from bedres.workflows.train import train

__version__ = "0.4.0"
__all__ = [
    "BedresError",
    "Model",
    "Region",
    "evaluate",
    "fit",
    "merge",
    "plot",
    "predict",
    "prepare",
    "run",
    "simulate",
    "train",
]
# Each of the others is in the file of its own name under workflows/.
_IN_MEMORY = {"Region": "region", "Model": "model", "fit": "model", "plot": "plot"}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'bedres' has no attribute {name!r}")
    # Importing torch makes a million objects and no garbage, and looking for some takes a second.
    collecting = gc.isenabled()
    gc.disable()
    try:
        module = f"api.{_IN_MEMORY[name]}" if name in _IN_MEMORY else f"workflows.{name}"
        return getattr(import_module(f"bedres.{module}"), name)
    finally:
        if collecting:
            gc.enable()
