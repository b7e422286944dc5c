"""A budget of work. It is counted from sizes and not by a clock, so that every machine gives the same answer."""

from dataclasses import dataclass


class OutOfWork(Exception):
    """The budget is used up."""


@dataclass
class Budget:
    """`left` is in units of about a millisecond on a laptop."""

    left: float

    def spend(self, work: float) -> None:
        """Pay for work before it is done, or raise `OutOfWork`."""
        self.left -= work
        if self.left < 0:
            raise OutOfWork
