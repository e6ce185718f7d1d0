"""Sweeps, locally and on Dask."""

import csv
import json
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pandas
import psutil
import pytest

from mxl_agents import Comparison
from mxl_agents.training.folder import write_plan
from mxl_agents.training.plan import Plan
from mxl_agents.training.sweep import as_begun, run_job
from mxl_gym import build_world
from test_mxl_agents.training.test_runs import COMMAND, SMALL, wait_for

SWEEP = ["sweep", "--algorithms", "learned", "--steps", "600", *SMALL]


@pytest.fixture
def cluster(tmp_path):
    """A real scheduler and two workers, each in a folder of its own."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    dask, local = [sys.executable, "-m", "dask"], ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [*dask, "worker", address, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", *local]
    processes = []
    for index, command in enumerate([[*dask, "scheduler", "--host", address, *local], worker, worker]):
        (tmp_path / f"node{index}").mkdir()
        processes.append(subprocess.Popen(command, cwd=tmp_path / f"node{index}", stderr=subprocess.DEVNULL))
    yield address, processes[1:]
    for process in processes:
        process.kill()
        process.wait()


@pytest.mark.slow
def test_sweeps_survive_kills_and_agree_between_backends(cli, cluster):
    sweep = [*SWEEP, "--seeds", "0", "1", "2"]
    client = subprocess.Popen([*COMMAND, *sweep, "--jobs", "2", "--out", "local"])
    wait_for(lambda: list(Path("local").glob("learned-*")))
    for process in [*psutil.Process(client.pid).children(recursive=True), client]:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    client.wait()
    finished = {path: path.stat().st_mtime_ns for path in Path("local").glob("learned-*/results.json")}
    assert f"{len(finished)} jobs already finished" in cli(*sweep, "--jobs", 1, "--out", "local")[1]
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in finished.items())

    client = subprocess.Popen([*COMMAND, *sweep, "--scheduler", cluster[0], "--out", "dask"])
    wait_for(lambda: list(Path("dask").glob("learned-*")))
    cluster[1][0].kill()
    assert client.wait(240) == 0
    assert Path("dask/summary.csv").read_text() == Path("local/summary.csv").read_text()
    assert not list(Path().glob("node*/*"))
    together = pandas.read_csv("local/methods.csv").squeeze()
    assert together["score"] == pytest.approx(pandas.read_csv("local/summary.csv")["score"].mean())
    assert (
        cli("compare", "--agents", "local", "--no-tune", "--no-best-fixed", *SMALL, "--out", "again")[0] == 0
    )
    played = Comparison.load("again").results["local"]
    assert (together["score"], together["score_ci95"]) == pytest.approx(played.estimate)


@pytest.mark.slow
def test_a_failed_job_and_a_killed_worker_lose_no_other_job(tmp_path):
    (tmp_path / "hopeless.toml").write_text("target_nats = 900")
    arguments = [
        *SWEEP,
        "--scenarios",
        tmp_path / "hopeless.toml",
        "mobile",
        "--seeds",
        "0",
        "1",
        "--jobs",
        "2",
        "--out",
        tmp_path,
    ]
    client = subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.PIPE, text=True)

    def workers():
        processes = psutil.process_iter(["ppid", "cmdline"])
        return [
            p for p in processes if p.info["ppid"] == client.pid and "LokyProcess" in str(p.info["cmdline"])
        ]

    wait_for(workers)
    workers()[0].kill()
    assert "learned-hopeless-1 failed: the scenario is unreachable" in (said := client.communicate()[0])
    assert said.index("learned-hopeless-1 is left out") < said.index("2 to run")
    assert client.returncode == 1
    assert {path.parent.name for path in tmp_path.glob("*/policy.npz")} == {
        "learned-mobile-0",
        "learned-mobile-1",
    }


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--algorithms", "learned-team", "--scenarios", "mobile"], "needs feedback='prices'"),
        (["--task", "team", "--tx-antennas", "1,2,2,2,2,2,2"], "ppo: "),
        (["--target-nats", 900], "unreachable"),
        (["--device", "abacus"], "--device abacus"),
    ],
)
def test_a_sweep_that_cannot_train_is_refused_before_any_job(cli, arguments, cause):
    status, _, complaint = cli("sweep", "--out", "never", *arguments)
    assert (status, cause in complaint, Path("never").exists()) == (2, True, False)


def test_a_job_that_fails_returns_its_cause():
    plan = Plan.of("hopeless", build_world(target_nats=900))
    assert "unreachable" in run_job("job", dict(plan), "cpu").error


@pytest.mark.slow
def test_a_sweep_reports_a_runs_own_policy_and_nothing_overwrites_it(cli):
    run, common = Path("learned-mobile-0"), ["--steps", 1, *SMALL]
    sweep = ["sweep", "--algorithms", "learned", "--seeds", 0, "--out", ".", *common]
    assert cli("train", "--algorithm", "learned", "--out", run, *common)[0] == 0
    results = (run / "results.json").read_text()
    for command in (["compare", "--out", run], ["tune", "--out", run / "results.json"]):
        assert "holds a training run" in cli(*command)[2]
    assert (run / "results.json").read_text() == results

    document = json.loads(results)
    document["agents"] = dict(sorted(document["agents"].items(), reverse=True))  # rivals first
    (run / "results.json").write_text(json.dumps(document))
    stored = json.loads((run / "run.json").read_text())
    del stored["plan"]["settings"]["calibration"]  # as release 0.1 wrote it
    (run / "run.json").write_text(json.dumps(stored))
    assert cli(*sweep)[0] == 0
    (row,) = csv.DictReader(Path("summary.csv").read_text().splitlines())
    assert float(row["score"]) == document["agents"]["learned (this run)"]["score"]

    stored["plan"]["steps"] = 10**6  # trained on, and interrupted
    (run / "run.json").write_text(json.dumps(stored))
    assert "unfinished run" in cli(*sweep, "--steps", 10**6)[2]
    (run / "results.json").unlink()
    assert "no results yet" in cli(*sweep, "--steps", 10**6)[2]


def test_a_sweep_goes_on_with_the_recipe_that_it_began_with(tmp_path):
    plans = [
        Plan.of("mobile", build_world(), algorithm=name, seed=seed)
        for name in ("sac", "td3")
        for seed in (0, 1)
    ]
    earlier = plans[1].recipe_values | {"learning_rate": 0.125}
    write_plan(tmp_path / "sac-mobile-1", plans[1].replace(recipe_values=earlier, episodes=100))
    assert [plan.episodes for plan in as_begun(plans, tmp_path, keep_episodes=True)] == [100, 100, 200, 200]
    assert [plan.recipe.learning_rate == 0.125 for plan in as_begun(plans, tmp_path, False)] == [
        True,
        True,
        False,
        False,
    ]
