"""What chooses the actions for a while: a gentle start, a finished shield, or one that learns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from safe_shield.core.arrays import Array, as_choice, as_count
from safe_shield.core.errors import UnanswerableError
from safe_shield.core.rates import Tally
from safe_shield.core.sensors import Sensors
from safe_shield.data.transitions import Transitions
from safe_shield.learning.refit import RefitResult
from safe_shield.runtime.shield import MODES, Shield
from safe_shield.supervision.alarm import Alarm
from safe_shield.supervision.constraints import Check
from safe_shield.supervision.price import PriceRule
from safe_shield.supervision.step import Step
from safe_shield.supervision.task.user_backup import UserBackup

DEFAULT_MEMORY = 20_000
ON_ALARM = ("warn", "fallback", "raise")


@dataclass
class Options:
    """The user's choices, as `SafeShieldWrapper` describes them. The core and all its stages share one record.

    Attributes:
        count: the number of plants.
        may_reset: whether an episode can be ended early.
    """

    count: int = 1
    mode: str = "blend"
    on_alarm: str = "warn"
    refit_every: int | None = None
    memory: int = DEFAULT_MEMORY
    fail_safe: Array | None = None
    learning: bool = False
    may_reset: bool = False
    backup: UserBackup | None = None

    def __post_init__(self) -> None:
        as_choice(self.mode, "mode", MODES)
        as_choice(self.on_alarm, "on_alarm", ON_ALARM)
        self.memory = as_count(self.memory, "memory", 0)
        if self.refit_every is not None:
            self.refit_every = as_count(self.refit_every, "refit_every")
        if self.refit_every and not self.memory:
            raise ValueError("refit_every needs a memory of at least one transition")


class Stage(ABC):
    """The core calls `start` for plants that begin an episode, then `successor`, `act` and `observe` in turn.

    Arrays have one row per plant, and `codes` is a column of the bits in `runtime/codes.py`.

    Attributes:
        alarm: the one that suits what it claims. The core feeds it.
        low, high: bounds on the actions that it gives.
        confidence: that of the bounds in its reports.
        promises: whether its word that a step is certified counts.
        tracks: whether its reports bound the recent rate of violations in place of a promise.
        tally: a lifetime count that its shield keeps, which the ledger adds to.
        sensors: what it knows of them.
        exploring: whether it ignores the proposals.
        stopping: the plants whose episodes should end now, if any.
        excused: those that got the fail-safe action because they asked for it, if any.
        price_rule: how the price of a correction moves, or None while corrections are not the agent's doing.
    """

    alarm: Alarm
    low: Array
    high: Array
    confidence: float
    promises = False
    tracks = False
    tally: Tally | None = None
    sensors: Sensors | None = None
    exploring = False
    stopping: Array | None = None
    excused: Array | None = None
    price_rule: PriceRule | None = None

    @property
    @abstractmethod
    def shield(self) -> Shield:
        """The shield as it stands."""

    @abstractmethod
    def start(self, rows: Array, check: Check, previous: Array | None) -> Array:
        """Begin an episode for the plants that `rows` marks, and say for each of those whether the promise holds.

        `previous` are the actions that they got last, if known.
        """

    @abstractmethod
    def act(self, proposals: Array, out: Array, codes: Array, permitted: Array | None = None) -> None:
        """Fill `out` with the actions to apply, and `codes` with what was done.

        `permitted` masks the discrete actions that the plants themselves allow; a correction keeps to them if it can.
        """

    @abstractmethod
    def observe(self, step: Step, check: Check, actions: Array, codes: Array) -> None:
        """Take the actions that the plants really got and what followed, and add to `codes`."""

    @abstractmethod
    def masks(self, *, only_safe_action: bool) -> Array:
        """Return which discrete actions would pass unchanged."""

    @abstractmethod
    def idle_action(self) -> Array:
        """Return the action that stands for none."""

    @abstractmethod
    def transitions(self) -> Transitions:
        """Return the remembered steps, with the applied actions."""

    def successor(self) -> "Stage | None":
        """Return the stage that takes over from this step on, if it is time."""
        return None

    def risk(self) -> float | None:
        """Return the risk per step that it states, if any."""
        return None

    def refit(self, recent: int | None, data: Transitions | None) -> RefitResult:
        """Learn a new shield from the remembered steps."""
        return RefitResult(False, "a critic learns at every step")

    @property
    def limits_pending(self) -> bool:
        """Whether any plant still keeps limits that `set_limits` has replaced."""
        return False

    def set_limits(self, safe_set: Any, avoid: Any, awaited: Array | None) -> None:
        """Replace the safe set, the obstacles or both. `awaited` are actions that await their readings."""
        raise UnanswerableError("A critic has learned its limits, so they cannot move. Wrap the env with new limits=.")
