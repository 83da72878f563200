"""Writes a user's arrays and tables as the files of a manifest, so that they get the same checks.

Each grid has a file named after it, such as `grids.surface`, and so every message names it.
"""

from __future__ import annotations

from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS

from bedres.errors import BedresError, first_line
from bedres.grids.crs_label import crs_label
from bedres.region.region import COVARIATE
from bedres.runtime.console import log
from bedres.sources import crs as systems
from bedres.sources.inputs import Inputs
from bedres.sources.manifest.schema import FIELDS, Manifest, parse
from bedres.sources.notes import Notes, listing
from bedres.sources.quantities import QUANTITIES
from bedres.sources.rasters.coordinates import crs_attributes
from bedres.sources.rasters.opener import RasterOpener

# What a product holds beside its bed, and `prepare` finds there.
_BESIDE_PRIOR = ("thickness", "ice_thickness", "source", "dataid", "thickness_survey_count")
_VALID = ("valid_range", "valid_min", "valid_max")


def as_inputs(grids: Any, picks: Any, crs: Any, keys: Mapping[str, Any], folder: Path) -> Inputs:
    """Write the `grids` and `picks` into a folder. `keys` are further ones for their manifest."""
    if not isinstance(grids, Mapping):
        raise BedresError(f"grids: must be an xarray.Dataset, not a {type(grids).__name__}.")
    if not all(isinstance(own, Mapping) for own in keys.values()):
        raise BedresError('manifest: must be sections of keys, as {"surface": {"units": "m"}}.')
    paths = {name: folder / f"grids.{name}" for name in _fields(grids)}
    for name, path in paths.items():
        _write_grid(grids, name, path)
    usual, own = _systems(paths, crs)

    sections: dict[str, Any] = {"grid": dict(keys.get("grid", {})), "covariates": [], "picks": []}
    for name, path in paths.items():
        section = {"path": path.name, "variable": name}
        section |= {} if own[name] or usual is None else {"crs": usual.to_wkt()}
        section |= keys.get(name, {})
        if name.startswith(COVARIATE):
            sections["covariates"].append(section | {"name": name.removeprefix(COVARIATE)})
        else:
            sections[name] = section
    if picks is not None:
        sections["picks"] = [_write_picks(picks, folder / "picks") | dict(keys.get("picks", {}))]
    elif "from" in keys.get("picks", {}):
        sections["picks"] = [dict(keys["picks"])]
    if unknown := [name for name in keys if not sections.get(name, name in paths) and keys[name]]:
        raise BedresError(f"manifest: has keys for {listing(unknown)}, but no such data is given.")

    source = folder / "Region.from_xarray"
    inputs = Inputs.named_by(parse(sections, source, Manifest), source)
    for group in inputs.groups:
        group.usual_crs = usual
    return inputs


def _fields(grids: Mapping[Any, Any]) -> list[str]:
    """Return the variables to read. One that looks meant for a missing field is refused."""
    fields = [name for name in grids if name in FIELDS or str(name).startswith(COVARIATE)]
    if bad := [name for name in fields if not name.isidentifier()]:
        raise BedresError(f"grids: rename {listing(bad)} with letters, digits and underscores.")
    meant = {
        usual: field
        for field in (*FIELDS, "thickness")
        if field.replace("thickness", "prior") not in fields
        for usual in (field, *QUANTITIES[field].names.split())
    }
    others = [str(name) for name in grids if name not in fields and np.ndim(grids[name]) > 1]
    for name in others:
        if close := get_close_matches(name.lower(), meant, 1, cutoff=0.75):
            field, remedy = meant[close[0]], ""
            if field == "thickness":
                field, remedy = "prior", ', with manifest={"prior": {"quantity": "thickness"}}'
            raise BedresError(
                f"grids: has {name} but no {field}. Rename it to {field}{remedy}, or drop it."
            )
    if "surface" not in fields:
        raise BedresError(f"grids: has no variable surface, but only {listing(grids)}. Rename one.")
    if unused := [name for name in others if name not in _BESIDE_PRIOR]:
        log.warning(
            "grids: no use is made of %s. The fields are %s.", listing(unused), listing(FIELDS)
        )
    return fields


