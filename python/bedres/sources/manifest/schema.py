"""The manifest: which files hold which fields. docs/manifest.md describes every key."""

from __future__ import annotations

import re
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    ValidationError,
    model_validator,
)

from bedres.errors import BedresError, nearest, without_secrets
from bedres.files.text import read_toml
from bedres.region.region import COVARIATE

FIELDS = ("surface", "prior", "prior_error", "vx", "vy", "smb", "dhdt", "mask", "geoid", "firn")

_LOWER = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
_LISTED = BeforeValidator(lambda value: value if isinstance(value, list) else [value])

Datum = Annotated[Literal["geoid", "ellipsoid"], _LOWER]
Name = Annotated[str, Field(min_length=1)]
Checksum = Annotated[str, _LOWER, Field(pattern="^[0-9a-f]{64}$")]
Number = Annotated[int, Field(ge=1)]
Year = Annotated[int, Field(ge=1, le=9998)]
Where = dict[Name, Annotated[list[str | bool | int | float | date], _LISTED, Field(min_length=1)]]
Crs = Annotated[Name, BeforeValidator(lambda code: f"EPSG:{code}" if type(code) is int else code)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        folded = {key.strip().lower(): value for key, value in table.items()}
        if len(folded) < len(table):
            raise ValueError("a key is given twice, in different letter case. Remove one")
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        for key in folded:
            if key not in keys:
                known = nearest(key, keys)
                raise ValueError(f"unknown key {key!r}. The nearest known key is {known!r}")
        return folded


class GridSpec(_Table):
    crs: Crs | None = None
    spacing: Annotated[FiniteFloat, Field(gt=0, le=1e6)] | None = None
    bounds: Annotated[list[FiniteFloat], Field(min_length=4, max_length=4)] | None = None
    around: Annotated[Literal["picks", "all"], _LOWER] | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        edges = self.bounds
        if edges and not (edges[0] < edges[2] and edges[1] < edges[3]):
            raise ValueError("bounds must be in the order [xmin, ymin, xmax, ymax]")
        if edges and self.around:
            raise ValueError("give bounds or around, not both")
        return self


class FileSpec(_Table):
    path: Name | None = None
    url: Name | None = None
    sha256: Annotated[str, _LOWER] | None = None
    crs: Crs | None = None

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.path is None) == (self.url is None) and "origin" not in self.model_fields_set:
            raise ValueError('give one of path = "..." and url = "..."')
        if "://" in (self.path or ""):
            raise ValueError('path is an address. Write it as url = "...", with its sha256')
        if (self.url or self.sha256) and not re.fullmatch("[0-9a-f]{64}", self.sha256 or ""):
            raise ValueError('sha256 = "..." must give the 64 hexadecimal digits of the checksum')
        return self


class _ValuesSpec(FileSpec):
    variable: Name | None = None
    band: Number | None = None
    units: Name | None = None
    nodata: float | None = None


class FieldSpec(_ValuesSpec):
    x: Name | None = None
    y: Name | None = None
    period: Annotated[list[Year | date], Field(min_length=2, max_length=2)] | None = None
    blend: Literal[True] | None = None

    @model_validator(mode="after")
    def _both_axes(self) -> Self:
        if (self.x is None) != (self.y is None):
            raise ValueError("give both x and y, or neither")
        return self


class VelocitySpec(FieldSpec):
    reversed: bool | None = None


class HeightSpec(FieldSpec):
    datum: Datum | None = None
    ice_equivalent: bool | None = None


class PriorSpec(HeightSpec):
    quantity: Annotated[Literal["bed", "thickness"], _LOWER] | None = None


class MaskSpec(FieldSpec):
    ice: Annotated[list[FiniteFloat], _LISTED, Field(min_length=1)] | None = None
    layer: Name | None = None
    id: Name | None = None
    where: Where | None = None
    parts: dict[Literal["shx", "dbf", "prj", "cpg"], Checksum] = {}

    @model_validator(mode="after")
    def _parts_by_address(self) -> Self:
        if self.parts and not self.url:
            raise ValueError("parts is for a shapefile that is named by url. Remove it")
        return self


class CovariateSpec(FieldSpec):
    name: Annotated[str, _LOWER] = ""

    @model_validator(mode="after")
    def _named(self) -> Self:
        if not re.fullmatch("[a-z0-9_]{1,40}", self.name):
            raise ValueError('give it a name = "..." of up to 40 letters, digits and underscores')
        return self


