"""The commands that work on files: `learn`, `check` and `export`."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym

from safe_shield.cli import options as shared
from safe_shield.cli.outcome import Answer, Exit, describe
from safe_shield.core.errors import DataError, InfeasibleError
from safe_shield.core.polytope import Polytope
from safe_shield.data.logs.load import load_transitions
from safe_shield.data.transitions import Transitions
from safe_shield.learning.learn import learn_shield
from safe_shield.learning.limits import with_limits
from safe_shield.models.diagnostics import HELD_OUT
from safe_shield.runtime.export.writer import file_names
from safe_shield.runtime.shield import Shield
from safe_shield.supervision.audit import Audit, audit

_READING = ("episode", "done", "time", "sheet", "delimiter", "decimal", "encoding")


def configure_learn(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `learn`."""
    parser.add_argument("logs", nargs="+", metavar="LOG", help="CSV, text, xlsx, Parquet, NPZ, .mat, LeRobot or Minari")
    shared.add_state_limits(parser, required=True)
    parser.add_argument(
        "--action-limits", type=shared.limits, required=True, metavar="LOW:HIGH,...", help="the range of each action"
    )
    parser.add_argument("--discrete", action="store_true", help="each action is a whole number within its limits")
    parser.add_argument("-o", "--output", default="shield.json", help="where to save the shield (default: %(default)s)")
    parser.add_argument(
        "--strict", action="store_true", help="save no shield, and exit with 5, if the data raises warnings"
    )
    shared.add_promise(parser)
    _add_reading(parser, "not needed for a file from `collect`")


