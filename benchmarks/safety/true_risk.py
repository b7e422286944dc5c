"""Does the promise hold on the true plant? The worst one-step risk over many data sets, beside a plug-in estimate."""

import argparse
import itertools
from typing import Any

import numpy as np
import pandas as pd

import safe_shield as ss
from benchmarks.common import SMALL_PLANTS, in_parallel, make, publish, quiet_shield
from benchmarks.judge import true_risk

RISK = 1e-6


def plug_in(data: ss.Transitions) -> tuple[ss.LinearModel, ss.Gaussian]:
    """Return the least-squares model and covariance, to be taken as the truth."""
    regressors, n = np.column_stack([data.states, data.actions, np.ones(len(data))]), data.states.shape[1]
    theta = np.linalg.lstsq(regressors, data.next_states)[0].T
    covariance = np.cov(data.next_states - regressors @ theta.T, rowvar=False, ddof=regressors.shape[1])
    return ss.LinearModel(theta[:, :n], theta[:, n:-1], theta[:, -1]), ss.Gaussian(covariance)


def measure(case: tuple[str, int, int]) -> dict[str, Any]:
    """Learn both shields from one data set, and judge them."""
    plant, samples, seed = case
    env, truth = make(plant)
    data = ss.collect(env, samples, seed=seed)
    row: dict[str, Any] = {"plant": plant, "samples": samples}
    for name, (source, noise) in {"shield": (data, ss.Gaussian()), "plug_in": plug_in(data)}.items():
        budget = {"max_facets": 0} if name == "plug_in" else {}
        try:
            shield = quiet_shield(
                source, truth.safe_set, env.action_space, method="polytope", risk=RISK, noise=noise, **budget
            )
        except (ss.DataError, ss.InfeasibleError):
            row |= dict.fromkeys((f"{name}_risk", f"{name}_share"), np.nan)
            continue
        model = truth.model
        row[f"{name}_risk"] = true_risk(shield, model.A, model.B, model.offset, np.diag(truth.noise_std))
        row[f"{name}_share"] = shield.certificate.share
        kinds = {finding.kind for finding in shield.certificate.findings} - {"beyond-the-log"}
        row["warned"] = row.get("warned") or bool(kinds)
    return row


def summarise(rows: pd.DataFrame) -> pd.Series:
    """Reduce the data sets of one plant and size to one line."""
    line = {"data_sets": len(rows), "refused": rows.shield_risk.isna().sum(), "warned": rows.warned.eq(True).sum()}
    for name in ("shield", "plug_in"):
        risks = rows[f"{name}_risk"]
        line |= {f"{name}_broken": (risks > RISK).sum(), f"{name}_worst": risks.max()}
    return pd.Series(line | {"shield_share": rows.shield_share.median()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=50)
    cases = list(itertools.product(SMALL_PLANTS, (200, 500, 2000), range(parser.parse_args().data_sets)))
    publish(
        in_parallel(measure, cases).groupby(["plant", "samples"], sort=False).apply(summarise).reset_index(),
        "true_risk",
    )


if __name__ == "__main__":
    main()
