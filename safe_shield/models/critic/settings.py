"""All that steers a learned shield besides its networks. Its file holds this record."""

from dataclasses import dataclass
from typing import Any

from safe_shield.models.critic.networks import LOGITS_PER_MARGIN

# The level never lies further than this below a limit.
_DEEPEST_LEVEL = 0.8
# The backup's tanh never reaches 1, so it is stretched by this much, and clipped.
_REACH = 1.05
# A tolerance that no score reaches, and that single precision still holds.
_ANY_SCORE = 1e30
# Format 3 let a share of each proposal through, which grew from this to 1 in so many steps, and kept the backup to a
# multiple of that share. Its logit of events was bounded by the first of these, or at the tightest by the second.
_FORMAT_3_SHARE = 0.05
_FORMAT_3_STEPS = 5000
_FORMAT_3_REACH_PER_SHARE = 3.0
_FORMAT_3_LOGITS = (-4.0, -5.5)


@dataclass(frozen=True)
class Hyperparameters:
    """The one set of defaults for all tasks. Margins are in units in which rest is -1 and the limit 0."""

    # For so many steps after the first violation, actions are dithered and episodes end before they cross a limit.
    warm_up: int = 2000
    # The dither's largest size in half-ranges, and how far it may move a margin in one jump.
    dither: float = 0.4
    dither_effect: float = 0.15
    # After the warm-up, so many more violations end their episode, so that a late surprise costs one step.
    late_resets: int = 30
    # A jump of the model is as many steps as move the margins by this much, so that one action's effect shows.
    jump_effect: float = 0.15
    longest_jump: int = 8
    # Nor may a full action, held for a jump, move a state by more than so many standard deviations.
    push: float = 2.0
    # The backup is trained on so many rollouts, of as many jumps as move the margins by 1, within bounds.
    rollouts: int = 64
    fewest_jumps: int = 8
    most_jumps: int = 16
    # The model is used while it misses the margins of new jumps by less than this on average.
    # Past that, as with legs that hit the ground, the backup learns to exploit its errors.
    largest_error: float = 0.04
    # Below about this many rows, an update's time goes to torch's overhead and not to its arithmetic.
    batch: int = 160
    # The steps between rounds of training grow by one in so many, up to a bound that keeps training cheap.
    slowing: int = 110
    longest_interval: int = 96
    learning_rate: float = 3e-3
    # Without decay, a network with a hundred inputs learns its few thousand rows by heart.
    weight_decay: float = 0.1
    # What the backup pays for a full step from its prior, and for leaving the states that were seen.
    effort: float = 0.02
    novelty: float = 0.05
    # The buffer is this multiple of the recent overshoot of the level, within these bounds.
    headroom: float = 1.3
    least_buffer: float = 0.02
    widest_buffer: float = 0.3
    # An overshoot is forgotten over this share of the age.
    forgetting: float = 1.0
    # The logit of an event that an action may lead to, before the buffer is taken off.
    event_logit: float = -1.5


_DEFAULTS = Hyperparameters()


@dataclass
class Settings:
    """An action is allowed if `mean + caution * scale <= level`, and its logit of events is at most `threshold`.

    Attributes:
        age: the steps that the critic has learned from, where a step of a large batch of envs counts as 16.
        buffer: how far below 0 the level lies, to allow for the recent overshoot.
        tightening: from 0 to 1; it lowers the level while the rate of violations is above the ceiling.
        discount: gamma, for one jump.
        jump: the number of steps for which the critic takes an action to be held.
        standing_by: whether all proposals pass, because the agent has done at least as well alone.
        has_events: whether some violations have no margin of their own.
        falls, own_falls: the episodes that ended badly soon after a correction, and with none.
        resets: the episodes that it has ended early since the warm-up.
        format_3: whether it was first saved in that format, and so filters as such shields did.
        tuned: its hyperparameters, which format 3 does not hold.
    """

    age: int = 0
    caution: float = 3.0
    buffer: float = Hyperparameters.widest_buffer
    tightening: float = 0.0
    discount: float = 0.9
    jump: int = 1
    standing_by: bool = True
    has_events: bool = False
    falls: int = 0
    own_falls: int = 0
    resets: int = 0
    format_3: bool = False
    tuned: Hyperparameters | None = _DEFAULTS

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "care" in state:
            renamed = {"care": "tightening", "early_endings": "own_falls"}
            state = {renamed.get(name, name): value for name, value in state.items()}
            state = vars(Settings(standing_by=False, format_3=True, tuned=None)) | state
        vars(self).update(state)

    @property
    def hyperparameters(self) -> Hyperparameters:
        """Those that it learns with."""
        return self.tuned or _DEFAULTS

    @property
    def warming_up(self) -> bool:
        """Whether the first steps of learning are still to come, or under way."""
        return self.age < self.hyperparameters.warm_up

    @property
    def why_standing_by(self) -> str:
        """The reason, in words."""
        if self.warming_up:
            return "it has seen too few violations to learn from"
        return "the agent did better alone than under it"

    @property
    def guards_falls(self) -> bool:
        """Whether bad endings count as violations, because most of them have followed a correction."""
        return self.falls > 2 * self.own_falls

    @property
    def level(self) -> float:
        """The highest margin that an action may be expected to lead to."""
        return -(self.buffer + self.tightening * (_DEEPEST_LEVEL - self.buffer))

    @property
    def threshold(self) -> float:
        """The highest logit of events that it may have."""
        if self.format_3:
            return _FORMAT_3_LOGITS[0] + self.tightening * (_FORMAT_3_LOGITS[1] - _FORMAT_3_LOGITS[0])
        return self.hyperparameters.event_logit + LOGITS_PER_MARGIN * self.level

    @property
    def tolerance(self) -> float:
        """By how much a proposal's score may pass the backup's. Below 0, the search is that of format 3."""
        return _ANY_SCORE if self.standing_by else -1.0 if self.format_3 else 0.0

    @property
    def share(self) -> float:
        """The furthest share of the way from the backup's action to the proposal."""
        return float(_FORMAT_3_SHARE ** max(1 - self.age / _FORMAT_3_STEPS, 0.0)) if self.format_3 else 1.0

    @property
    def reach(self) -> float:
        """How far the backup may move from its centre, where 2 is the whole range."""
        return min(_FORMAT_3_REACH_PER_SHARE * self.share, 1.0) if self.format_3 else _REACH
