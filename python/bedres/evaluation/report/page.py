"""The HTML page. It holds its own pictures and style, and has no script."""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Iterator, Sequence
from html import escape
from importlib.resources import files
from io import BytesIO

from matplotlib.figure import Figure

from bedres.evaluation.report import charts, maps, tables
from bedres.evaluation.report.result import Result
from bedres.evaluation.scores import Record

_DPI = 90
_TRIALS = {
    "vertical": ("Vertical split", "Trained on the west half and tested on the east half."),
    "horizontal": ("Horizontal split", "Trained on the south half and tested on the north half."),
    "blocks": ("Block folds", "Each set of blocks is withheld in turn, and the scores pooled."),
    "independent": ("Independent picks", "Tested at picks from another file, and on all ice."),
}
_SHORT = (
    "Networks other than bedres start from a short training budget, far below the published one, "
    "and may do better with more. Their settings are at the foot of the page."
)


def render(metrics: Record, results: Sequence[Result]) -> str:
    subject = f"Model {metrics['model']}" if "model" in metrics else "Methods compared"
    title = escape(f"{subject} on {metrics['region']}")
    style = (files(__package__) / "style.css").read_text(encoding="utf-8")
    parts = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>\n{style}</style>\n</head>\n<body>\n<h1>{title}</h1>",
        f'<p class="verdict">{escape(metrics["verdict"])}</p>',
        *(f'<p class="note">{escape(note)}</p>' for note in metrics["notes"]),
        _aside(metrics["caveat"]),
    ]
    if metrics.get("preset") == "default" and set(metrics["settings"]) - {"bedres"}:
        parts.append(_aside(_SHORT))
    if len(results) > 1:
        names = [result.trial.name for result in results]
        links = (f'<a href="#{name}">{_TRIALS[name][0]}</a>' for name in names)
        parts.append(f"<nav>{' '.join(links)}</nav>")
    for result in results:
        parts += [*_scores(result, len(results) > 1), *_pictures(result)]
    if metrics["settings"]:
        parts += [
            "<h2>Settings</h2>",
            _folded("All settings of each network", tables.settings(metrics["settings"])),
        ]
    parts.append(
        f"<footer>Made by bedres {metrics['bedres_version']}.</footer>\n</body>\n</html>\n"
    )
    return "\n".join(parts)


def _scores(result: Result, one_of_many: bool) -> Iterator[str]:
    scores, test, path = result.scores, result.scores["test"], result.trial.reference.path
    heading, meaning = _TRIALS[result.trial.name]
    yield f'<h2 id="{result.trial.name}">{heading}</h2>'
    yield f"<p>{meaning} {escape(scores['verdict']) if one_of_many else ''}</p>"
    yield "<h3>Error at withheld radar</h3>"
    yield tables.radar(scores)
    side = test["bootstrap_block_side"]
    yield _aside(
        f"{test['picks']:,} picks, averaged in {test['cells']:,} cells of "
        f"{result.trial.region.grid.spacing:g} m. Bias is the map less the radar. The picks "
        f"fall in {test['bootstrap_blocks']:,} blocks of {side} by {side} cells, which the 95% "
        "interval resamples. It leaves out the luck of training and errors that span many blocks."
    )
    yield f"<h3>Agreement with {escape(path.name) if path else 'the prior'}, and continuity</h3>"
    yield tables.agreement(scores)
    yield _aside(
        ("" if path else "Agreement is not accuracy: the prior unchanged scores perfectly. ")
        + "The mass residual is the RMS of dh/dt + div(h v) - SMB, smoothed, and needs all of "
        "those fields. All are taken over the scored ice."
    )


def _pictures(result: Result) -> Iterator[str]:
    trial, atlas = result.trial, maps.Maps(result)
    yield "<h3>Cores and flight lines</h3>"
    which = " of the first fold" if len(trial.folds) > 1 else ""
    yield _picture(maps.layout(trial), f"The ice and the picks{which}.")
    yield "<h3>Distance to radar, and calibration</h3>"
    names, wild = charts.chartable(result)
    left_out = f" Too far off to draw: {', '.join(wild)}." if wild else ""
    yield _picture(
        charts.overview(result, names),
        "RMSE by distance. On the right, a curve below the diagonal means that the error map "
        f"understates the error.{left_out}",
    )
    for group, title in (("radar", "RMSE at withheld radar"), ("agreement", "RMSE of agreement")):
        yield _folded(f"{title} by distance, in metres", tables.by_distance(result.scores[group]))
    legend = "The scored ice. Values past the colour limits saturate."
    legend += " Each block is from the fold that withheld it, hence the seams." * bool(which)
    caption = "Each dot of a scatter is one cell of withheld radar."
    caption += " Training curves are those of the first fold." * (len(trial.folds) > 1)
    for index, name in enumerate(result.drawn):
        if not index:
            yield "<h3>Maps, fit and training</h3>"
        beds = _picture(atlas.draw(name), legend)
        fit = _picture(charts.method(result, name), caption)
        summary = f"{name}: RMSE {result.scores['radar'][name]['rmse']:.1f} m"
        yield _folded(summary, beds + fit, shown=not index)


def _picture(figure: Figure, caption: str) -> str:
    data = BytesIO()
    figure.savefig(data, format="webp", dpi=_DPI, pil_kwargs={"quality": 90, "method": 2})
    source, text = b64encode(data.getvalue()).decode(), escape(caption)
    return (
        f'<figure><img alt="{text}" src="data:image/webp;base64,{source}">'
        f"<figcaption>{text}</figcaption></figure>"
    )


def _folded(summary: str, html: str, *, shown: bool = False) -> str:
    return f"<details{' open' * shown}><summary>{escape(summary)}</summary>\n{html}\n</details>"


def _aside(text: str) -> str:
    return f'<p class="aside">{escape(text)}</p>'
