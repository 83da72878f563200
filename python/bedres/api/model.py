"""`bedres.fit`, and the `bedres.Model` that it returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from bedres.api.region import Region, file_of
from bedres.api.scratch import scratch
from bedres.methods import model_folder
from bedres.model.record import SUSPECTS
from bedres.runtime import outputs
from bedres.runtime.ranks import Ranks
from bedres.stages.account import account
from bedres.stages.settings import DefaultSettings
from bedres.workflows.predict import predict
from bedres.workflows.simulate import simulate
from bedres.workflows.train import train

if TYPE_CHECKING:
    import torch

_FILES = model_folder.RECORD, model_folder.WEIGHTS, model_folder.HISTORY, SUSPECTS


class Model:
    """What a model's folder holds. Make one with `bedres.fit`, or `load` one."""

    def __init__(self, folder: Path) -> None:
        self._record = model_folder.read(folder)
        model_folder.read_network(folder, self._record, Ranks(_cpu))
        self._files = {n: (folder / n).read_bytes() for n in _FILES if (folder / n).is_file()}

    @classmethod
    def load(cls, path: Path | str) -> Model:
        """Read a folder that `save` or `bedres train` wrote."""
        return cls(Path(path))

    def save(self, path: Path | str, *, overwrite: bool = False) -> Path:
        """Write the folder that the commands read, and return its path."""
        kind = outputs.Kind(marker=model_folder.RECORD)
        with outputs.claim(Path(path), overwrite=overwrite, kind=kind) as space:
            self._write(space.staged)
        return Path(path)

    def predict(
        self,
        region: Region | Path | str,
        *,
        bounds: Sequence[float] | None = None,
        settings: Mapping[str, Any] | None = None,
        layout: str = "bedmachine",
        device: str = "auto",
    ) -> xr.Dataset:
        """Return the bed, as bed.nc would open. The keywords are those of `bedres.predict`."""
        with scratch() as folder:
            model, file = self._write(folder / "model"), file_of(region, folder)
            options: dict[str, Any] = {"settings": settings, "layout": layout, "device": device}
            return _loaded(predict(model, file, folder / "bed.nc", bounds=bounds, **options))

    def simulate(
        self,
        region: Region | Path | str,
        count: int = 100,
        seed: int = 0,
        *,
        settings: Mapping[str, Any] | None = None,
        device: str = "auto",
    ) -> xr.Dataset:
        """Return an ensemble, as beds.nc would open. The keywords are `bedres.simulate`'s."""
        with scratch() as folder:
            model, file = self._write(folder / "model"), file_of(region, folder)
            options: dict[str, Any] = {"settings": settings, "device": device}
            return _loaded(
                simulate(model, file, folder / "beds.nc", count=count, seed=seed, **options)
            )

    def _write(self, folder: Path) -> Path:
        folder.mkdir()
        for name, content in self._files.items():
            (folder / name).write_bytes(content)
        return folder

    def __repr__(self) -> str:
        record = self._record
        preset = "default" if isinstance(record.settings, DefaultSettings) else "paper"
        told = " ".join(account(record.calibration)) or "It has no validated error."
        return f"<bedres.Model of the {preset} preset. {told}>"


def fit(
    region: Region | Path | str,
    *,
    preset: str = "default",
    split: str = "none",
    config: Path | str | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int | None = None,
    device: str = "auto",
) -> Model:
    """Train a model on a region, as `train` does, and keep it in memory.

    Args:
        region: A `Region`, or the path of one.
        preset: "default", or "paper" for the published method.
        split: Which picks to keep back for `evaluate`, as for `train`.
        config: A TOML file of settings that override the preset.
        settings: Values under dotted keys, such as "train.epochs", that override both.
        seed: Short for the setting "train.seed".
        device: "auto", "cpu" or "cuda".

    Returns:
        The model.

    Raises:
        BedresError: If the region or a setting cannot be used. The message says why.

    Example:
        bed = bedres.fit(region).predict(region)
    """
    with scratch() as folder:
        options: dict[str, Any] = {"preset": preset, "split": split, "config": config}
        options |= {"settings": settings, "seed": seed, "device": device}
        return Model(train(file_of(region, folder), folder / "model", **options))


def _cpu() -> torch.device:
    """Only a model that needs PyTorch asks for it."""
    from bedres.runtime.devices import CPU

    return CPU


def _loaded(path: Path) -> xr.Dataset:
    data = xr.load_dataset(path, engine="netcdf4")
    for encoding in [data.encoding, *(one.encoding for one in data.variables.values())]:
        encoding.pop("source", None)
    return data
