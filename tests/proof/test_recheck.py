from dataclasses import replace

import daqp
import pytest

import safe_shield as ss
from safe_shield.core import geometry
from safe_shield.design.polytope import multipliers
from safe_shield.proof.polytope.recheck import verify
from tests.support import DI, INTEGRATOR, box, shield_of

FORGERIES = {
    "gain": lambda c: replace(c, K=1.01 * c.K),
    "larger core": lambda c: replace(c, core=c.core / 1.01),
    "negative P": lambda c: replace(c, P=-c.P),
    "NaN": lambda c: replace(c, P=c.P * float("nan")),
    "lower risk": lambda c: replace(c, request=replace(c.request, risk=1e-9)),
    "faster contraction": lambda c: replace(c, request=replace(c.request, contraction=0.99)),
    "smaller safe set": lambda c: replace(c, request=replace(c.request, safe_set=box(0.99, 1))),
    "smaller action set": lambda c: replace(c, request=replace(c.request, action_set=box(0.99))),
    "more noise": lambda c: replace(c, uncertainty=c.uncertainty.widened(1.05, "a test")),
    "other plant": lambda c: replace(c, fit=replace(c.fit, c=c.fit.c + 1e-3)),
    "fewer samples": lambda c: replace(c, fit=replace(c.fit, samples=200)),
    "larger grown set": lambda c: replace(c, grown=replace(c.grown, F=c.grown.F / 1.01)),
    "lost facet": lambda c: replace(c, grown=replace(c.grown, F=c.grown.F[:-8])),
    "idle vertices": lambda c: replace(c, grown=replace(c.grown, inputs=0 * c.grown.inputs)),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_forgeries_fail_the_recheck(name):
    forged = FORGERIES[name](shield_of(DI).certificate)
    for use in (verify, ss.Shield):
        with pytest.raises(ss.ShieldError, match="does not hold"):
            use(forged)


def test_the_recheck_needs_no_solver(monkeypatch):
    shield = shield_of(DI)
    for module, name in ((daqp, "solve"), (geometry, "linprog"), (multipliers, "linprog")):
        monkeypatch.setattr(module, name, None)
    assert shield.verify()


def test_a_lying_solver_yields_no_shield(monkeypatch):
    monkeypatch.setattr("safe_shield.design.polytope.contractive_set.is_implied", lambda *_: True)
    with pytest.raises(ss.ShieldError, match="does not hold"):
        ss.learn_shield(INTEGRATOR.log(500), box(1, 1), box(1))