def _write_grid(grids: Mapping[Any, Any], name: str, path: Path) -> None:
    if not isinstance(grids[name], xr.DataArray) or grids[name].dtype.kind not in "fiub":
        raise BedresError(f"{path}: must be an xarray.DataArray of numbers, with coordinates.")
    beside = [one for one in _BESIDE_PRIOR if one in grids and name == "prior"]
    mappings = [
        one for one in grids if isinstance(grids[one], xr.DataArray) and grids[one].size == 1
    ]
    try:
        data = xr.Dataset({one: grids[one] for one in (name, *beside, *mappings)}).copy()
        data.attrs = _storable(getattr(grids, "attrs", {}))
        for variable in data.variables.values():
            encoding = variable.encoding
            # xarray has unpacked the values, but left their valid range in packed units.
            outdated = _VALID if {"scale_factor", "add_offset"} & encoding.keys() else ()
            attributes = {"grid_mapping": encoding.get("grid_mapping")} | variable.attrs
            variable.attrs = _storable({k: v for k, v in attributes.items() if k not in outdated})
            variable.encoding = {}
        data.to_netcdf(path, engine="netcdf4")
    except (TypeError, ValueError) as error:
        raise BedresError(f"{path}: cannot be used ({first_line(error)}).") from error


def _storable(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """NetCDF holds only text and numbers."""
    return {
        str(name): value if np.asarray(value).dtype.kind in "fiu" else str(value)
        for name, value in attributes.items()
        if value is not None
    }


def _systems(paths: Mapping[str, Path], crs: Any) -> tuple[CRS | None, dict[str, CRS | None]]:
    """Return the CRS of whatever names none, and the one that each grid names."""
    own = {}
    with RasterOpener(Notes(silent=True)) as opener:
        for name, path in paths.items():
            own[name] = systems.from_attributes(*crs_attributes(opener.container(path), name))
    if crs is None:
        return own["surface"] or next(filter(None, own.values()), None), own
    given = systems.stated(
        f"EPSG:{crs}" if isinstance(crs, int) else str(crs), "Region.from_xarray"
    )
    if (named := own["surface"]) and not _agree(named, given):
        raise BedresError(
            f"grids.surface: says that it is in {crs_label(named)}, and crs is {crs_label(given)}. "
            'Leave crs out. To map in another projection, give manifest={"grid": {"crs": ...}}.'
        )
    return given, own


def _agree(first: CRS, second: CRS) -> bool:
    """One projection can be spelt in many ways, so try a point."""
    if not (first.is_projected and second.is_projected):
        return first.is_projected == second.is_projected
    x, y = np.array([5e5]), np.array([1e6])
    return bool(np.allclose(systems.transform(first, second)(x, y), (x, y), rtol=0, atol=100))


def _write_picks(picks: Any, path: Path) -> dict[str, Any]:
    """Return the keys of their section. A GeoDataFrame gives its points, and its CRS."""
    section: dict[str, Any] = {"path": path.name}
    try:
        table = picks.to_dataframe() if isinstance(picks, xr.Dataset) else pd.DataFrame(picks)
    except (TypeError, ValueError) as error:
        raise BedresError(f"picks: must be a table ({first_line(error)}).") from error
    named = [name for name in table.index.names if name and name not in table.columns]
    table = table.reset_index(named) if named else table
    if not isinstance(picks, xr.Dataset) and getattr(picks, "active_geometry_name", None):
        points = picks.geometry
        table = table.drop(columns=points.name).assign(x=points.x.values, y=points.y.values)
        section |= {"x": "x", "y": "y"} | ({"crs": picks.crs.to_wkt()} if picks.crs else {})
    exact = {name: float for name, kind in table.dtypes.items() if kind == np.float32}
    table.astype(exact).to_csv(path, index=False)
    return section
