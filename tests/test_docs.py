"""The examples in the README and the docs run as written, except that training is cut short."""

import re
import runpy
import shlex
import sys

import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

import safe_shield as ss
from benchmarks.safety import paper_example
from safe_shield.cli.main import main
from tests.support import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|toml|sh|text)\n(.*?)^```", re.MULTILINE | re.DOTALL)
EXAMPLE = re.compile(r"^```python|^safe-shield ", re.MULTILINE)
# A learned shield begins with the agent's first violation.
TO_LEARN_FROM = 5


@pytest.fixture(autouse=True)
def short_training(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for kind in (OnPolicyAlgorithm, OffPolicyAlgorithm, MaskablePPO):

        def learn(self, total_timesteps, *arguments, original=kind.learn, **settings):
            if getattr(self, "n_steps", 0) > 256:
                self.n_steps = 256
                self._setup_model()
            return original(self, min(total_timesteps, 256), *arguments, **settings)

        monkeypatch.setattr(kind, "learn", learn)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, capsys):
    """A block of text is the output of the blocks before it, in which "..." stands for anything."""
    names, output = {}, ""
    for language, text in BLOCK.findall(page.read_text()):
        output += capsys.readouterr().out
        if language == "text":
            for line in text.splitlines():
                assert re.search(".*".join(map(re.escape, line.strip().split("..."))), output), (line, output)
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "toml":
            (tmp_path / text.split()[1]).write_text(text)
        for line in text.replace("\\\n", "").splitlines() if language == "sh" else ():
            if line.startswith("safe-shield "):
                assert main(shlex.split(line, comments=True)[1:]) == 0
    wrappers = [value for value in names.values() if hasattr(type(value), "risk_report")]
    for wrapper in wrappers:
        assert wrapper.risk_report().violations <= TO_LEARN_FROM * (wrapper.shield.certificate.grade == "tracked")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
@pytest.mark.parametrize(
    "script", [*sorted(ROOT.glob("agents/*.py")), *ROOT.glob("envs/*.py")], ids=lambda path: path.name
)
def test_scripts_run(script, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    violations = int(re.search(r" steps: (\d+) violation", capsys.readouterr().out)[1])
    assert violations <= TO_LEARN_FROM * ("limits=" in script.read_text())


@pytest.mark.slow
def test_the_paper_example(tmp_path, capsys):
    paper_example.main(tmp_path / "paper.png")
    output = capsys.readouterr().out
    assert all(
        figure in output for figure in ("0.3784", "0.16449", "0.43589", "0.013883", "in 100 of 100", "in 0 of 100")
    )
    assert float(re.search(r"on ([\d.]+)% of steps", output)[1]) == pytest.approx(38, abs=0.5)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert [
        link for link in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text()) if not (page.parent / link).exists()
    ] == []


def test_everything_public_has_an_example_and_is_in_the_reference():
    listed = re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    names = [*ss.__all__, "VecSafeShield", "ShieldCallback"]
    assert [name for name in names if name not in listed or ">>>" not in getattr(ss, name).__doc__] == []


def test_each_message_of_the_troubleshooting_page_exists():
    source = "".join(path.read_text() for path in (ROOT / "safe_shield").rglob("*.py"))
    source = re.sub(r'"\s*\n\s*f?"', "", source)
    messages = re.findall(r"^\| `(.*?)`", (ROOT / "docs" / "troubleshooting.md").read_text(), re.MULTILINE)
    assert len(messages) > 20
    assert [message for message in messages if message not in source] == []


def test_the_changelog_begins_with_this_version():
    assert re.findall(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[0] == ss.__version__
