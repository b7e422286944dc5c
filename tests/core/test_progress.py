import io
import sys
import threading

import pytest

import safe_shield as ss
from safe_shield.cli.main import main
from safe_shield.core import progress
from safe_shield.learning import advice
from tests.support import Plant, box, quiet_shield

NOISY = Plant([[0.9]], [[0.3]], 0.5).log(300)


class Terminal(io.StringIO):
    drawn = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if "thinking" in text:
            self.drawn.set()
        return super().write(text)


def test_a_clock_shows_on_a_terminal_and_nowhere_else(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    with progress.working("thinking"):
        pass
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys, "stderr", Terminal())
    with progress.working("thinking"):
        assert Terminal.drawn.wait(30)


def test_the_cause_is_said_before_any_remedy_is_tried(tmp_path, monkeypatch, capsys):
    said = []
    monkeypatch.setattr(advice._Trial, "works", lambda *_, **__: said.append(capsys.readouterr().err))
    NOISY.save(tmp_path / "log.npz")
    assert main(["learn", str(tmp_path / "log.npz"), "--state-limits=-1:1", "--action-limits=-1:1"]) == 4
    assert said[0].startswith("No shield: ")
    assert said[0].removeprefix("No shield: ")[:30] in capsys.readouterr().err


@pytest.mark.slow
def test_the_search_for_remedies_ends_with_its_budget(monkeypatch):
    with pytest.raises(ss.InfeasibleError, match="would help"):
        quiet_shield(NOISY, box(1), box(1))
    monkeypatch.setattr(advice, "_WORK", 1)
    with pytest.raises(ss.InfeasibleError, match="Not every remedy was tried"):
        quiet_shield(NOISY, box(1), box(1))
