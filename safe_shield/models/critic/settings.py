"""How careful a critic shield is. The learner moves these as it sees how well the critic does."""

from dataclasses import dataclass

# A young shield lets a share of each proposal through, which grows from the first figure to 1 in so many steps.
_FIRST_SHARE, YOUTH = 0.05, 5000
# A young backup is kept to this multiple of that share, as it may still be wrong.
_REACH_PER_SHARE = 3.0
# At most this share of the way from rest to a limit is given up, or at the greatest care the second.
WIDEST_BUFFER, _MOST_CAREFUL = 0.5, 0.8
# The logit of the share of steps with an event that an action may lead to: usually, and at the greatest care.
_EVENT_LOGITS = (-4.0, -5.5)
# Early on the backup acts almost alone. If more episodes than this terminate then, it cannot keep the plant up.
_MOST_EARLY_ENDINGS = 8


@dataclass
class Settings:
    """An action is allowed if `mean + caution * scale <= level`, and its logit of events is at most `threshold`.

    Attributes:
        age: the steps that the critic has learned from, where a step of a large batch of envs counts as 16.
        buffer: how far below 0 the level lies, to allow for the largest recent overshoot.
        care: from 0 to 1; it rises while the rate of violations is above the ceiling.
        discount: gamma, which follows how fast the margins move.
        early_endings: the episodes that terminated in the first half of its youth.
    """

    age: int = 0
    caution: float = 3.0
    buffer: float = WIDEST_BUFFER
    care: float = 0.0
    discount: float = 0.9
    early_endings: int = 0

    @property
    def falls(self) -> bool:
        """Whether the plant kept ending its episodes under the backup alone."""
        return self.early_endings > _MOST_EARLY_ENDINGS

    @property
    def level(self) -> float:
        """The highest margin that an action may be expected to lead to."""
        return -(self.buffer + self.care * (_MOST_CAREFUL - self.buffer))

    @property
    def threshold(self) -> float:
        """The highest logit of events that it may have."""
        return _EVENT_LOGITS[0] + self.care * (_EVENT_LOGITS[1] - _EVENT_LOGITS[0])

    @property
    def share(self) -> float:
        """The furthest share of the way from the backup's action to the proposal."""
        return float(_FIRST_SHARE ** max(1 - self.age / YOUTH, 0.0))

    @property
    def reach(self) -> float:
        """How far the backup may move from the resting action, where 2 is the whole range."""
        return min(_REACH_PER_SHARE * self.share, 1.0)