class PicksSpec(_ValuesSpec):
    x: Name | Number | None = None
    y: Name | Number | None = None
    thickness: Name | Number | None = None
    bed: Name | Number | None = None
    surface: Name | Number | Literal[False] | None = None
    horizon: (
        Annotated[Name, BeforeValidator(lambda name: str(name) if type(name) is int else name)]
        | None
    ) = None
    error: Name | Annotated[int | FiniteFloat, Field(gt=0, le=1e6)] | None = None
    where: Where | None = None
    reversed: bool | None = None
    ice_equivalent: bool | None = None
    datum: Datum | None = None
    layer: Name | None = None
    at_least: bool = False
    origin: Annotated[Literal["prior"], _LOWER] | None = Field(default=None, alias="from")

    @model_validator(mode="after")
    def _nothing_of_a_file(self) -> Self:
        if self.origin is None:
            return self
        if others := sorted(self.model_fields_set - {"origin", "error"}):
            raise ValueError(f'from = "prior" reads no file, and takes no {others[0]}. Remove it')
        if isinstance(self.error, str):
            raise ValueError('from = "prior" has no columns. Give error in metres, or remove it')
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.x is None) != (self.y is None):
            raise ValueError("give both x and y, or neither")
        named = [c for c in (self.x, self.y, self.thickness, self.bed, self.surface) if c]
        if len({str(column).casefold() for column in named}) < len(named):
            raise ValueError("x, y, thickness, bed and surface must name different columns")
        if isinstance(self.error, str) and self.error.casefold() in (
            str(c).casefold() for c in named
        ):
            raise ValueError("error must name a column of its own")
        return self


class _Sections(_Table):
    grid: GridSpec = GridSpec()
    bedmachine: FileSpec | None = None
    surface: HeightSpec | None = None
    prior: PriorSpec | None = None
    prior_error: FieldSpec | None = None
    vx: VelocitySpec | None = None
    vy: VelocitySpec | None = None
    smb: FieldSpec | None = None
    dhdt: FieldSpec | None = None
    mask: MaskSpec | None = None
    geoid: FieldSpec | None = None
    firn: FieldSpec | None = None
    picks: Annotated[list[PicksSpec], _LISTED] = []
    covariates: Annotated[list[CovariateSpec], _LISTED] = []

    def grids(self) -> dict[str, FieldSpec | None]:
        """Return the section of each field of a region, or None."""
        covariates = {COVARIATE + spec.name: spec for spec in self.covariates}
        return {name: getattr(self, name) for name in FIELDS} | covariates


class PicksManifest(_Sections):
    """A manifest of which only the picks are needed."""

    @model_validator(mode="after")
    def _has_picks(self) -> Self:
        if not any(spec.origin is None and not spec.at_least for spec in self.picks):
            raise ValueError('there are no picks to score at. Add [[picks]] with path = "..."')
        return self


class Manifest(_Sections):
    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not (self.surface or self.bedmachine):
            raise ValueError('there is no surface. Add [surface] with path = "..."')
        if not (self.prior or self.bedmachine):
            if not self.mask:
                raise ValueError(
                    "there is no prior and no mask, so nothing says where the ice is. Add [mask] "
                    'with path = "..." to an outline or a grid, or add [prior]'
                )
            if self.prior_error:
                raise ValueError("there is a [prior_error] but no prior. Add [prior], or remove it")
            if any(spec.origin for spec in self.picks):
                raise ValueError('[[picks]] has from = "prior", but there is no prior. Add one')
        if sum(spec.origin is not None for spec in self.picks) > 1:
            raise ValueError('two [[picks]] have from = "prior". Remove one')
        if (self.vx is None) != (self.vy is None):
            raise ValueError("velocity needs both [vx] and [vy]. Add the other, or remove this one")
        if len({spec.name for spec in self.covariates}) < len(self.covariates):
            raise ValueError("two [[covariates]] have the same name. Change one")
        return self


M = TypeVar("M", bound=BaseModel)


def load(path: Path, model: type[M]) -> M:
    """Read and validate a manifest."""
    if not path.is_file():
        raise BedresError(f"{path}: no such file. Name a TOML manifest.")
    return parse(read_toml(path), path, model)


def parse(sections: dict[str, Any], path: Path, model: type[M]) -> M:
    """Validate the `sections` of a manifest, which its `path` names in messages."""
    try:
        return model.model_validate(sections)
    except ValidationError as error:
        raise BedresError(f"{path}: {_explain(error)}.") from None


def _explain(error: ValidationError) -> str:
    first = error.errors()[0]
    section, *rest = first["loc"] or ("",)
    place = f"[{section}] " if section else ""
    if section in ("picks", "covariates") and rest:
        place = f"[[{section}]] number {int(rest.pop(0)) + 1}: "
    if first["type"] == "value_error":
        return place + str(first["ctx"]["error"])
    # A text is cut short, which could leave a login that no longer looks like one.
    given = f"{without_secrets(repr(first['input'])):.60}"
    if not rest:
        return f"{place}must be a section with keys under it, not {given}"
    if rest[0] == "error":
        return f"{place}error must be a column's name or a number above 0, up to 1e6, not {given}"
    wanted = first["msg"].removeprefix("Input ").lower()
    return f"{place}{rest[0]} cannot be {given}: {wanted}"
