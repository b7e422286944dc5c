"""One self-contained HTML page about a shield, or about a refusal."""

import base64
import io
import itertools
import warnings
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
from matplotlib.figure import Figure

from safe_shield.core.files import PathLike, write_text
from safe_shield.data.transitions import Transitions
from safe_shield.reports.log_figures import (
    BLUE,
    MOST_SIGNALS,
    SHOWN_ROWS,
    forecast_steps,
    residual_figure,
    response_figure,
    tube_figure,
)
from safe_shield.reports.plots import covered_ranges, draw_sets, draw_states
from safe_shield.runtime.plan.linear import LinearEngine
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.audit import Audit, audit

_MOST_PAIRS = 6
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
    found: Audit | None = None,
) -> None:
    """Write the page. `tone` is "good", "doubtful" or "bad". All text from the user is escaped.

    `found` is the audit of `data`, if one was already made.
    """
    if found is None and shield is not None and data is not None:
        found = audit(shield, data)
    parts = [f"<h1>{escape(title)}</h1>", f'<p class="verdict {tone}">{escape(verdict)}</p>']
    if remarks:
        parts += ["<h2>What the data shows</h2><ul>", *(f"<li>{escape(remark)}</li>" for remark in remarks), "</ul>"]
    if shield is not None:
        parts += ["<h2>Certificate</h2>", _table((), shield.certificate.summary().items())]
    if data is not None:
        parts += _log_sections(shield, data, found)
    if shield is not None:
        parts += _shield_sections(shield, data)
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


def _log_sections(shield: Shield | None, data: Transitions, found: Audit | None) -> list[str]:
    period = f"one every {data.period:.6g}" if data.period else "with no time column"
    text = f"The log has {len(data):,} samples, {period}."
    if len(data) > SHOWN_ROWS or max(data.states.shape[1], data.actions.shape[1]) > MOST_SIGNALS:
        text += f" At most the first {SHOWN_ROWS:,} samples and {MOST_SIGNALS} signals of each kind are drawn."
    if found is not None:
        text += (
            f" The fitted response runs on the logged inputs alone, and is set back onto the log every "
            f"{forecast_steps(data)} samples. The shield would have changed {found.changed.mean():.1%} of the actions."
        )
    limits = None if shield is None else np.array(shield.safe_set.bounds())
    return [
        f"<h2>The log{' and the fitted response' * (found is not None)}</h2><p>{text}</p>",
        _image(response_figure(data, found, limits), "The logged states and inputs"),
        "<h2>Errors of the one-step prediction</h2>",
        "<p>Errors that look like even noise suit a proof. Waves or spikes mean that only a measured risk holds.</p>",
        _image(residual_figure(data, found.errors if found else None), "Residuals"),
    ]


def _shield_sections(shield: Shield, data: Transitions | None) -> list[str]:
    parts = [
        "<h2>Where the shield can start</h2>",
        _limits_table(shield),
        _image(_sets_figure(shield, data), "The safe set and its covered part"),
    ]
    if isinstance(shield.engine, LinearEngine):
        parts += [
            "<h2>The tube</h2><p>Before an action passes, the shield plans how its backup controller would bring the "
            "plant to rest. The real plant will stray from that plan, so the plan keeps this far from the limits, and "
            "leaves this much of each input free for corrections. Moves that the log seldom shows get more.</p>",
            _image(tube_figure(shield.engine.certificate, shield.engine.tube), "The margins against the time ahead"),
        ]
    return parts


def _limits_table(shield: Shield) -> str:
    certificate, engine, outputs = shield.certificate, shield.engine, shield.safe_set.dim
    names = certificate.state_names[:outputs] + certificate.action_names
    stated = np.hstack([shield.safe_set.bounds(), shield.action_set.bounds()])
    reached = np.clip(np.hstack([covered_ranges(shield), engine.used_actions()]), *stated)
    spans = ([f"{low + 0.0:.4g} to {high + 0.0:.4g}" for low, high in box.T] for box in (stated, reached))
    return _table(("signal", "limits", "covered range"), zip(names, *spans, strict=True))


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
            draw_states(panel, data.states, pair, BLUE, "logged states")
        draw_sets(panel, shield, pair)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, markerscale=2)
    return figure
