"""What the library raises and warns."""

from collections.abc import Iterable
from copy import copy
from typing import Self


class ShieldError(Exception):
    """Base of every error about data, design or a running shield. On its own, it is a failed solver or recheck.

    Examples:
        >>> issubclass(InfeasibleError, ShieldError)
        True
    """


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
    """The data or a file cannot be used.

    Examples:
        >>> import safe_shield as ss
        >>> try:
        ...     ss.load_transitions("missing.csv", states="level", actions="pump")
        ... except DataError as error:
        ...     "missing.csv" in error.cause
        True
    """


class InfeasibleError(Refusal):
    """The promise cannot be given for these limits, this noise and this risk.

    Examples:
        >>> import safe_shield as ss
        >>> unit = ss.Polytope.box([-1], [1])
        >>> try:
        ...     ss.learn_shield(ss.LinearModel([[1.0]], [[0.5]]), unit, unit, noise=ss.Gaussian(1.0))
        ... except InfeasibleError as error:
        ...     any("Wider limits" in remedy for remedy in error.remedies)
        True
    """


class AlarmError(ShieldError):
    """The running plant contradicts the certificate, and the wrapper was told to raise.

    Examples:
        >>> import safe_shield as ss
        >>> unit = ss.Polytope.box([-1], [1])
        >>> shield = ss.learn_shield(ss.LinearModel([[1.0]], [[0.5]]), unit, unit, noise=ss.Gaussian(1e-4))
        >>> loop = ss.ShieldLoop(shield, on_alarm="raise")
        >>> try:
        ...     _ = [loop.step([0.1 * (-1) ** step], [0.0]) for step in range(50)]
        ... except AlarmError:
        ...     loop.risk_report().alarm
        True
    """


class ShieldWarning(UserWarning):
    """The data casts doubt on an assumption, or the promise did not cover a step.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ShieldWarning)  # Stop at any doubt.
    """


class UnanswerableError(ShieldError, TypeError, AttributeError):
    """This kind of shield has no answer to the call. The message names the call to use."""
