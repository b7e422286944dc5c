"""Why no plan shield exists, in the user's terms."""

from dataclasses import dataclass

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import InfeasibleError
from safe_shield.proof.plan.closed_loop import ClosedLoop
from safe_shield.proof.plan.linear_certificate import LinearCertificate


class UnsupportedRiskError(InfeasibleError):
    """A shield exists, but at a higher risk than the user stated."""


@dataclass(frozen=True, eq=False)
class Miss:
    """A backup whose tube does not fit: each limit's `room`, and what noise, bounded deviations and the fit take."""

    room: Array
    noise: Array
    bounded: Array
    fit: Array
    loop: ClosedLoop

    @property
    def loads(self) -> Array:
        """The share of each limit's room that the tube needs."""
        return (self.noise + self.bounded + self.fit) / np.maximum(self.room, 1e-12)

    @property
    def load(self) -> float:
        """The worst of `loads`."""
        return float(self.loads.max())


def no_room(draft: LinearCertificate, miss: Miss, *, measured: bool) -> InfeasibleError:
    """Name the limit that the tube overfills most, and the largest part of that tube."""
    (p, m, q), row, names = draft.signals.counts, int(miss.loads.argmax()), draft.signal_names
    first_input = len(miss.room) - m
    on_outputs = " and ".join(names[index] for index in np.flatnonzero(miss.loop.rows[row, :p]))
    name = names[p + row - first_input] if row >= first_input else on_outputs
    if draft.request.action_rate is not None and first_input - m <= row < first_input:
        name = f"the rate limit of {names[p + row - first_input + m]}"
    bounded = ("rounding, of the actions or of a sensor", "Use finer steps.")
    if q:
        bounded = ("the disturbances", "Narrow the disturbance set, or give the inputs more range.")
    if draft.request.offsets(logged=True).any():
        bounded = ("the sensor error" + " and the disturbances" * (q > 0), "Calibrate the sensors, and state less.")
    cause, advice = [
        (
            "errors that the model cannot predict" if measured else "noise",
            "Measure what else drives the plant and name it as a disturbance, or use a cleaner sensor.",
        ),
        bounded,
        ("doubt about the model", "Log longer, and move each input across its range, sometimes suddenly."),
    ][int(np.argmax([miss.noise[row], miss.bounded[row], miss.fit[row]]))]
    load = np.ceil(10 * miss.load) / 10
    return InfeasibleError(
        f"Even at rest, the best backup needs {load:.2g} times the room that {name} has, mostly for {cause}.",
        advice,
    )


def no_stable_backup(draft: LinearCertificate) -> InfeasibleError:
    """Name the output that carries most of the mode which no input steadies."""
    model, (p, m, _) = draft.model, draft.signals.counts
    n, transition = model.filters.size, model.transition()
    rates, modes = np.linalg.eig(transition[:, :n].T)
    grip = np.linalg.norm(modes.T @ transition[:, n : n + m], axis=1)
    worst = int(np.argmin(np.where(np.abs(rates) > 0.999, grip, np.inf)))
    return InfeasibleError(
        f"There is no stable backup: {draft.signal_names[np.abs(modes[:p, worst]).argmax()]} drifts or grows in a way "
        "that no input acts on.",
        "If it is a clock, a budget or a set point, give it no limits; otherwise add an input.",
    )


def unsure_backup(draft: LinearCertificate) -> InfeasibleError:
    """Name the input whose effect the log shows least."""
    model, (p, m, _) = draft.model, draft.signals.counts
    n = model.filters.size
    doubt = np.linalg.norm(model.whiten[:, n : n + m], axis=0)
    return InfeasibleError(
        "There is no stable backup that the log vouches for: within the doubt about the model, each one could let "
        "the plant run away.",
        f"Either no input acts on a drifting state, or {draft.signal_names[p + int(doubt.argmax())]} moved too little "
        "on its own, apart from feedback. Log longer, with sudden random changes added to each input.",
    )
