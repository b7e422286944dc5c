"""Stated limits and named tolerances. Tolerances are in scaled units, where each limit is about 1."""

from safe_shield.core.errors import DataError

# No plant jumps by so many widths of its limits in one step, so a reading that does is an error code.
IMPOSSIBLE_WIDTHS = 2.5
# A large batch of envs shows one policy many times over, so a step of it counts as at most so many.
MOST_COUNTED_ENVS = 16
MAX_STATES = 150
MAX_INPUTS = 40
MAX_DISTURBANCES = 8
MAX_POLYTOPE_STATES = 20
MAX_POLYTOPE_INPUTS = 10
MAX_MEMORY_STATES = 260
MAX_HORIZON = 4096
MAX_DISCRETE_ACTIONS = 1000
MAX_SET_ROWS = 500
MAX_OBSTACLES = 100
MAX_NONLINEAR_STATES = 12
MAX_NONLINEAR_INPUTS = 4
MAX_NONLINEAR_MEMORY = 16
MAX_TERMS = 160
MAX_CRITIC_ACTIONS = 128
MAX_CRITIC_STATES = 2000
MAX_FACETS = 4000
MAX_ITERATIONS = 2000
MAX_GROWN_STATES = 4
MAX_LOG_BYTES = 2 * 1024**3
MAX_MEMORY_BYTES = 16 * 1024**3
MAX_WORKBOOK_BYTES = 50 * 1024**2
MAX_SHIELD_BYTES = 64 * 1024**2

DEFAULT_RISK = 1e-6
# The rate of violations that a critic works to stay under.
DEFAULT_CEILING = 1e-3
DEFAULT_CONTRACTION = 0.9999
# Room that the design leaves in every inequality, so that the recheck needs no tolerance of its own.
DESIGN_PADDING = 1e-6
# A state this far past a facet still counts as inside. Smaller than the padding, so the promise covers it.
MEMBERSHIP_TOLERANCE = 1e-8
# A direction in which the data spreads less than this has not moved: single precision rounds by almost as much.
RANK_TOLERANCE = 1e-6
SOLVER_TOLERANCE = 1e-10
# Largest relative error of a cast to single precision, with a little to spare.
FLOAT32_ROUNDING = 1.01 * 2.0**-24
# The remedy for a plant that no model serves.
USE_LIMITS = "If you have its env, SafeShieldWrapper(env, limits=...) learns a shield for it while the agent trains."


def check_size(states: int, inputs: int) -> None:
    """Refuse a plant past the stated limits."""
    if states > MAX_STATES or inputs > MAX_INPUTS:
        raise DataError(
            f"The plant has {states} states and {inputs} inputs; the limits are "
            f"{MAX_STATES} states and {MAX_INPUTS} inputs. Keep the signals that bear on safety, and check that "
            "the arrays hold one sample per row.",
            USE_LIMITS,
        )


def check_polytope_size(states: int, inputs: int) -> None:
    """Refuse a plant that is too large for a polytope."""
    if states > MAX_POLYTOPE_STATES or inputs > MAX_POLYTOPE_INPUTS:
        raise DataError(
            f"The plant has {states} states (stacked history included) and {inputs} inputs; for a polytope the limits "
            f'are {MAX_POLYTOPE_STATES} states and {MAX_POLYTOPE_INPUTS} inputs. Use method="plan" (--method plan).',
            USE_LIMITS,
        )
