"""The examples and the wheel, used as a newcomer would."""

import os
import re
import runpy
import subprocess
import sys
import zipfile
from pathlib import Path

import joblib
import pytest

from helpers import ROOT

TESTED_ELSEWHERE = (
    "own_task.py",
    "own_network.py",
    "own_measure.py",
    "own_traffic.py",
    "own_state.py",
    "plain_ppo.py",
    "lagrangian_ppo.py",
    "discrete_dqn.py",
)
EXAMPLES = [path for path in sorted((ROOT / "examples").glob("*.py")) if path.name not in TESTED_ELSEWHERE]


@pytest.mark.slow
def test_a_users_own_network_passes_mxl(capsys):
    runpy.run_path(str(ROOT / "examples/own_network.py"))
    lead, half_width = re.search(r"(?m)^mine +\S+ ± \S+ +(\S+) ± (\S+)", capsys.readouterr().out).groups()
    assert float(lead) + float(half_width) < 0


@pytest.fixture
def example(monkeypatch, capsys):
    """Runs one, and gives the numbers in each agent's row of its table."""

    def run(name, *arguments):
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        rows = re.findall(r"(?m)^(\S+) +(\d.* ± .*)", capsys.readouterr().out)
        return {agent: list(map(float, re.findall(r"\d+\.\d+", cells))) for agent, cells in rows}

    return run


@pytest.mark.slow
def test_plain_ppo_comes_within_two_percent_of_mxl(example):
    rows = example("plain_ppo.py", "100000")
    assert rows["ppo"][0] < 1.02 * rows["mxl-warm"][0]


@pytest.mark.slow
def test_lagrangian_ppo_holds_a_limit_that_mxl_breaks_and_wastes_no_power(example):
    rows = example("lagrangian_ppo.py", "250000")
    assert 0.01 < rows["lagrangian"][-2] <= 0.02 < rows["mxl-warm"][-2]


@pytest.mark.slow
def test_dqn_beats_a_constant_power(example):
    rows = example("discrete_dqn.py", "6000")
    assert rows["dqn"][0] < rows["uniform"][0]


@pytest.mark.usefixtures("registries")
def test_the_battery_lasts_longer_at_less_power(example):
    rows = example("own_state.py")
    assert rows["uniform"][0] > 2 * rows["full-power"][0]


@pytest.mark.slow
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_the_examples_run(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        sys,
        "argv",
        [
            path.name,
            *{"own_training.py": ["1000"], "shared_ppo.py": ["1000"], "paper_figure.py": ["3"]}.get(
                path.name, []
            ),
        ],
    )
    with joblib.parallel_config(n_jobs=1):
        runpy.run_path(str(path), run_name="__main__")
    assert re.search(r"scores? \d\.\d", capsys.readouterr().out) or Path("picture.png").exists()


@pytest.mark.slow
def test_the_wheel_runs_with_no_torch_and_no_writable_cache(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    site = tmp_path / "site"
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    contents = set(site.rglob("*"))
    assert {site / "mxl_gym/py.typed", site / "mxl_agents/py.typed"} < contents
    code = (
        "import sys; sys.modules['torch'] = sys.modules['stable_baselines3'] = None;"
        "import mxl_agents.cli as cli; print(cli.__file__);"
        "print(cli.main('compare --episodes 2 --no-best-fixed'.split()), cli.main(['train']))"
    )
    variables = {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": os.path.join(os.devnull, "cache")}
    done = subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=tmp_path,
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    assert done.stdout.startswith(str(site))
    assert done.stdout.endswith("0 2\n"), done.stderr
    assert "learned" in done.stdout
    assert "compiling" in done.stderr
    assert 'pip install "stable-baselines3>=' in done.stderr
    assert set(site.rglob("*")) == contents
