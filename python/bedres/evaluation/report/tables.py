"""The scores as rows: flat ones for the CSV, and tables for the page."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from html import escape

from bedres.evaluation.scores import PRIOR, Record
from bedres.evaluation.verdict import standing

_NONE = "\N{EN DASH}"
_STANDINGS = {"unclear": "no clear difference", "untested": "too few blocks to say"}


def flat(scores: Record) -> Iterator[Record]:
    """Yield one row a method. No cell holds text that a user chose."""
    for method, mass in scores["mass_residual"].items():
        row = {"split": scores["test"]["split"], "method": method}
        row["radar_cells"] = scores["test"]["cells"]
        for group in ("radar", "agreement"):
            for key, value in scores[group][method].items():
                if key == "by_distance":
                    row |= {f"{group}_rmse_{name}": one["rmse"] for name, one in value.items()}
                elif key == "rmse_change_interval":
                    row["radar_rmse_change_low"], row["radar_rmse_change_high"] = (
                        value or [None] * 2
                    )
                else:
                    row[f"{group}_{key}"] = value
        yield row | {"mass_residual": mass}


def radar(scores: Record) -> str:
    def row(method: str) -> list[str]:
        own = scores["radar"][method]
        cells = _numbers(own, rmse=".1f", mae=".1f", bias="+z.1f", r2="z.3f", coverage=".0%")
        if method == PRIOR:
            return [*cells, "", "", ""]
        interval, judged = own["rmse_change_interval"], standing(scores, method)
        return [
            *cells,
            *_numbers(own, rmse_change="+z.1f"),
            "{:+z.1f} to {:+z.1f}".format(*interval) if interval else _NONE,
            f'<span class="{judged}">{_STANDINGS.get(judged, judged)}</span>',
        ]

    head = ["RMSE (m)", "MAE (m)", "Bias (m)", "R²", "Inside its<br>90% interval"]
    head += ["RMSE less the<br>prior's (m)", "95% interval<br>of that (m)", "Against the prior"]
    return _table(head, ((method, row(method)) for method in scores["radar"]))


def agreement(scores: Record) -> str:
    formats = {"rmse": ".1f", "mae": ".1f", "r2": ".3f", "ssim": ".3f", "psnr": ".1f"}
    head = ["RMSE (m)", "MAE (m)", "R²", "SSIM", "PSNR (dB)", "|ΔTRI| (m)", "Mass residual (m/yr)"]
    rows = (
        (method, _numbers(own | {"mass": mass}, **formats, tri_difference=".2f", mass=".2f"))
        for (method, own), mass in zip(
            scores["agreement"].items(), scores["mass_residual"].values(), strict=True
        )
    )
    return _table(head, rows)


def by_distance(group: Record) -> str:
    bins = {name: one["cells"] for name, one in group[PRIOR]["by_distance"].items() if one["cells"]}
    head = [f"{escape(name)} cells away<br><small>n = {n:,}</small>" for name, n in bins.items()]
    rows = (
        (method, [f"{own['by_distance'][name]['rmse']:.1f}" for name in bins])
        for method, own in group.items()
    )
    return _table(head, rows)


def settings(chosen: Record) -> str:
    """Tabulate the settings of each network, a column each."""
    keys = next(iter(chosen.values()))
    rows = ((key, [escape(str(values[key])) for values in chosen.values()]) for key in keys)
    return _table([escape(name) for name in chosen], rows, "Setting")


def _numbers(values: Record, **formats: str) -> list[str]:
    return [_NONE if values[k] is None else format(values[k], spec) for k, spec in formats.items()]


def _table(
    head: Sequence[str], rows: Iterable[tuple[str, Sequence[str]]], corner: str = "Method"
) -> str:
    lines = ["".join(f'<th scope="col">{title}</th>' for title in (corner, *head))]
    lines += [
        f'<th scope="row">{escape(name)}</th>' + "".join(f"<td>{cell}</td>" for cell in cells)
        for name, cells in rows
    ]
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="scroll"><table>\n{body}\n</table></div>'
