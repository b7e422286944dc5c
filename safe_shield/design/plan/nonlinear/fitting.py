"""From a log to a nonlinear model: which states, which terms, and the errors of rows that were held out."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from safe_shield.core.arrays import Array
from safe_shield.core.errors import DataError
from safe_shield.core.limits import MAX_NONLINEAR_INPUTS, MAX_NONLINEAR_STATES, MAX_TERMS
from safe_shield.data.history import chain_positions
from safe_shield.data.transitions import Transitions
from safe_shield.design.plan.nonlinear.memory import choose_memory
from safe_shield.design.plan.nonlinear.observations import candidates
from safe_shield.design.plan.nonlinear.selection import ENOUGH, Dictionary, Selection, Term, goes_round
from safe_shield.models.diagnostics import Finding
from safe_shield.models.excitation import EXPLORING_REACH, INPUT_REACH
from safe_shield.models.plan.coordinates import Coordinates, wrap
from safe_shield.models.plan.error_map import ErrorMap, grow_tree, measure_errors
from safe_shield.models.plan.filters import Filters
from safe_shield.models.plan.terms import POWER, TermModel, factor_values, term_values
from safe_shield.models.request import Request

# A fit takes between so many rows. Its terms are chosen on so many of them, and each term needs so many.
LEAST_ROWS, _MOST_ROWS, _SELECTED_ROWS, _ROWS_PER_TERM = 200, 40_000, 4000, 14
# Observations of up to so many entries are surveyed, with so many terms; errors are held out in so many folds.
_MOST_ENTRIES, _FOLDS, _SCOUTED_TERMS = 30, 10, 30
# Rows further outside the limits than this share of their width are not fitted, as no plan goes there.
_OUTSIDE = 0.1
# A state is modelled if errors would grow by the first factor without it, or if it tells so much, per row, about where
# they pass the last share of their scale.
_HELPS, _TELLS_SIZE, _NOTICED = 1.02, 0.5, 1e-3
# An error of this many times the median is a spike.
_SPIKE, _REWEIGHINGS, _PASSES = 7.0, 6, 3
# Plans keep within these multiples of the logged range: of a state in a nonlinear term, and of another.
_REACH = (1.3, 2.0)
# A signal follows from others if they leave less than this share of its deviation.
_FOLLOWS = 1e-4
# A controller in the log is modelled by so many terms, if it leaves less than this share of an input's deviation.
_FEEDBACK_TERMS, _MOSTLY_FEEDBACK = 12, 0.5


@dataclass(frozen=True, eq=False)
class Survey:
    """The states of a log that are worth modelling, and the `rows` to fit, with a weight for each.

    `usable` says which outputs, inputs and disturbances are not sums of others. `curved` says whether a model with no
    memory needs nonlinear terms.
    """

    data: Transitions
    request: Request
    coordinates: Coordinates
    findings: tuple[Finding, ...]
    rows: Array
    weights: Array
    usable: Array
    curved: bool


@dataclass(frozen=True, eq=False)
class NonlinearFit:
    """A model, the log's `rows` that it was fitted on, their regressors or `points`, and their held-out `residuals`."""

    coordinates: Coordinates
    model: TermModel
    errors: ErrorMap
    findings: tuple[Finding, ...]
    rows: Array
    points: Array
    residuals: Array

    @property
    def signals(self) -> Array:
        """The points without their memory."""
        filters = self.model.filters
        return self.points[:, : filters.outputs + filters.inputs] if filters else self.points


def survey(data: Transitions, request: Request, rows: Array | None = None) -> Survey | None:
    """Choose the states to model. Return None if the plant is past the limits of a nonlinear model."""
    if np.count_nonzero(request.safe_set.F.any(axis=0)) > 2 * _MOST_ENTRIES:  # Even as pairs, there are too many.
        return None
    rows = _near_the_limits(data, request) if rows is None else rows
    if len(rows) < LEAST_ROWS or (found := candidates(data[rows], request)) is None:
        return None
    axes, wanted, findings = found
    if axes.n > _MOST_ENTRIES or len(axes.inputs) > MAX_NONLINEAR_INPUTS:
        return None
    points = axes.regressors(data, request, None)[rows]
    usable = _independent(points, wanted, np.array(axes.periodic))
    if (scouted := _scout(axes, points, _targets(data, axes, points, rows, usable), wanted, usable)) is None:
        return None
    states = np.flatnonzero(scouted[0]).tolist()
    usable = np.append(usable[states], usable[axes.n :])
    return Survey(data, request, axes.only(states), findings, rows, scouted[1], usable, scouted[2])


