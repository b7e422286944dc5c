"""Default shields for envs from other projects, from their own observations, against an agent that pushes."""

import argparse
import time
import warnings
from typing import Any

import safe_shield as ss
from benchmarks.common import in_parallel, publish, quiet_shield
from benchmarks.outside import ENVS, HOPPER

_SAMPLES = 5000


def trial(case: tuple[str, int, int]) -> dict[str, Any]:
    name, steps, seed = case
    warnings.simplefilter("ignore")
    outside, refits = ENVS.get(name.removesuffix(", refitting"), HOPPER), name.endswith("refitting")
    data, start = ss.collect(env := outside.make(), _SAMPLES, seed=seed, state=outside.state), time.perf_counter()
    try:
        shield = quiet_shield(data, outside.safe_set, env.action_space)
    except ss.ShieldError as error:
        return {"env": name, "model": f"refused: {error}"[:130], "seconds": time.perf_counter() - start}
    row = {"env": name, "model": shield.certificate.summary()["plant"][:19], "seconds": time.perf_counter() - start}
    counts, shield = outside.push(shield, steps, seed, refit_every=5000 if refits else None)
    certificate = shield.certificate
    return row | {"grade": certificate.grade, "risk": certificate.risk, "share": certificate.share} | counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("envs", nargs="*", default=[*ENVS, "InvertedPendulum-v5, refitting", "Hopper-v5"])
    parser.add_argument("--steps", type=int, default=50_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    publish(in_parallel(trial, [(name, options.steps, options.seed) for name in options.envs]), "outside_envs")
