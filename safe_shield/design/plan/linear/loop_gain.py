"""How strongly an error of the model feeds back on itself under the backup: an estimate, and a witness for it."""

import warnings

import numpy as np
from scipy.linalg import solve_discrete_are

from safe_shield.core.arrays import Array
from safe_shield.proof.plan.closed_loop import ClosedLoop
from safe_shield.proof.plan.recheck import bounds_loop_gain

_LEAST = 1e-3
_SLACK = 1.03
_RAISE = 1.15


def estimate_loop_gain(loop: ClosedLoop, error: float, fading: float) -> float:
    """Return the peak, over a grid of frequencies, of the gain from unit noise to `error` times the leverage."""
    A, count = loop.A / fading, 100 if len(loop.A) <= 40 else 12
    poles = np.linalg.eigvals(A)
    poles = poles[poles.imag > 0]
    resonances = np.angle(poles[np.argsort(-np.abs(poles))[:count]])
    angles = np.concatenate([[0.0], np.geomspace((1 - fading) / 2, np.pi, count), resonances])
    shifted = np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A
    responses = loop.lifted @ np.linalg.solve(shifted, loop.noise[None] / fading)
    peak = np.linalg.eigvalsh(responses.conj().transpose(0, 2, 1) @ responses).max()
    return max(_SLACK * error * float(np.sqrt(peak)), _LEAST)


def prove_loop_gain(loop: ClosedLoop, error: float, fading: float, gamma: float) -> tuple[float, Array] | None:
    """Return a gain below 1 and its witness, raising `gamma` as far as that takes; or None."""
    seen = error**2 * loop.lifted.T @ loop.lifted
    seen = (seen + seen.T) / 2 + 1e-7 * np.diag(np.diag(seen))
    size = np.abs(loop.noise).max()
    while gamma < 1:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                penalty = -((0.995 * gamma) ** 2) * np.eye(loop.noise.shape[1])
                witness = solve_discrete_are(loop.A / fading, loop.noise / fading / size, seen * size**2, penalty)
            if bounds_loop_gain(loop, error, fading, gamma, witness / size**2):
                return gamma, witness / size**2
        except (np.linalg.LinAlgError, ValueError):
            pass  # No witness exists for so low a gain.
        gamma *= _RAISE
    return None
