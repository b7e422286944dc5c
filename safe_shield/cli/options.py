"""Arguments that several commands share."""

import argparse
import csv
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from safe_shield.core.obstacles import Ball
from safe_shield.core.polytope import Polytope
from safe_shield.core.task_limits import EVENTS, Limit, TaskLimit
from safe_shield.learning.choice import METHODS
from safe_shield.models.sources import Empirical, Gaussian

LIMIT_FLAGS = ("--state-limits", "--action-limits", "--disturbance-limits")
# Flags whose value may begin with a minus sign.
SIGNED_FLAGS = (*LIMIT_FLAGS, "--avoid-ball", "--avoid-box", "--joint-limit")


def limits(text: str) -> Polytope:
    """Parse `LOW:HIGH,LOW:HIGH`, where either end may be left out."""
    try:
        pairs = [part.replace("\u2212", "-").split(":") for part in text.split(",")]
        ends = [(float(low.strip() or -math.inf), float(high.strip() or math.inf)) for low, high in pairs]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected LOW:HIGH for each signal, such as -1:1,0:,:5, got {text!r}"
        ) from None
    try:
        return Polytope.box(*zip(*ends, strict=True))
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def ball(text: str) -> Ball:
    """Parse `X,Y:RADIUS`, where the entry of a state that does not count is left empty."""
    try:
        centre, radius = text.replace("\u2212", "-").split(":")
        given = {axis: float(part) for axis, part in enumerate(centre.split(",")) if part.strip()}
        return Ball(list(given.values()), float(radius), axes=list(given))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a centre and a positive radius, such as 0.5,-0.2:0.1, got {text!r}"
        ) from None


