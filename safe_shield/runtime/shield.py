"""The shield: a verified certificate, and the filter that keeps its promise."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy import empty_like
from numpy.ma import MaskedArray
from numpy.typing import ArrayLike

from safe_shield.core.arrays import Array, as_array, as_choice, as_finite, unmasked
from safe_shield.core.errors import DataError, ShieldError, ShieldWarning, UnanswerableError
from safe_shield.core.files import PathLike, read_text, write_text
from safe_shield.core.limits import MAX_SHIELD_BYTES
from safe_shield.core.polytope import Polytope
from safe_shield.proof import shield_file
from safe_shield.proof.critic.certificate import CriticCertificate, verify_critic
from safe_shield.proof.plan.evidence import Evidence
from safe_shield.proof.plan.linear_certificate import LinearCertificate
from safe_shield.proof.plan.nonlinear_certificate import NonlinearCertificate, verify_nonlinear
from safe_shield.proof.plan.recheck import verify_plan
from safe_shield.proof.polytope.certificate import Certificate
from safe_shield.proof.polytope.recheck import require, verify
from safe_shield.proof.shield_file import AnyCertificate
from safe_shield.runtime.codes import CHANGED, FALLBACK, UNCERTIFIED
from safe_shield.runtime.critic.engine import CriticEngine
from safe_shield.runtime.engine import Engine
from safe_shield.runtime.export.critics import critic_source
from safe_shield.runtime.export.plans import linear_source, nonlinear_source
from safe_shield.runtime.export.polytopes import polytope_source
from safe_shield.runtime.export.writer import export, file_names
from safe_shield.runtime.fail_safe import as_fail_safe
from safe_shield.runtime.plan.linear import LinearEngine
from safe_shield.runtime.plan.nonlinear import NonlinearEngine
from safe_shield.runtime.polytope.engine import PolytopeEngine
from safe_shield.runtime.stateless import PolytopeBesidePlan

_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))
MODES = ("blend", "project")


class Decision(NamedTuple):
    """A filtered action with its flags: bools for one state, arrays for a batch."""

    action: Any
    intervened: Any
    certified: Any
    fallback: Any


@dataclass
class Usage:
    """What loops have learned about a shield, and a saved file remembers.

    Attributes:
        refits_tried: the most that any loop has tried. Each spent confidence.
        steps, surprises: new `Evidence` for a measured plan, from all loops together.
    """

    refits_tried: int
    steps: int = 0
    surprises: int = 0

    def entered_in(self, certificate: Any) -> Any:
        """Return the certificate with all this added."""
        changes = {"evidence": certificate.evidence + Evidence(self.steps, self.surprises)} if self.steps else {}
        return replace(certificate, request=replace(certificate.request, refits_tried=self.refits_tried), **changes)


class Shield:
    """An immutable safety filter. Get one from `learn_shield` or `Shield.load`.

    Attributes:
        certificate: the promise, its grade, its assumptions and its proof.
        safe_set, action_set: polytopes in the user's units.
        equilibrium, equilibrium_action: a point of rest well inside the limits.
        certified_set, gain: a polytope's set and controller, `equilibrium_action + gain @ (x - equilibrium)`.
            Where a plan runs because the polytope was doubtful, that polytope gives these and filters lone states.

    Examples:
        >>> import safe_shield as ss
        >>> unit = ss.Polytope.box([-1], [1])
        >>> shield = ss.learn_shield(ss.LinearModel([[1.0]], [[0.5]]), unit, unit, noise=ss.Gaussian(1e-4))
        >>> shield.covers([0.5]), shield.decide([0.9], [1.0]).intervened
        (True, True)
    """

    certificate: AnyCertificate
    certified_set: Polytope
    safe_set: Polytope
    action_set: Polytope
    gain: Array
    equilibrium: Array
    equilibrium_action: Array
    engine: Engine  # This and the usage are for the library's own loops, and no part of the interface.
    usage: Usage
    _shortcuts: dict[str, Any]
    _stateless: Engine  # What answers for a lone state: the polytope beside a plan, or else the engine.
    _beside: PolytopeBesidePlan | None

    def __init__(self, certificate: AnyCertificate) -> None:
        shield_file.freeze(certificate)
        request, engine, beside = certificate.request, _verified_engine(certificate), None
        if certificate.stateless is not None:
            beside = PolytopeBesidePlan(certificate.stateless, engine)
        stateless = engine if beside is None else beside.polytope
        rest, action = stateless.resting_point()
        shortcuts = {} if request.sensors and request.sensors.period.any() else stateless.shortcuts
        parts: dict[str, Any] = {"_shortcuts": shortcuts, "_stateless": stateless, "_beside": beside}
        self.__dict__.update(
            parts,
            certificate=certificate,
            safe_set=request.stated_limits.safe_set,
            action_set=request.stated_actions,
            equilibrium=as_array(rest, "equilibrium"),
            equilibrium_action=as_array(action, "equilibrium_action"),
            engine=engine,
            usage=Usage(request.refits_tried),
        )

    def covers(self, states: ArrayLike) -> Any:
        """Say whether the promise holds from one state, or from each of a batch.

        A shield with memory takes the plant to be at rest there.
        """
        points = np.atleast_1d(np.array(unmasked(states), dtype=np.float64))
        n = self.safe_set.dim
        if points.ndim > 2 or points.shape[-1] not in (n, len(self.equilibrium)):
            raise ValueError(f"states must have shape ({n},) or (batch, {n}), got {points.shape}")
        request = self.certificate.request
        rows = request.unwrap(points.reshape(-1, points.shape[-1]))
        covered = self.engine.covers(rows) & request.limits.contains(rows[:, :n]) & request.sees(rows)
        return bool(covered[0]) if points.ndim == 1 else covered

    def filter(self, state: ArrayLike, action: ArrayLike, mode: str = "blend") -> Any:
        """Return the action to apply, for one state or a batch. A safe proposal passes unchanged.

        "blend" moves the proposal toward `safe_action` as far as needed, and "project" to the nearest safe action.
        NaN or infinite proposals get the safe action. A float32 proposal gives a float32 action, safe as it is.
        Where the promise does not hold, the result is the action that best leads back, with a `ShieldWarning`.
        A plan shield keeps no plan between these calls, so run it in a `ShieldLoop` or a wrapper.
        """
        try:
            out = empty_like(action)
            if type(state) is not MaskedArray and type(out) is not MaskedArray:
                if (code := (shortcut := self._shortcuts[mode])(state, action, out)) < 0:  # A list, or a row of a log.
                    code = shortcut(np.ascontiguousarray(state), np.ascontiguousarray(action), out)
                if 0 <= code <= CHANGED:
                    return out
        except (KeyError, TypeError, ValueError):
            pass  # Whatever the shortcut cannot take, `decide` converts or explains.
        decision, outside = self._decide(state, action, mode)
        if outside:
            message = "The promise does not cover this action: the state is outside the certified set."
            warnings.warn(f"{message} Shield.decide returns this as a flag.", ShieldWarning, stacklevel=2)
        elif np.any(decision.fallback) and self.certificate.grade != "tracked":
            warnings.warn("The QP solver failed, so the blended action is returned.", ShieldWarning, stacklevel=2)
        return decision.action

    def decide(self, state: ArrayLike, action: ArrayLike, mode: str = "blend") -> Decision:
        """Filter like `filter`, and return flags with the action instead of warning.

        No action is `certified` on the word of a doubtful polytope.
        """
        return self._decide(state, action, mode)[0]

    def _decide(self, state: ArrayLike, action: ArrayLike, mode: str) -> tuple[Decision, bool]:
        """Return the decision, and whether any state is outside all that the shield keeps."""
        as_choice(mode, "mode", MODES)
        (states, single), request = self._states(state), self.certificate.request
        proposals = as_proposals(action, len(states), len(self.equilibrium_action))
        out = np.empty(proposals.shape, np.int64 if request.discrete else proposals.dtype)
        codes, promised = np.empty((len(states), 1), "B"), np.full(len(states), self.certificate.grade != "doubtful")
        if self._beside is None:
            self.engine.apply(states, proposals, out, codes, mode)
        else:
            promised = self._beside.apply(states, proposals, out, codes, mode)
        inside = (codes[:, 0] & UNCERTIFIED == 0) & request.sees(states)
        actions = out[:, 0] if request.discrete and self.action_set.dim == 1 else out
        flags = [codes[:, 0] & CHANGED > 0, inside & promised, codes[:, 0] & FALLBACK > 0]
        decision = Decision(actions[0], *(bool(flag[0]) for flag in flags)) if single else Decision(actions, *flags)
        return decision, not inside.all() and self.certificate.grade != "tracked"

    def safe_action(self, state: ArrayLike) -> Any:
        """Return the safe controller's action: the gain's wherever that is safe, or else the safe one nearest to it."""
        return self.filter(state, np.full((*np.shape(state)[:-1], len(self.equilibrium_action)), np.nan))

    def allowed_actions(self, state: ArrayLike) -> Polytope:
        """Return the actions that pass unchanged at one certified state, apart from inputs that are held fixed."""
        point = self.certificate.request.unwrap(as_finite(state, "state", self.equilibrium.shape)[None])[0]
        found = self._stateless.allowed_actions(point)
        if found is None and self._beside is not None:
            with suppress(UnanswerableError):
                found = self.engine.allowed_actions(point)
        if found is None:
            raise ValueError(f"no action is certified at {point.tolist()}, which is outside the certified set")
        return found

    def action_masks(self, state: ArrayLike) -> Array:
        """Return which discrete actions pass unchanged, for one state or a batch."""
        states, single = self._states(state)
        masks = (self._beside or self.engine).masks(states)
        return masks[0] if single else masks

    def verify(self) -> bool:
        """Recheck the certificate without a solver. Returns True, or raises `ShieldError` naming what fails."""
        _verified_engine(self.certificate)
        return True

    def save(self, path: PathLike) -> None:
        """Write the shield as versioned JSON, atomically.

        Raises:
            DataError: if the file would be too large to load. Nothing is written then.
        """
        if len(text := self._text()) > MAX_SHIELD_BYTES:
            raise DataError(
                f"This shield would take {len(text) >> 20:,} MiB, and a file may have {MAX_SHIELD_BYTES >> 20}.",
                "Learn it with fewer limits or fewer discrete actions.",
            )
        write_text(path, text)

    def export_c(
        self, folder: PathLike, name: str = "shield", single: bool = False, fail_safe: ArrayLike | None = None
    ) -> dict[str, int]:
        """Write the shield as C99 that needs only libm: `shield.h`, `shield.c`, and test vectors in `shield_test.c`.

        Args:
            name: takes the place of "shield" in the files, symbols and macros, so that several link into one program.
            single: use `float` throughout, with margins that cover its rounding and a budget for the work of a step.
            fail_safe: one constant action, such as "off", which runs once the alarm has fired.

        Returns:
            The bytes of constants and of memory, and bounds on the multiply-adds and instructions of one step.

        Raises:
            InfeasibleError: if the margins cannot hold single precision. The folder is then as it was.
        """
        file_names(name)
        action = as_fail_safe(fail_safe, self.action_set, discrete=self.certificate.request.discrete)
        source = _KINDS[type(self.certificate)][2](self.engine, single=bool(single))
        return export(source, folder, name, action, single=bool(single))

    @classmethod
    def load(cls, path: PathLike) -> "Shield":
        """Read a shield and recheck it. A damaged file raises `DataError`."""
        return shield_from_json(read_text(path, MAX_SHIELD_BYTES), str(path))

    def _text(self) -> str:
        return shield_file.to_json(self.usage.entered_in(self.certificate))

    def _states(self, state: ArrayLike) -> tuple[Array, bool]:
        states, n = np.atleast_1d(np.array(unmasked(state), dtype=np.float64)), len(self.equilibrium)
        if states.ndim > 2 or states.shape[-1] != n:
            stacked = " This shield stacks history: run it in a ShieldLoop." if n > self.safe_set.dim else ""
            raise ValueError(f"state must have shape ({n},) or (batch, {n}), got {states.shape}.{stacked}")
        if not (np.isfinite(states) | np.ma.getmask(state)).all():
            raise ValueError("state holds NaN or infinity, so no action can be called safe. Check the sensors.")
        return np.ascontiguousarray(self.certificate.request.unwrap(states.reshape(-1, n))), states.ndim == 1

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in ("certified_set", "gain"):
                derive = self._stateless.linear_gain if name == "gain" else self._stateless.certified_set
                return self.__dict__.setdefault(name, derive())
            raise AttributeError(f"a Shield has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Shield is immutable, so {name} cannot be set; learn a new one")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a Shield is immutable, so {name} cannot be deleted")

    def __reduce__(self) -> tuple[Any, ...]:
        return shield_from_json, (self._text(), "the pickled shield")

    def __deepcopy__(self, memo: dict[int, Any]) -> "Shield":
        return self

    def __repr__(self) -> str:
        certificate = self.certificate
        return f"Shield({certificate.grade}, {certificate.method}, risk={certificate.risk:.3g})"


# For each kind of certificate: its recheck; its engine, which also takes whatever the recheck derives; and its C.
_KINDS: dict[type, tuple[Any, Any, Any]] = {
    Certificate: (verify, PolytopeEngine, polytope_source),
    LinearCertificate: (verify_plan, LinearEngine, linear_source),
    NonlinearCertificate: (verify_nonlinear, NonlinearEngine, nonlinear_source),
    CriticCertificate: (verify_critic, CriticEngine, critic_source),
}


def _verified_engine(certificate: AnyCertificate) -> Engine:
    if (polytope := certificate.stateless) is not None:
        verify(polytope)
        own, other = (
            (each.stated_actions, each.discrete, each.safe_set.dim) for each in (certificate.request, polytope.request)
        )
        require(own == other, "the polytope beside the plan is that of another plant")
    recheck, engine, _ = _KINDS[type(certificate)]
    return engine(certificate, *recheck(certificate) or ())


def shield_from_json(text: str, name: str) -> Shield:
    """Build a shield from the text of a shield file."""
    certificate = shield_file.from_json(text, name)
    try:
        return Shield(certificate)
    except (ArithmeticError, AttributeError, LookupError, ShieldError, TypeError, ValueError) as error:
        raise DataError(
            f"{name} is damaged.",
            str(error),
        ) from None


def as_proposals(action: Any, count: int, width: int) -> Array:
    """Return `count` rows of `width` floats, keeping float32. One action stands for the whole batch."""
    if (
        type(action) is np.ndarray
        and count == 1
        and action.size == width
        and action.ndim < 3
        and action.dtype in _FLOATS
    ):
        return action.reshape(1, width).copy()
    proposals = np.asarray(unmasked(action))
    if proposals.dtype.kind not in "fiub":
        raise TypeError(f"action must hold real numbers, got {action!r}")
    # A fresh copy is aligned and in native byte order, as the kernel needs.
    proposals = proposals.astype(np.float32 if proposals.dtype.char == "f" else np.float64)
    if proposals.shape == (count, width):
        return np.ascontiguousarray(proposals)
    if proposals.ndim <= 1 and proposals.size == width:
        return np.tile(proposals, (count, 1))
    if proposals.shape == (count,) and width == 1:
        return np.ascontiguousarray(proposals[:, None])
    raise ValueError(
        f"action must have shape ({width},) or ({count}, {width}) to match the state, got {proposals.shape}"
    )
