"""The engine and the guard of a frozen critic shield, for calls that know no limits: `filter`, and `ShieldLoop`."""

import math
from typing import Any

import numpy as np

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError, UnanswerableError
from safe_shield.core.obstacles import StateLimits
from safe_shield.data.transitions import Transitions
from safe_shield.proof.critic.certificate import CriticCertificate
from safe_shield.runtime import misses
from safe_shield.runtime.codes import EXCEEDED
from safe_shield.runtime.critic.filter import CriticFilter, resting_action, warn_if_standing_by
from safe_shield.runtime.critic.numpy_kernel import CODE
from safe_shield.runtime.engine import Engine, LogErrors
from safe_shield.runtime.guard import Guard, Past


class CriticEngine(Engine):
    """Filters with the present margins unknown, which the critic is also trained for."""

    certificate: CriticCertificate

    def __init__(self, certificate: CriticCertificate) -> None:
        self.certificate = certificate
        (self.low, self.high), self.limits = certificate.request.action_set.bounds(), certificate.request.limits
        self.filter = CriticFilter(certificate.networks, certificate.settings, self.low, self.high)

    def guard(self, count: int) -> "CriticGuard":
        """Return a guard for `count` plants."""
        warn_if_standing_by(self.certificate.settings)
        return CriticGuard(self, count)

    def resting_point(self) -> tuple[Array, Array]:
        """Return the mean of the states that it learned from, and the action that its backup starts from."""
        networks = self.filter.networks
        return networks.offset, resting_action(self.low, self.high, discrete=networks.discrete)

    def covers(self, states: Array) -> Array:
        """A critic promises nothing from any state."""
        return np.zeros(len(states), bool)

    def apply(self, states: Array, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        """Filter a batch. Both modes blend."""
        codes[:, 0] = self.filter.act(states, self._unknown(states), proposals, out)[:, CODE]

    def masks(self, states: Array) -> Array:
        """Return which discrete actions pass unchanged at each state."""
        return self.filter.masks(states, self._unknown(states))

    def log_errors(self, data: Transitions) -> LogErrors:
        raise DataError(
            "A critic has no margins to hold a log against.", "Run it in a wrapper, and read risk_report()."
        )

    def _unknown(self, states: Array) -> Array:
        return np.full((len(states), len(self.filter.networks.units)), np.nan)


class CriticGuard(Guard):
    """It remembers the last measurements. With no model, only a missing value is unusual to it."""

    def __init__(self, engine: CriticEngine, count: int) -> None:
        self._engine = engine
        self.limits = engine.limits
        self.states = np.full((count, engine.limits.dim), np.nan)
        self.memory = np.zeros((count, 0))

    def set_limits(self, limits: StateLimits) -> None:
        raise UnanswerableError("A critic has learned its limits, so they cannot move. Wrap the env with new limits=.")

    def start(self, measurements: Array, rows: Any, previous: Array | None = None) -> Array:
        self.states = self.states.copy()
        self.states[rows] = measurements
        return self._engine.covers(measurements)

    def act(self, proposals: Array, out: Array, codes: Array, mode: str) -> None:
        self._engine.apply(self.states, proposals, out, codes, mode)

    def observe(self, actions: Array, measurements: Array, codes: Array) -> int:
        self.states = measurements
        return EXCEEDED * (not math.isfinite(sum(measurements.ravel().tolist())))

    def misses(self, actions: Array, measurements: Array) -> Array:
        return np.zeros((len(actions), misses.COLUMNS))

    def coast(self, actions: Array) -> None:
        self.states = np.full_like(self.states, np.nan)

    def masks(self, *, only_safe_action: bool) -> Array:
        return self._engine.masks(self.states)

    def resume(self, states: Array, past: Past) -> Array:
        return self.start(states, slice(None))

    def restore(self, stored: dict[str, Any]) -> None:
        self.states = stored["states"]