def configure_check(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `check`."""
    parser.add_argument("shield", metavar="SHIELD", help="a saved shield")
    parser.add_argument("logs", nargs="*", metavar="LOG", help="new logs to hold it against")
    parser.add_argument("--plot", metavar="FILE.png", help="draw the covered states, the obstacles and some plans")
    parser.add_argument(
        "--axes", type=shared.columns, metavar="A,B", help="the two states to draw (default: the first)"
    )
    group = parser.add_argument_group("other limits, with no relearning")
    group.add_argument("--state-limits", type=shared.limits, metavar="LOW:HIGH,...", help="replace the safe set")
    shared.add_obstacles(group)
    group.add_argument("-o", "--output", metavar="FILE", help="save the shield with those limits")
    _add_reading(parser, "default: the names in the shield")


def configure_export(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `export`."""
    parser.add_argument("shield", metavar="SHIELD", help="a saved shield")
    parser.add_argument("-o", "--output", default="shield_c", metavar="FOLDER", help="default: %(default)s")
    parser.add_argument(
        "--name", default="shield", help="the prefix of the files, symbols and macros (default: shield)"
    )
    parser.add_argument("--single", action="store_true", help="use float, and bound the work of a step")
    shared.add_fail_safe(parser)


def _add_reading(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("--report", metavar="FILE.html", help="also write a self-contained report")
    group = parser.add_argument_group("reading the log")
    for kind in ("states", "actions", "disturbances"):
        group.add_argument(
            f"--{kind}", type=shared.columns, metavar="A,B", help=f"column names, or positions from 0 ({default})"
        )
    group.add_argument("--time", metavar="COLUMN", help="numbers or dates; gives the period, and gaps split the log")
    group.add_argument("--episode", metavar="COLUMN", help="a column that changes with each episode")
    group.add_argument("--done", metavar="COLUMN", help="a column that is true on an episode's last row")
    group.add_argument("--sheet", help="the sheet of a workbook, if several have the columns")
    group.add_argument(
        "--delimiter", type=lambda text: text.replace("\\t", "\t"), help="one character (default: detected)"
    )
    group.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ',' (default: detected)"
    )
    group.add_argument("--encoding", help="such as cp1250 (default: detected)")


def learn(options: argparse.Namespace) -> Answer:
    """Learn a shield from log files, and save it."""
    shared.check_outputs([options.output, options.report], options.logs)
    data = _read(options, options.states, options.actions, options.disturbances)
    for flag, box, names in zip(
        shared.LIMIT_FLAGS,
        (options.state_limits, options.action_limits, options.disturbance_limits),
        (data.state_names, data.action_names, data.disturbance_names),
        strict=True,
    ):
        if box is not None and box.dim != len(names):
            raise ValueError(f"{flag} needs one LOW:HIGH for each of {', '.join(names) or 'no columns'}, got {box.dim}")
    try:
        actions = _discrete(options.action_limits) if options.discrete else options.action_limits
        shield = learn_shield(data, options.state_limits, actions, **shared.promise(options))
    except (DataError, InfeasibleError) as error:
        verdict = " ".join(["No shield.", error.cause, *error.remedies])
        _report(options, verdict, "bad", [*data.notes, *error.findings], None, data)
        raise
    findings = [str(finding) for finding in shield.certificate.findings]
    verdict, tone = _verdict(shield)
    _report(options, verdict, tone, [*data.notes, *findings], shield, data)
    fields = {"certificate": describe(shield), "transitions": len(data)}
    if options.strict and findings:
        return Answer(f"{shield.certificate}\nNot saved, because of --strict.", fields, Exit.DOUBTFUL)
    shield.save(options.output)
    code = Exit.DOUBTFUL if tone == "bad" else Exit.OK
    return Answer(
        f"{shield.certificate}\n{verdict} Saved to {options.output}.", fields | {"output": options.output}, code
    )


def check(options: argparse.Namespace) -> Answer:
    """Recheck a saved shield, and hold it against new logs."""
    shared.check_outputs([options.report, options.plot, options.output], [options.shield, *options.logs])
    shield = Shield.load(options.shield)
    if options.state_limits or options.avoid:
        shield = with_limits(shield, options.state_limits, options.avoid)
    if options.plot:
        _plot(shield, options)
    if options.output:
        shield.save(options.output)
    certificate, data, found, code = shield.certificate, None, None, Exit.OK
    (verdict, tone), fields = _verdict(shield), {"verified": True, "certificate": describe(shield)}
    if options.logs:
        data = _read(
            options,
            options.states or certificate.state_names[: shield.safe_set.dim],
            options.actions or certificate.action_names,
            options.disturbances or certificate.disturbance_names or None,
        )
        found = audit(shield, data)
        verdict, fields["log"] = str(found), found.figures() | {"changed_samples": found.changed_runs()}
        if found.verdict != "consistent":
            tone, code = ("bad", Exit.FAILED) if found.verdict == "contradicted" else ("doubtful", Exit.DOUBTFUL)
    remarks = [*(data.notes if data else ()), *(f"When it was learned: {finding}" for finding in certificate.findings)]
    _report(options, verdict, tone, remarks, shield, data, found)
    return Answer(f"{certificate}\nThe proof is rechecked. {verdict}", fields, code)


def export(options: argparse.Namespace) -> Answer:
    """Write a saved shield as C, for a microcontroller or a PLC."""
    files = file_names(options.name)
    shared.check_outputs([Path(options.output, name) for name in files], [options.shield])
    sizes = Shield.load(options.shield).export_c(options.output, options.name, options.single, options.fail_safe)
    return Answer(
        f"Wrote {', '.join(files)} to {options.output}: {sizes['constant_bytes']:,} bytes of constants, "
        f"{sizes['memory_bytes']:,} of memory, and at most {sizes['multiply_adds']:,} multiply-adds a step.\n"
        f"Check it there with: cc -std=c99 -O2 {files[1]} {files[2]} -lm && ./a.out",
        sizes | {"output": options.output},
    )


def _plot(shield: Shield, options: argparse.Namespace) -> None:
    from safe_shield.reports.plots import save_figure, shield_figure  # Loads matplotlib.

    names = shield.certificate.state_names[: shield.safe_set.dim]
    places = {str(index): index for index in range(len(names))} | {name: index for index, name in enumerate(names)}
    chosen = options.axes or [names[0], names[min(1, len(names) - 1)]]
    if len(chosen) != 2 or not set(chosen) <= set(places):
        raise ValueError(f"--axes must name two of {', '.join(names)}, or give their positions from 0")
    save_figure(shield_figure(shield, (places[chosen[0]], places[chosen[1]])), options.plot)


def _read(options: argparse.Namespace, states: Any, actions: Any, disturbances: Any) -> Transitions:
    return load_transitions(
        options.logs,
        states=states,
        actions=actions,
        disturbances=disturbances,
        **{name: getattr(options, name) for name in _READING},
    )


def _discrete(box: Polytope) -> gym.Space[Any]:
    low, high = box.bounds()
    if not all(end.is_integer() for end in (*low, *high)):
        raise ValueError("--discrete needs whole numbers as the limits of each action, such as 0:1")
    if box.dim > 1:
        return gym.spaces.MultiDiscrete((high - low + 1).astype(int), start=low.astype(int))
    return gym.spaces.Discrete(int(high[0] - low[0]) + 1, start=int(low[0]))


def _verdict(shield: Shield) -> tuple[str, str]:
    certificate = shield.certificate
    count = len(certificate.findings)
    if certificate.grade == "measured":
        return (
            f"{certificate.caution()} Measured: a risk of at most {certificate.risk:.2g} per step, if the future is "
            "like the log.".strip(),
            "doubtful",
        )
    if any(finding.kind == HELD_OUT for finding in certificate.findings):
        return "Doubtful: the log itself contradicts the stated risk. Do not rely on this shield.", "bad"
    if certificate.grade == "doubtful":
        return "Doubtful: the log does not bear out what the promise assumes, so no step is certified.", "doubtful"
    if count:
        return f"Certified, with {count} warning{'s' * (count > 1)} about what the shield leaves out.", "doubtful"
    return "Certified, and nothing in the data speaks against the assumptions.", "good"


def _report(
    options: argparse.Namespace,
    verdict: str,
    tone: str,
    remarks: Sequence[str],
    shield: Shield | None,
    data: Transitions | None,
    found: Audit | None = None,
) -> None:
    if options.report:
        from safe_shield.reports.html_report import write_report  # Loads matplotlib.

        names = ", ".join(Path(log).name for log in options.logs or [options.shield])
        write_report(options.report, f"Safety report: {names}", verdict, tone, remarks, shield, data, found)
