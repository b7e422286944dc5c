"""What a command answers, for people and for scripts."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from safe_shield.runtime.shield import Shield


class Exit(IntEnum):
    """Exit codes."""

    OK = 0
    FAILED = 1
    USAGE = 2
    DATA = 3
    INFEASIBLE = 4
    DOUBTFUL = 5


EXIT_HELP = """exit codes:
  0  done
  1  the log contradicts the shield, the alarm fired in training, or a solver failed
  2  wrong arguments, or a missing extra
  3  a file or its data cannot be used
  4  the promise cannot be given for these limits
  5  the check is inconclusive, the log contradicts the shield just learned from it,
     or --strict was given and the data raised warnings"""


@dataclass(frozen=True)
class Answer:
    """`text` is printed, or else `fields` as JSON."""

    text: str
    fields: dict[str, Any] = field(default_factory=dict)
    code: Exit = Exit.OK


def describe(shield: Shield) -> dict[str, Any]:
    """Return a shield's certificate for JSON output."""
    fields = shield.certificate.figures()
    if "states" in fields:
        fields |= {"equilibrium": shield.equilibrium.tolist(), "equilibrium_action": shield.equilibrium_action.tolist()}
    return fields | ({"gain": shield.gain.tolist()} if shield.certificate.polytope else {})


def text_table(header: list[str], rows: list[list[str]]) -> str:
    """Align the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join(
            [row[0].ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=True))]
        )
        for row in (header, *rows)
    )
