"""One self-contained HTML page about a shield, or about a refusal."""

import base64
import io
import itertools
import warnings
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from safe_shield.core.arrays import Array
from safe_shield.core.files import PathLike, write_text
from safe_shield.data.transitions import Transitions
from safe_shield.reports.plots import CERTIFIED, DANGER, draw_sets, draw_states, plain
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.audit import audit

_MOST_PAIRS = 6
_MOST_POINTS = 4000
_BLUE = "#0072b2"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
table { border-collapse: collapse; }
td, th { border-bottom: 1px solid #ddd; padding: .3rem .8rem .3rem 0; text-align: left; }
img { max-width: 100%; } p, td, li { overflow-wrap: anywhere; }
.verdict { padding: .6rem 1rem; border-left: .4rem solid; font-size: 1.1rem; }
.good { border-color: #009e73; background: #e6f6f1; } .doubtful { border-color: #e69f00; background: #fdf5e5; }
.bad { border-color: #c0392b; background: #f9ebea; }
"""


def write_report(
    path: PathLike,
    title: str,
    verdict: str,
    tone: str,
    remarks: Sequence[str],
    shield: Shield | None,
    data: Transitions | None,
) -> None:
    """Write the page. `tone` is "good", "doubtful" or "bad". Every text from the user is escaped."""
    parts = [f"<h1>{escape(title)}</h1>", f'<p class="verdict {tone}">{escape(verdict)}</p>']
    if remarks:
        parts += ["<h2>What the data shows</h2><ul>", *(f"<li>{escape(remark)}</li>" for remark in remarks), "</ul>"]
    if shield is not None:
        parts += ["<h2>Certificate</h2>", _table((), shield.certificate.summary().items())]
        parts += [
            "<h2>Sets</h2>",
            _limits_table(shield),
            _image(_sets_figure(shield, data), "The safe and certified sets"),
        ]
    if data is not None:
        parts += ["<h2>Residuals of the one-step prediction</h2>", _image(_residual_figure(shield, data), "Residuals")]
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    body = "\n".join(["<body>", *parts, "</body>"])
    write_text(
        path,
        f'<!doctype html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head>\n{body}\n</html>\n',
    )


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["".join(f"<th>{escape(cell)}</th>" for cell in header)] if header else []
    lines += [f"<th>{escape(row[0])}</th>" + "".join(f"<td>{escape(cell)}</td>" for cell in row[1:]) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _limits_table(shield: Shield) -> str:
    certificate, tables, outputs = shield.certificate, shield.engine.tables, shield.safe_set.dim
    names = certificate.state_names[:outputs] + certificate.action_names
    stated = np.hstack([shield.safe_set.bounds(), shield.action_set.bounds()])
    inputs = np.where(tables.free.any(axis=1) | tables.gain.any(axis=1), [tables.low, tables.high], tables.rest)
    reached = np.clip(np.hstack([np.array(shield.certified_set.bounds())[:, :outputs], inputs]), *stated)
    spans = ([f"{low + 0.0:.4g} to {high + 0.0:.4g}" for low, high in box.T] for box in (stated, reached))
    return _table(("signal", "limits", "certified range"), zip(names, *spans, strict=True))


def _image(figure: Figure, description: str) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # A name in a script that the font lacks is still in the tables.
        figure.savefig(buffer, format="png", dpi=100)
    return (
        f'<p><img alt="{description}" src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"></p>'
    )


def _sets_figure(shield: Shield, data: Transitions | None) -> Figure:
    pairs = list(itertools.combinations(range(min(shield.safe_set.dim, 4)), 2))[:_MOST_PAIRS] or [(0, 0)]
    columns = min(len(pairs), 3)
    figure = Figure(figsize=(max(3.3 * columns, 6), 3.2 * (len(pairs) // columns) + 0.8), layout="constrained")
    for panel, pair in zip(figure.subplots(len(pairs) // columns, columns, squeeze=False).flat, pairs, strict=True):
        if data is not None:
            draw_states(panel, data.states, pair, _BLUE, "logged states")
        draw_sets(panel, shield, pair)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, markerscale=4)
    return figure


def _residual_figure(shield: Shield | None, data: Transitions) -> Figure:
    """Draw each state's residuals over time, and against Gaussian quantiles."""
    if shield is None:
        regressors = np.column_stack([data.states - data.states.mean(axis=0), data.actions, np.ones(len(data))])
        errors, margins = data.next_states - regressors @ np.linalg.lstsq(regressors, data.next_states)[0], None
    else:
        found = audit(shield, data)
        errors, margins = found.residuals, found.margins
    figure = Figure(figsize=(10, 1.9 * errors.shape[1] + 0.7), layout="constrained")
    panels = figure.subplots(errors.shape[1], 2, squeeze=False, width_ratios=(3, 1), sharey="row", sharex="col")
    for index, (series, quantiles) in enumerate(panels):
        values, ordered = errors[:, index], np.sort(errors[:, index])
        rows, ranks = _with_extremes(values), _with_extremes(ordered)
        normal = special.ndtri((ranks + 0.5) / len(values))
        series.plot(rows, values[rows], ".", markersize=2, color=_BLUE, label="residual")
        quantiles.plot(normal, values.mean() + values.std() * normal, color=CERTIFIED, label="if Gaussian")
        quantiles.plot(normal, ordered[ranks], ".", markersize=3, color=_BLUE)
        if margins is not None:
            series.hlines(
                [-margins[index], margins[index]], 0, len(values), colors=DANGER, linestyles="--", label="margin"
            )
        series.set_ylabel(plain(data.state_names[index]))
    series.set_xlabel("sample")
    quantiles.set_xlabel("Gaussian quantile")
    handles = series.get_legend_handles_labels()[0] + quantiles.get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, markerscale=4)
    return figure


def _with_extremes(values: Array) -> Array:
    """Return the indices of an even thinning, with the largest values kept."""
    return np.union1d(np.arange(0, len(values), len(values) // _MOST_POINTS + 1), np.argsort(np.abs(values))[-200:])
