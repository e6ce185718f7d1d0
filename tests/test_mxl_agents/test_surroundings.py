"""Clusters, encodings, matplotlib settings and Windows."""

import io
import os
import shutil
import subprocess
import sys
from concurrent.futures import BrokenExecutor
from functools import partial

import dask
import joblib
import matplotlib
import pytest
from distributed import Client, LocalCluster

import mxl_agents
from helpers import ROOT, make
from mxl_agents.evaluation.leaderboard import trace_case
from mxl_agents.results.canvas import labels
from mxl_agents.support import parallel

LOCAL = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}


@pytest.fixture(scope="module")
def found():
    agents = {"\N{GREEK SMALL LETTER BETA}": "uniform"}
    return mxl_agents.compare(agents, make(episode_frames=4), range(3), tune=False, record=True)


@pytest.mark.slow
def test_a_lone_dask_thread_gets_the_jobs_and_its_death_ends_the_wait():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, **LOCAL) as cluster,
    ):
        with parallel.workers(cluster.scheduler_address, None) as run:
            assert dict(run([os.getpid])) == {0: cluster.workers[0].pid}
        with (
            Client(cluster),
            joblib.parallel_config("dask"),
            pytest.raises(BrokenExecutor, match="worker died"),
        ):
            parallel.results_of([partial(os._exit, 1)], lambda: None)


def test_a_cluster_without_workers_ends_the_wait(cli, monkeypatch):
    monkeypatch.setattr(parallel, "_PATIENCE_S", 0.1)
    with LocalCluster(n_workers=0, **LOCAL) as cluster:
        words = ["--vary", "speed_kmh=1,9", "--agents", "uniform", "--scheduler", cluster.scheduler_address]
        code, _, errors = cli("compare", *words)
    assert (code, "no worker" in errors) == (2, True)


@pytest.mark.parametrize("config", [{"n_jobs": 1}, {"backend": "threading"}, {"backend": "sequential"}])
def test_joblibs_configuration_holds(config):
    with joblib.parallel_config(**config):
        assert parallel.results_of([os.getpid] * 3, lambda: None) == [os.getpid()] * 3


@pytest.mark.parametrize(("jobs", "processes"), [(1, 1), (3, 3), (4, 4), (7, 7), (8, 4), (9, 5), (100, 4)])
def test_a_few_equal_jobs_share_four_cores(jobs, processes, monkeypatch):
    monkeypatch.setattr(parallel, "cpu_count", lambda: 4)
    assert parallel.processes_for(jobs) == processes


@pytest.mark.parametrize("encoding", ["cp1252", "ascii", "cp932", "koi8-r"])
def test_everything_prints_in_any_encoding(encoding, found, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), encoding))
    env = make(render_mode="ansi")
    env.reset(seed=0)
    env.step(env.action_space.sample())
    print(found, *found.results.values(), env.render(), flush=True)
    header, rule, *rows = written.getvalue().decode(encoding).splitlines()[3:7]
    assert "?" not in "".join(rows)
    assert len(header) == len(rule) == len(rows[0]) == len(rows[1])


@pytest.mark.slow
def test_figures_ignore_the_users_matplotlib_settings(found, tmp_path):
    def pictures(folder):
        found.save(folder)
        found.plot(folder / "rate.png", "rate")
        env = make(render_mode="rgb_array")
        env.reset(seed=0)
        return [
            (folder / name).read_bytes() for name in ("comparison.png", "rate.png")
        ], env.render().tobytes()

    odd = {"text.usetex": True, "font.size": 40, "savefig.bbox": "tight", "figure.autolayout": True}
    odd |= {"axes.facecolor": "black", "savefig.transparent": True, "text.parse_math": False}
    with matplotlib.rc_context(odd):
        theirs = pictures(tmp_path / "theirs")
        found.plot().savefig(tmp_path / "own.png")
        assert matplotlib.rcParams["font.size"] == 40
    assert theirs == pictures(tmp_path / "ours")


@pytest.mark.parametrize(
    "names",
    [
        [f"{kind}{'x' * 60}" for kind in "abc"],
        [f"{'x' * 60}{kind}{'x' * 60}" for kind in "abc"],
        [f"{first}{'x' * 60}{second}{'x' * 60}" for first in "ab" for second in "ab"],
    ],
)
def test_long_names_stay_short_and_distinct(names):
    assert len(set(labels(names))) == len(names)
    assert max(map(len, labels(names))) < 50


def test_a_file_with_the_longest_name_is_written(found, tmp_path):
    assert found.to_latex(path := tmp_path / ("x" * 250 + ".tex")) == path.read_text()


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_windows_gets_its_own_paths():
    words = ["make", "--dry-run", "--always-make", "OS=Windows_NT", "demo", "test"]
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHON", "MAKEFLAGS")}
    commands = subprocess.run(words, cwd=ROOT, env=environment, capture_output=True, text=True).stdout
    programs = {line.split()[0] for line in commands.splitlines() if not line.startswith("make")}
    assert programs == {"python", *(f'".venv/Scripts/{name}"' for name in ("pip", "python", "pytest"))}
    assert trace_case(r"C:\data\h.mat key=H").settings == {"trace": r"C:\data\h.mat", "key": "H"}
