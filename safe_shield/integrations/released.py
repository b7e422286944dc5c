"""Lets a released pickle or env spec import a module that has since moved."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "safe_shield."
# Each module of release 0.1 that held something which could be stored, and where its contents are now.
_MOVED = {
    "design.certificate": ["proof.certificate"],
    "design.diagnostics": ["models.diagnostics"],
    "design.frame": ["models.scaling"],
    "design.growth": ["proof.certificate"],
    "design.regression": ["models.regression"],
    "design.request": ["models.request"],
    "design.sources": ["models.sources"],
    "design.support": ["models.data_region"],
    "design.uncertainty": ["models.uncertainty"],
    "integrations.collect": ["wrappers.collect"],
    "integrations.observation": ["wrappers.observation"],
    "integrations.sb3": ["wrappers.sb3"],
    "integrations.vector": ["wrappers.vector"],
    "integrations.wrapper": ["wrappers.single"],
    "runtime.alarm": ["supervision.alarm"],
    "runtime.learn": ["learning.learn"],
    "runtime.loop": ["supervision.loop"],
    "runtime.refit": ["learning.refit", "learning.memory"],
    "runtime.report": ["supervision.report"],
    "runtime.supervisor": ["supervision.released"],
}
# The same for the next release. A stored engine is rebuilt, so its kernel's functions need only be found.
_MOVED |= {
    **{f"models.{name}": [f"models.plan.{name}"] for name in ("filters", "measured_errors", "memory_model", "signals")},
    **{f"models.nonlinear.{name}": [f"models.plan.{name}"] for name in ("coordinates", "error_map", "terms")},
    **{f"models.{name}": [f"models.polytope.{name}"] for name in ("data_region", "regression", "uncertainty")},
    **{f"proof.{name}": [f"proof.plan.{name}"] for name in ("closed_loop", "nonlinear_certificate", "tube")},
    "models.nonlinear": [],
    "proof.certificate": ["proof.polytope.certificate"],
    "proof.plan_certificate": ["proof.plan.linear_certificate"],
    "proof.plan_end": ["proof.plan.terminal_set"],
    "runtime.fences": ["runtime.plan.fences"],
    "runtime.nonlinear": [],
    "runtime.nonlinear._kernel": ["runtime.plan.numpy_kernel"],
    "runtime.nonlinear.engine": ["runtime.plan.nonlinear"],
    "runtime.nonlinear.tables": ["runtime.plan.tables"],
    "runtime.plan._kernel": ["runtime.plan.numpy_kernel"],
    "runtime.plan_guard": ["runtime.plan.guard"],
}
# And for release 0.2.
_MOVED |= {
    **{
        f"supervision.{name}": ["supervision.released"]
        for name in ("readings", "supervisor", "task.gauge", "task.supervisor")
    },
    "models.critic.tracking": ["core.rates"],
    "supervision.task.price": ["supervision.price"],
}
_RENAMED = {
    "Frame": "Scaling",
    "NonlinearTables": "PlanTables",
    "PlanCertificate": "LinearCertificate",
    "PlanEnd": "TerminalSet",
    "Support": "DataRegion",
}


class _MovedModules:
    """An import finder and loader for the names in `_MOVED`."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        moved = name.startswith(_PACKAGE) and name[len(_PACKAGE) :] in _MOVED
        return ModuleSpec(name, loader, is_package=True) if moved else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _MOVED[module.__name__[len(_PACKAGE) :]]:
            contents = vars(import_module(_PACKAGE + home))
            vars(module).update({name: value for name, value in contents.items() if not name.startswith("__")})
            vars(module).update({old: contents[new] for old, new in _RENAMED.items() if new in contents})


def serve_moved_modules() -> None:
    """Install the finder. It comes last, so it only answers where no real module does."""
    sys.meta_path.append(_MovedModules())
