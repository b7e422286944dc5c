"""The bits that describe one step. The C kernels hold the same values."""

CHANGED = 1  # The applied action differs from the proposal.
UNCERTIFIED = 2  # The promise does not cover the action.
FALLBACK = 4  # A solver failed, and a simpler action ran.
VIOLATION = 8  # The new state is outside the safe set.
EXIT = 16  # The new state is outside the certified set.
EXCEEDED = 32  # The new state is further from its prediction than the margins allow.
STUCK = 64  # Between kernel and caller only: the gain's action is unsafe here, so blending needs another base.
REJECTED = 128  # The plant cannot have produced the new reading, so the step is not learned from.
PERSISTED = REJECTED | EXCEEDED  # Such readings went on, and the shield has started afresh from this one.
COUNT = 256  # The number of different codes.
