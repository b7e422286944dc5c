import ast
import graphlib
import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.support import QUICK_BUILD, ROOT

# Each row imports only from the rows above it.
ROWS = [
    ["core"],
    ["data"],
    ["models"],
    ["proof"],
    ["paper", "plants"],
    ["design"],
    ["runtime"],
    ["learning"],
    ["supervision"],
    ["wrappers"],
    ["training", "reports", "integrations"],
    ["cli"],
]


def run(*command, **settings):
    return subprocess.run(
        [str(part) for part in command], check=True, stdout=subprocess.PIPE, text=True, **settings
    ).stdout


def test_importing_is_light(tmp_path):
    loaded = run(sys.executable, "-c", "import sys, safe_shield.cli.main; print(*sys.modules)", cwd=tmp_path).split()
    assert {"torch", "cvxpy", "matplotlib", "pandas", "stable_baselines3"}.isdisjoint(loaded)


def imported_by(package):
    source = "".join(path.read_text() for path in (ROOT / "safe_shield" / package).rglob("*.py"))
    return set(re.findall(r"(?:from|import) safe_shield\.(\w+)", source)) - {package}


def test_imports_point_one_way():
    packages = {path.parent.name for path in (ROOT / "safe_shield").glob("*/__init__.py")}
    assert packages == {name for row in ROWS for name in row}
    for index, row in enumerate(ROWS):
        for package in row:
            assert imported_by(package) <= {name for above in ROWS[:index] for name in above}, package


def test_what_the_promise_rests_on_imports_no_search():
    assert "design" not in imported_by("models") | imported_by("proof") | imported_by("runtime")


def modules_imported_by(path):
    """Return the files of the package that one imports, also for type checking alone."""
    nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
    names = {name for node in nodes for name in (node.module, *(f"{node.module}.{each.name}" for each in node.names))}
    return {file for name in names if (file := ROOT / f"{name.replace('.', '/')}.py").exists()}


def test_no_files_of_the_run_time_import_each_other():
    files = [
        path
        for package in ("runtime", "supervision", "wrappers")
        for path in (ROOT / "safe_shield" / package).rglob("*.py")
    ]
    assert (
        len(list(graphlib.TopologicalSorter({path: modules_imported_by(path) for path in files}).static_order())) > 50
    )


def test_the_ledger_knows_no_model_and_no_shield():
    reached = [ROOT / "safe_shield" / "supervision" / "ledger.py"]
    for path in reached:
        reached += modules_imported_by(path) - set(reached)
    assert {path.stem for path in reached if path.parent.name != "core"} == {"ledger", "constraints", "step", "codes"}


def test_no_folder_is_crowded():
    folders = [path.parent for top in ("safe_shield", "benchmarks", "tests") for path in (ROOT / top).rglob("*.py")]
    assert max(map(folders.count, folders)) <= 16


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git URL without a compiler"])
def test_an_install_runs_compare_outside_the_checkout(tmp_path, route):
    source, site, pip = tmp_path / "source", tmp_path / "site", (sys.executable, "-m", "pip", "-q")
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "runs", "*.so", "*.egg-info", "__pycache__")
    )
    if route == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source, env=os.environ | QUICK_BUILD)
        run(*pip, "install", "--no-deps", "--target", site, *tmp_path.glob("*.whl"))
    else:
        for command in (["init"], ["add", "."], ["-c", "user.name=test", "-c", "user.email=", "commit", "-m", "Test"]):
            run("git", *command, cwd=source)
        run(*pip, "install", "--no-deps", "--target", site, f"git+{source.as_uri()}", env=os.environ | {"CC": "false"})
        assert not list(site.rglob("*.so"))
    assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} == {"bin", "safe_shield"}
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in run(sys.executable, "-c", "import safe_shield; print(safe_shield.__file__)", **outside)
    assert "unshielded" in run(site / "bin" / "safe-shield", "compare", "--steps", "200", "--samples", "300", **outside)
    assert (tmp_path / "compare.png").is_file()