def fit_without(log: Survey) -> NonlinearFit | None:
    """Return the fit with no memory, or None if that shows nothing that a linear model misses."""
    return _fit_terms(log, None, log.rows, log.weights) if log.curved else None


def fit_with_memory(log: Survey) -> NonlinearFit | None:
    """Return the fit with a memory, or None if no memory helps, or a linear model with one does as well."""
    data, axes, periodic = log.data, log.coordinates, np.array(log.coordinates.periodic)
    signals = axes.regressors(data, log.request, None)
    changes = wrap(axes.states(data.next_states) - signals[:, : axes.n], periodic)
    signals[:, : axes.n] = axes.unwrapped(signals)
    rated = log.request.action_rate is not None
    if not log.usable.all() or not (filters := choose_memory(signals, changes, data.starts, periodic, rated=rated)):
        return None
    rows = log.rows[chain_positions(data.starts)[log.rows] >= filters.settling]
    return _fit_terms(log, filters, rows, np.ones(len(rows))) if len(rows) >= LEAST_ROWS else None


def _targets(data: Transitions, axes: Coordinates, points: Array, rows: Array, usable: Array) -> Array:
    """Return the change of each state, or for one that only follows from the others its next value."""
    return wrap(axes.states(data.next_states[rows]) - usable[: axes.n] * points[:, : axes.n], np.array(axes.periodic))


