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

TESTED_ELSEWHERE = ("own_task.py", "own_network.py", "own_measure.py", "own_traffic.py")
EXAMPLES = [path for path in sorted((ROOT / "examples").glob("*.py")) if path.name not in TESTED_ELSEWHERE]


@pytest.mark.slow
def test_a_users_own_network_passes_mxl(capsys):
    runpy.run_path(str(ROOT / "examples/own_network.py"))
    lead, half_width = re.search(r"(?m)^mine +\S+ ± \S+ +(\S+) ± (\S+)", capsys.readouterr().out).groups()
    assert float(lead) + float(half_width) < 0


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
