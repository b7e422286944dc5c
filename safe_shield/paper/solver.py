"""cvxpy, loaded on first use, with every doubtful answer turned into an error."""

import warnings
from importlib import import_module
from typing import Any

from safe_shield.core.errors import ShieldError


def cvxpy() -> Any:
    """Return the cvxpy module, which takes a second to import."""
    return import_module("cvxpy")


def solve(objective: Any, constraints: list[Any]) -> bool:
    """Minimise, and say whether the program is feasible.

    Raises:
        ShieldError: if the solver fails or is unsure.
    """
    cp = cvxpy()
    program = cp.Problem(cp.Minimize(objective), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program.solve(solver=cp.SCIPY if program.is_qp() else cp.CLARABEL)
    except cp.SolverError as error:
        raise unreliable(f"failed ({error})") from None
    if program.status not in (cp.OPTIMAL, cp.INFEASIBLE):
        raise unreliable(f"answered {program.status!r}")
    return bool(program.status == cp.OPTIMAL)


def unreliable(what: str) -> ShieldError:
    """Return the error for a solver whose answer cannot be used."""
    return ShieldError(
        f"The solver {what}, so no gain is returned. The problem may be on the edge of feasibility or badly scaled: "
        "try a slightly larger risk or contraction, or limits of more similar size."
    )