def _fit_terms(log: Survey, filters: Filters | None, rows: Array, weights: Array) -> NonlinearFit:
    data, request, axes = log.data, log.request, log.coordinates
    points, after = axes.regressors(data, request, filters)[rows], axes.states(data.next_states[rows])
    usable = np.pad(log.usable, (0, points.shape[1] - len(log.usable)), constant_values=True)
    targets, some = _targets(data, axes, points, rows, usable), _some_rows(len(rows))
    dictionary = Dictionary(axes, points, usable, targets, filters)
    always = [*dictionary.squares(usable), *_feedback_terms(dictionary, points[some], usable, axes, data.action_names)]
    most = min(MAX_TERMS - len(always), len(rows) // _ROWS_PER_TERM)
    for _ in range(_PASSES):
        chosen = Selection(dictionary, points[some], targets[some], weights[some], usable).run(most)
        model, residuals = _fit(dictionary, list(dict.fromkeys([*chosen, *always])), points, targets, weights)
        ahead, leverages = wrap(after - residuals, np.array(axes.periodic)), model.leverage(points)
        errors = measure_errors(points, ahead, leverages, residuals, _folds(len(rows)))
        # Where the errors differ in size, the next pass weighs each row by that size.
        sizes = errors.at(points, ahead, leverages)[0] + ENOUGH
        before, weights = weights, 1 / np.maximum(sizes / np.quantile(sizes, 0.1, axis=0), 1.0).max(axis=1)
        if np.allclose(before, weights, atol=0.05):
            break
    model = replace(model, persistence=usable[: axes.n].astype(float), filters=filters)
    seen = np.vstack([points, np.hstack([after, points[:, axes.n :]])])[:, : len(axes.scale)]
    trusted = _trusted(axes, dictionary, chosen, seen, EXPLORING_REACH if request.exploring else INPUT_REACH)
    visible = (request.visible()[:, list(axes.picks)] - axes.origin[: axes.n]) / axes.scale[: axes.n]
    trusted[:, : axes.n] = np.where(axes.periodic, trusted[:, : axes.n], np.clip(trusted[:, : axes.n], *visible))
    return NonlinearFit(replace(axes, trusted=trusted), model, errors, log.findings, rows, points, residuals)


def central_rows(fit: NonlinearFit) -> Array:
    """Return the half of a fit's rows that lies nearest the middle of the log, where a fit to them alone errs less."""
    leverages = fit.model.leverage(fit.points)
    return fit.rows[leverages <= np.median(leverages)]


def _near_the_limits(data: Transitions, request: Request) -> Array:
    low, high = request.safe_set.bounds()
    spare = _OUTSIDE * np.where(np.isfinite(high - low), high - low, np.ptp(data.states, axis=0))
    rows = np.flatnonzero(((data.states >= low - spare) & (data.states <= high + spare)).all(axis=1))
    return (rows if len(rows) >= 2 * LEAST_ROWS else np.arange(len(data)))[-_MOST_ROWS:]


def _folds(count: int) -> Array:
    return np.arange(count) * _FOLDS // count


def _some_rows(count: int) -> Array:
    return np.unique(np.linspace(0, count - 1, _SELECTED_ROWS).astype(int))


def _independent(points: Array, wanted: Array, periodic: Array) -> Array:
    """Say which signals are not sums of others, such as a torque that is a multiple of a current."""
    order = [*np.flatnonzero(wanted), *np.flatnonzero(~wanted)]
    usable, basis = np.ones(points.shape[1], bool), np.ones((len(points), 1)) / len(points) ** 0.5
    for signal in (signal for signal in order if not periodic[signal]):
        rest = points[:, signal] - basis @ (basis.T @ points[:, signal])
        usable[signal] = rest.std() > _FOLLOWS * points[:, signal].std()
        basis = np.column_stack([basis, rest / np.linalg.norm(rest)]) if usable[signal] else basis
    return usable


def _scout(
    axes: Coordinates, points: Array, targets: Array, wanted: Array, usable: Array
) -> tuple[Array, Array, bool] | None:
    """Add each state that helps to predict one that is modelled. Return them, the rows' weights, and `curved`."""
    dictionary, some, n = Dictionary(axes, points, usable, targets), _some_rows(len(points)), axes.n
    modelled, values = np.append(wanted, np.ones(points.shape[1] - n, bool)), factor_values(dictionary.factors, points)
    terms, curved, settled = dictionary.plain_terms(modelled & usable), False, False
    weights = _robust_fit(values, terms, targets[:, modelled[:n]])[1]
    while modelled[:n].sum() <= MAX_NONLINEAR_STATES:
        own = targets[:, modelled[:n]]
        selection = Selection(dictionary, points[some], own[some], weights[some], modelled & usable)
        terms = selection.run(min(selection.plain + _SCOUTED_TERMS, len(points) // _ROWS_PER_TERM))
        errors, weights = _robust_fit(values, terms, own)
        grown = modelled.copy()
        for state in np.flatnonzero(selection.modelled & ~modelled)[::-1]:
            fewer = [term for term in terms if state not in dictionary.signals[list(term)]]
            grown[state] = (typical_size(_robust_fit(values, fewer, own)[0]) / typical_size(errors)).max() > _HELPS
            terms = terms if grown[state] else fewer
        curved |= any(not _is_linear(dictionary, term) for term in terms)
        if (grown == modelled).all():
            if not curved:
                return modelled[:n], weights, False
            grown |= _tells_size(points, errors, modelled, usable)
            if (grown == modelled).all() and settled:
                return modelled[:n], weights, True
            settled = True
        modelled = grown
    return None


def typical_size(errors: Array) -> Array:
    """Return the geometric mean of each column's size, which rare spikes hardly move."""
    return np.exp(np.log(np.abs(errors) + 0.2 * np.median(np.abs(errors), axis=0) + ENOUGH).mean(axis=0))


def _robust_fit(values: Array, terms: list[Term], targets: Array) -> tuple[Array, Array]:
    """Return the errors and the rows' weights of a fit in which spikes, as at a contact, count for little."""
    features, weights = term_values(tuple(terms), values), np.ones((len(targets), 1))
    basis = np.linalg.qr(features)[0]
    for _ in range(_REWEIGHINGS):
        weighed = basis * weights**2
        errors = targets - basis @ np.linalg.lstsq(weighed.T @ basis, weighed.T @ targets)[0]
        spikes = np.abs(errors) / (_SPIKE * np.median(np.abs(errors), axis=0) + ENOUGH)
        weights = 1 / np.maximum(spikes.max(axis=1, keepdims=True), 1.0)
    return errors, weights[:, 0]


def _feedback_terms(
    dictionary: Dictionary, points: Array, usable: Array, axes: Coordinates, names: tuple[str, ...]
) -> list[Term]:
    """Return the terms by which a controller in the log set the inputs.

    With those in the model, an input is not credited with what the states did, and the leverage shows how little it
    moved on its own.

    Raises:
        DataError: if an input only follows the states.
    """
    inputs, states = points[:, axes.n : len(axes.scale)], usable & (np.arange(len(usable)) < axes.n)
    selection = Selection(dictionary, points, inputs, np.ones(len(points)), states)
    terms = selection.run(selection.plain + _FEEDBACK_TERMS, may_grow=False)
    own = _robust_fit(factor_values(dictionary.factors, points), terms, inputs)[0].std(axis=0) / inputs.std(axis=0)
    for index in np.flatnonzero(own < _FOLLOWS * 10):
        raise DataError(
            f"The input {names[axes.inputs[index]]} never moved on its own, but only as a function of the states.",
            "Add random changes to it while logging.",
        )
    return terms if own.min() < _MOSTLY_FEEDBACK else []


def _tells_size(points: Array, errors: Array, modelled: Array, usable: Array) -> Array:
    """Pick the one further state, if any, that clearly shows where the errors are large."""
    errors, others = np.hypot(errors, _NOTICED), np.flatnonzero(usable & ~modelled)
    found = np.zeros(len(modelled), bool)
    if len(others):
        known = grow_tree(points[:, modelled], errors)[1]
        gains = np.array(
            [grow_tree(points[:, modelled | (np.arange(len(found)) == each)], errors)[1] for each in others]
        )
        found[others[gains.argmax()]] = gains.max() > _TELLS_SIZE + 1.5 * known
    return found


def _is_linear(dictionary: Dictionary, term: Term) -> bool:
    return len(term) < 2 and all(dictionary.factors[index, 1] == POWER and dictionary.first[index] for index in term)


def _fit(
    dictionary: Dictionary, terms: list[Term], points: Array, targets: Array, weights: Array
) -> tuple[TermModel, Array]:
    """Fit by weighted least squares, and predict each tenth of the log by a fit to the others."""
    features = term_values(tuple(terms), factor_values(dictionary.factors, points))
    distinct = np.abs(np.diag(np.linalg.qr(features, mode="r"))) > 1e-6 * np.linalg.norm(features, axis=0)
    terms, features = [term for term, kept in zip(terms, distinct, strict=True) if kept], features[:, distinct]
    whiten = solve_triangular(np.linalg.qr(features, mode="r"), np.eye(len(terms))).T
    white, folds = features @ whiten.T, _folds(len(points))
    weighed, ridge = white * weights[:, None] ** 2, 1e-9 * weights.min() ** 2 * np.eye(len(terms))
    gram, moment, residuals = weighed.T @ white + ridge, weighed.T @ targets, np.empty_like(targets)
    for part in (folds == fold for fold in range(_FOLDS)):
        others = np.linalg.solve(gram - weighed[part].T @ white[part], moment - weighed[part].T @ targets[part])
        residuals[part] = targets[part] - white[part] @ others
    used = sorted({factor for term in terms for factor in term})
    renamed = tuple(tuple(used.index(factor) for factor in term) for term in terms)
    coefficients, persistence = whiten.T @ np.linalg.solve(gram, moment), np.ones(targets.shape[1])
    model = TermModel(dictionary.factors[used], renamed, coefficients, persistence, np.tril(whiten), len(points))
    return model, residuals


def _trusted(axes: Coordinates, dictionary: Dictionary, terms: list[Term], points: Array, input_reach: float) -> Array:
    curved = [dictionary.signals[index] for term in terms if not _is_linear(dictionary, term) for index in term]
    reach = np.where(np.isin(range(points.shape[1]), curved), *_REACH)
    reach[axes.n :] = input_reach
    box = (points.max(axis=0) + points.min(axis=0)) / 2 + np.outer([-0.5, 0.5], reach * np.ptp(points, axis=0))
    for signal in np.flatnonzero(axes.periodic):
        in_powers = (dictionary.factors[dictionary.signals == signal, 1] == POWER).any()
        whole = goes_round(points[:, signal]) and not in_powers
        box[:, signal] = (-1.0, 1.0) if whole else np.clip(box[:, signal], -0.99, 0.99)
    return box
