"""A real rig: margins from the first half of the cascaded-tanks log, held against its second half."""

import argparse
from typing import Any

import pandas as pd

import safe_shield as ss
from benchmarks.common import publish, quiet_shield
from safe_shield.supervision.audit import audit

_LIMITS = ss.Polytope.box([0, 0], [10, 10]), ss.Polytope.box([0], [2.4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", help="Tank2.mat, from the repository ESMS-Group-Public/FoKL-GP on GitHub")
    data = ss.load_transitions(parser.parse_args().log, states="y", actions="u")
    rows: list[dict[str, Any]] = []
    for noise, risk in ((ss.Empirical(), 0.01), (ss.Empirical(), 0.005), (ss.Gaussian(), 1e-6)):
        shield = quiet_shield(data[:3750], *_LIMITS, risk=risk, noise=noise)
        findings = " ".join(finding.kind for finding in shield.certificate.findings)
        row = {"noise": type(noise).__name__, "risk": risk, "share": shield.certificate.share, "findings": findings}
        rows.append(row | audit(shield, data[3750:]).figures())
    publish(pd.DataFrame(rows), "tanks")


if __name__ == "__main__":
    main()
