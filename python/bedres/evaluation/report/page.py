"""Fills the template of the HTML page, which holds its own pictures and style, and no script."""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Sequence
from io import BytesIO

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from bedres.evaluation import seeds
from bedres.evaluation.report import charts, maps, sections
from bedres.evaluation.report.expectation import expectation
from bedres.evaluation.report.result import Result
from bedres.evaluation.scorecard import PRIOR, JsonObject
from bedres.evaluation.verdict import standing

_DPI = 90


def render(metrics: JsonObject, results: Sequence[Result]) -> str:
    templates = Environment(
        loader=PackageLoader("bedres.evaluation.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters.update(number=_number, data_url=_data_url)
    templates.globals.update(PRIOR=PRIOR, standing=standing, expectation=expectation)
    templates.globals.update(charts=charts, maps=maps, sections=sections, seeds=seeds)
    return templates.get_template("report.html").render(metrics=metrics, results=results)


def _number(value: float | None, spec: str) -> str:
    return "\N{EN DASH}" if value is None else format(value, spec)


def _data_url(figure: Figure) -> str:
    data = BytesIO()
    figure.savefig(data, format="webp", dpi=_DPI, pil_kwargs={"quality": 90, "method": 2})
    return "data:image/webp;base64," + b64encode(data.getvalue()).decode()
