import numpy as np
import pytest
from matplotlib.figure import Figure

import safe_shield as ss
from safe_shield.reports.html_report import write_report
from safe_shield.reports.plots import draw_sets, shadow
from tests.support import DI, Plant, box, shield_of


@pytest.mark.parametrize("n", [3, 6])
def test_the_shadow_of_a_box(n):
    limits = box(*range(1, n + 1))
    outline = shadow(limits.F / limits.g[:, None], (0, 2))
    np.testing.assert_allclose([outline.min(axis=0), outline.max(axis=0)], [[-1, -3], [1, 3]], rtol=0.05)


def test_the_drawn_set_is_the_certified_one():
    panel = Figure().subplots()
    draw_sets(panel, shield_of(DI), (0, 1))
    outline = next(patch for patch in panel.patches if patch.get_label() == "certified set").get_xy()
    certified = shield_of(DI).certified_set
    np.testing.assert_allclose((outline @ certified.F.T - certified.g).max(axis=1), 0, atol=1e-9)
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("position", "velocity")


@pytest.mark.slow
@pytest.mark.parametrize(("n", "history"), [(1, 0), (1, 1), (5, 0)])
def test_reports_for_any_number_of_states(tmp_path, n, history):
    data = Plant(0.5 * np.eye(n), 0.3 * np.eye(n)[:, :2], 0.01).log(1500, episode=10)
    safe_set = ss.Polytope.box([-np.inf] * n, [1] * n)
    shield = ss.learn_shield(data, safe_set, box(*[1] * min(n, 2)), history=history)
    write_report(tmp_path / "report.html", "title", "verdict", "good", [], shield, data)
    assert (tmp_path / "report.html").read_text().count("<img") == 3
