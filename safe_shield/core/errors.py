"""What the library raises and warns."""

from collections.abc import Iterable
from copy import copy
from typing import Self


class ShieldError(Exception):
    """Base of every error about data, design or a running shield."""


class Refusal(ShieldError):
    """Why there is no shield, and what would help.

    Attributes:
        cause: what stands in the way.
        remedies: what the user can do about it.
        findings: what else the data shows.
    """

    cause: str
    remedies: tuple[str, ...]
    findings: tuple[str, ...]

    def __init__(self, cause: object = "", *remedies: str, findings: Iterable[str] = ()) -> None:
        self._describe(str(cause), remedies, findings)

    def revised(self, *, remedies: Iterable[str] | None = None, findings: Iterable[str] | None = None) -> Self:
        """Return the same refusal with other remedies or findings."""
        other = copy(self)
        other._describe(  # noqa: SLF001
            self.cause, self.remedies if remedies is None else remedies, self.findings if findings is None else findings
        )
        return other

    def _describe(self, cause: str, remedies: Iterable[str], findings: Iterable[str]) -> None:
        self.cause, self.remedies, self.findings = cause, tuple(remedies), tuple(findings)
        self.args = ("\nAlso: ".join([" ".join([cause, *self.remedies]), *self.findings]),)


class DataError(Refusal):
    """The data or a file cannot be used."""


class InfeasibleError(Refusal):
    """The promise cannot be given for these limits, this noise and this risk."""


class AlarmError(ShieldError):
    """The running plant contradicts the certificate, and the wrapper was told to raise."""


class ShieldWarning(UserWarning):
    """The data casts doubt on an assumption, or the promise did not cover a step."""


class UnanswerableError(ShieldError, TypeError, AttributeError):
    """This kind of shield has no answer to the call. The message names the call to use."""