def inequality(text: str) -> list[float]:
    """Parse `A,B,C:BOUND` into one row."""
    try:
        weights, bound = text.replace("\u2212", "-").split(":")
        return [*(float(part.strip() or 0) for part in weights.split(",")), float(bound)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected weights and a bound, such as 0,1,0.5:2, got {text!r}") from None


def columns(text: str) -> list[str]:
    """Parse names separated by commas. A name that holds a comma goes in double quotes."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def positions(text: str) -> list[int] | str:
    """Parse positions in an observation, or take the text as a key."""
    parts = columns(text)
    return [int(part) for part in parts] if all(part.isdigit() for part in parts) else text


def count(text: str) -> int:
    """Parse a positive whole number."""
    if not text.replace("_", "").isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive whole number, got {text!r}")
    return int(text)


def amount(text: str) -> float:
    """Parse a finite number that is not negative."""
    if not 0 <= float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"expected a number of at least 0, got {text!r}")
    return float(text)


def amounts(text: str) -> list[float]:
    """Parse such numbers, separated by commas."""
    return [amount(part) for part in text.split(",")]


def add_state_limits(group: Any, *, required: bool) -> None:
    """Add `--state-limits`."""
    group.add_argument(
        "--state-limits",
        type=limits,
        required=required,
        metavar="LOW:HIGH,...",
        help="the safe range of each state; leave an end out for no limit"
        + ("" if required else " (default: the env's own)"),
    )


def numbers(text: str) -> list[float]:
    """Parse numbers separated by commas, where an empty one stands for 0."""
    return [float(part.strip() or 0) for part in text.split(",")]


def rates(text: str) -> list[float]:
    """Parse numbers separated by commas, where an empty one stands for no limit."""
    return [float(part.strip() or math.inf) for part in text.split(",")]


def add_obstacles(group: Any) -> None:
    """Add `--avoid-ball` and `--avoid-box`."""
    common: dict[str, Any] = {"action": "append", "dest": "avoid"}
    group.add_argument(
        "--avoid-ball",
        type=ball,
        metavar="X,Y:RADIUS",
        help="an obstacle about these values of the first states; leave one empty to skip it; may be repeated",
        **common,
    )
    group.add_argument(
        "--avoid-box", type=limits, metavar="LOW:HIGH,...", help="a box of states to stay out of", **common
    )


def add_fail_safe(group: Any) -> None:
    """Add `--fail-safe`."""
    group.add_argument(
        "--fail-safe",
        type=action,
        metavar="U,V",
        help="one constant action, such as 0 for off, which runs once the alarm has fired",
    )


def action(text: str) -> list[float]:
    """Parse one number for each entry of an action, separated by commas."""
    try:
        return [float(part) for part in text.replace("\u2212", "-").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number for each action, such as 0,0.5, got {text!r}") from None


def task_limit(text: str) -> TaskLimit:
    """Parse `cost`, `terminated` or `KEY:LOW:HIGH`, in which one end may be left out."""
    if text in EVENTS:
        return text
    try:
        key, low, high = text.rsplit(":", 2)
        return Limit(key, low=float(low) if low else None, high=float(high) if high else None)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} must be cost, terminated or KEY:LOW:HIGH with LOW below HIGH, such as x_velocity::0.74"
        ) from None


def add_promise(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `learn_shield`."""
    group = parser.add_argument_group("the promise")
    group.add_argument(
        "--risk",
        type=float,
        help="chance per step of a violation (default: 1e-6 where that can be proved, or else what the log supports)",
    )
    group.add_argument("--method", choices=METHODS, default="auto", help="the kind of shield (default: %(default)s)")
    group.add_argument("--linear", action="store_true", help="state that the plant is linear, also far beyond the log")
    group.add_argument(
        "--disturbance-limits",
        type=limits,
        metavar="LOW:HIGH,...",
        help="the range of each measured disturbance (default: its logged range)",
    )
    group.add_argument(
        "--disturbance-rate", type=amounts, metavar="A,B", help="the most that each disturbance changes per step"
    )
    group.add_argument(
        "--sensor-error",
        type=numbers,
        metavar="A,B",
        help="a bound on each sensor's steady offset, so that the limits hold for the true state",
    )
    group.add_argument(
        "--sensor-glitches",
        action="store_true",
        help="state that a reading which jumps away and back is the sensor's fault, and not the plant's",
    )
    group.add_argument("--action-rate", type=rates, metavar="A,B", help="the most that each action may change per step")
    add_obstacles(group)
    group.add_argument(
        "--joint-limit",
        type=inequality,
        action="append",
        metavar="A,B,C:BOUND",
        help="keep this weighted sum of the states and then the actions below BOUND; may be repeated",
    )
    group.add_argument(
        "--horizon", type=count, default=1, metavar="STEPS", help="let --risk cover this many steps instead of one"
    )
    group.add_argument(
        "--confidence", type=float, default=0.99, help="chance that the promise holds (default: %(default)g)"
    )
    group.add_argument(
        "--noise",
        choices=("gaussian", "empirical"),
        default="gaussian",
        help="empirical assumes no distribution, and needs a larger risk (default: %(default)s)",
    )
    group.add_argument(
        "--contraction", type=float, help="a polytope's lambda (default: just under 1, for the largest set)"
    )
    group.add_argument(
        "--history",
        type=int,
        default=0,
        metavar="STEPS",
        help="past samples that a polytope stacks into its state",
    )


def promise(options: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments of `learn_shield`."""
    names: tuple[str, ...] = (
        "risk",
        "horizon",
        "confidence",
        "contraction",
        "history",
        "method",
        "linear",
        "disturbance_rate",
    )
    names += ("action_rate", "avoid", "sensor_error", "sensor_glitches")
    rows = options.joint_limit or ()
    if len({len(row) for row in rows}) > 1:
        raise ValueError("each --joint-limit needs one weight for each state and then each action")
    joint_set = Polytope([row[:-1] for row in rows], [row[-1] for row in rows]) if rows else None
    settings = {name: getattr(options, name) for name in names} | {"disturbance_set": options.disturbance_limits}
    return settings | {"joint_set": joint_set, "noise": Empirical() if options.noise == "empirical" else Gaussian()}


def check_outputs(outputs: Iterable[Any], inputs: Iterable[Any] = ()) -> None:
    """Refuse, before any long work, an output that cannot be written or would overwrite an input or another output."""
    taken = {Path(path).resolve() for path in inputs if path}
    for path in (Path(output).resolve() for output in outputs if output):
        if path in taken:
            raise ValueError(
                f"{path} would be overwritten, but this command also reads or writes it. Choose another name."
            )
        taken.add(path)
        folder = next(parent for parent in path.parents if parent.exists())
        if (path.exists() and not path.is_file()) or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(f"{path} cannot be written: it is not a file in a folder that may be written to.")
