"""The engine and the guard of a frozen critic shield, for calls that know no limits: `filter`, and `ShieldLoop`."""

from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError, UnanswerableError
from safe_shield.core.obstacles import StateLimits
from safe_shield.data.transitions import Transitions
from safe_shield.proof.critic.certificate import CriticCertificate
from safe_shield.runtime.critic.filter import CriticFilter, resting_action
from safe_shield.runtime.critic.numpy_kernel import CODE
from safe_shield.runtime.engine import Engine, LogErrors
from safe_shield.runtime.export.critics import critic_source
from safe_shield.runtime.export.source import Source
from safe_shield.runtime.guard import Past


class CriticEngine(Engine):
    """Filters with the present margins unknown, which the critic is also trained for."""

    certificate: CriticCertificate

    def __init__(self, certificate: CriticCertificate) -> None:
        self.certificate = certificate
        (self.low, self.high), self.limits = certificate.request.action_set.bounds(), certificate.request.limits
        networks, events = certificate.networks, certificate.has_events
        self._filter = CriticFilter(networks, certificate.settings, self.low, self.high, has_events=events)

    def guard(self, count: int) -> "CriticGuard":
        """Return a guard for `count` plants."""
        return CriticGuard(self, count)

    def resting_point(self) -> tuple[Array, Array]:
        """Return the mean of the states that it learned from, and the action that its backup starts from."""
        action = resting_action(self.low, self.high)
        return self._filter.networks.offset, np.floor(action) if self._filter.networks.discrete else action

    def covers(self, states: Array) -> Array:
        """A critic promises nothing from any state."""
        return np.zeros(len(states), bool)

    def apply(self, states: Array, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        """Filter a batch. Both modes blend."""
        codes[:, 0] = self._filter.act(states, self._unknown(states), proposals, out)[:, CODE]

    def masks(self, states: Array) -> Array:
        """Return which discrete actions pass unchanged at each state."""
        return self._filter.masks(states, self._unknown(states))

    def log_errors(self, data: Transitions) -> LogErrors:
        raise DataError(
            "A critic has no margins to hold a log against.", "Run it in a wrapper, and read risk_report()."
        )

    def source(self, *, single: bool) -> Source:
        return critic_source(self, self._filter)

    def _unknown(self, states: Array) -> Array:
        return np.full((len(states), len(self._filter.networks.units) or 1), np.nan)


class CriticGuard:
    """The `Guard` of a critic shield. It remembers the last measurements, and sees no violations."""

    limits_pending = False

    def __init__(self, engine: CriticEngine, count: int) -> None:
        self._engine, self.limits, self.states = engine, engine.limits, np.full((count, engine.limits.dim), np.nan)

    def set_limits(self, limits: StateLimits) -> None:
        raise UnanswerableError("A critic has learned its limits, so they cannot move. Wrap the env with new limits=.")

    def limits_in_force(self, row: int) -> StateLimits:
        return self.limits

    def start(self, measurements: Array, rows: Any, previous: Array | None = None) -> Array:
        self.states[rows] = measurements
        return self._engine.covers(measurements)

    def act(self, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        self._engine.apply(self.states, proposals, out, codes, mode)

    def observe(self, actions: Array, measurements: Array, codes: Array) -> None:
        self.states = measurements

    def masks(self, *, only_safe_action: bool) -> Array:
        return self._engine.masks(self.states)

    def resume(self, states: Array, past: Past) -> Array:
        return self.start(states, slice(None))

    def restore(self, stored: dict[str, Any]) -> None:
        self.states = stored["states"]
