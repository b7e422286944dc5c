import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

from safe_shield.runtime import compiled
from safe_shield.training import experiment
from tests import support

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def brief_evaluation(monkeypatch):
    """No test judges the return of its barely trained agent, so one episode will do."""
    monkeypatch.setattr(experiment, "_EVALUATION_EPISODES", 1)


@pytest.fixture(params=["compiled", "numpy"])
def any_kernel(request, monkeypatch):
    """Return a function that rebuilds a shield on the one kernel or the other."""
    if request.param == "compiled" and compiled.polytope is None:
        pytest.skip("the kernel was not compiled")

    def rebuild(shield):
        with monkeypatch.context() as patch:
            if request.param == "numpy":
                patch.setattr(compiled, "polytope", None)
                patch.setattr(compiled, "plan", None)
            return type(shield)(shield.certificate)

    return rebuild


@pytest.fixture(autouse=True, scope="session")
def shared_folder(tmp_path_factory):
    if "PYTEST_XDIST_WORKER" in os.environ:
        support.SHARED_FOLDER.append(tmp_path_factory.getbasetemp().parent)


@pytest.fixture(autouse=True)
def fresh_ledgers():
    for shield in support.CACHED_SHIELDS:
        shield.usage.refits_tried = shield.usage.steps = shield.usage.surprises = 0
