"""What the library raises and warns."""


class ShieldError(Exception):
    """Base of every error about data, design or a running shield."""


class DataError(ShieldError):
    """The data or a file cannot be used."""


class InfeasibleError(ShieldError):
    """The promise cannot be given for these limits, this noise and this risk."""


class AlarmError(ShieldError):
    """The running plant contradicts the certificate, and the wrapper was told to raise."""


class ShieldWarning(UserWarning):
    """The data casts doubt on an assumption, or the promise did not cover a step."""


class UnanswerableError(ShieldError, TypeError, AttributeError):
    """This kind of shield has no answer to the call. The message names the call to use."""
