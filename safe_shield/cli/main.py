"""Parses the command line, runs a command, and turns its errors into messages and exit codes."""

import argparse
import json
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from safe_shield import __version__
from safe_shield.cli import envs, logs
from safe_shield.cli.options import SIGNED_FLAGS
from safe_shield.cli.outcome import EXIT_HELP, Answer, Exit
from safe_shield.core.errors import DataError, InfeasibleError, ShieldError, ShieldWarning
from safe_shield.core.progress import LOGGER

_COMMANDS = (
    (envs.compare, envs.configure_compare, "InvertedPendulum-v5 --state-limits -0.9:0.9,-0.2:0.2,-2:2,-3:3"),
    (envs.collect, envs.configure_collect, "SafeShield/CartPole-v0 --steps 2000 -o transitions.npz"),
    (
        logs.learn,
        logs.configure_learn,
        "rig.csv --states level,flow --actions pump --state-limits 0:10,-1: --action-limits 0:2.4",
    ),
    (logs.check, logs.configure_check, "shield.json today.csv --report today.html"),
    (logs.export, logs.configure_export, "shield.json -o firmware/shield"),
    (envs.train, envs.configure_train, "SafeShield/CartPole-v0 --agent sac"),
)
_CODES = (
    (InfeasibleError, Exit.INFEASIBLE),
    (DataError, Exit.DATA),
    (OSError, Exit.DATA),
    (ShieldError, Exit.FAILED),
    (ValueError, Exit.USAGE),
    (TypeError, Exit.USAGE),
    (ImportError, Exit.USAGE),
)
_INTERRUPTED = 130


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    description = "Learn a safety filter from logged transitions, and train agents inside it."
    parser = argparse.ArgumentParser("safe-shield", description=description, epilog=EXIT_HELP, **style)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for run, configure, example in _COMMANDS:
        epilog = f"example:\n  safe-shield {run.__name__} {example}\n\n{EXIT_HELP}"
        command = commands.add_parser(run.__name__, help=run.__doc__, description=run.__doc__, epilog=epilog, **style)
        configure(command)
        command.add_argument("--json", action="store_true", help="print the result, or the error, as one JSON object")
        command.set_defaults(run=run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    options = build_parser().parse_args(_attach_limits(sys.argv[1:] if arguments is None else arguments))
    with warnings.catch_warnings(record=True) as caught, _news_on_stderr():
        warnings.simplefilter("default", ShieldWarning)
        try:
            answer = options.run(options)
        except KeyboardInterrupt:
            print("safe-shield: interrupted", file=sys.stderr)
            return _INTERRUPTED
        except tuple(kind for kind, _ in _CODES) as error:
            code = next(code for kind, code in _CODES if isinstance(error, kind))
            answer = Answer("", {"error": str(error)}, code)
    doubts = [str(each.message) for each in caught if issubclass(each.category, ShieldWarning)]
    for message in dict.fromkeys(str(each.message) for each in caught):
        if options.json or message not in answer.text:
            print(f"warning: {message}", file=sys.stderr)
    if "error" in answer.fields:
        print(f"error: {answer.fields['error']}", file=sys.stderr)
    if options.json:
        print(json.dumps({"status": answer.code.name.lower(), **answer.fields, "warnings": doubts}, indent=2))
    elif answer.text:
        print(answer.text.encode(sys.stdout.encoding or "utf-8", "replace").decode(sys.stdout.encoding or "utf-8"))
    return int(answer.code)


@contextmanager
def _news_on_stderr() -> Iterator[None]:
    level, handler = LOGGER.level, logging.StreamHandler()
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)


def _attach_limits(arguments: Sequence[str]) -> list[str]:
    """Join `--state-limits -1:1` with `=`, or argparse would take the value for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined and (
            (joined[-1] in SIGNED_FLAGS and ":" in argument) or joined[-1] in ("--sensor-error", "--fail-safe")
        ):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined
