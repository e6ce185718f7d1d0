"""Any number of cores gives the same results, and a user's code stays on the user's thread."""

import signal
import threading
import time
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import threadpoolctl
from joblib import parallel_config

import mxl_agents
from helpers import ID, QUEUE_ID, SUM_RATE_ID, TEAM_ID, TRACE_ID, blas_threads, make, rayleigh
from mxl_agents.baselines.simple import Uniform
from mxl_agents.catalogue import parse_agent
from mxl_agents.evaluation import loop, measuring, tuning
from mxl_agents.support.parallel import in_threads, thread_count
from mxl_gym import InputError, Utility, seat_of

SHORT = {"episode_frames": 8}
SMALL = SHORT | {"connections": 3, "subcarriers": 2}
PATIENCE_S = 20


@pytest.fixture
def playing_threads(monkeypatch):
    """Those that have played a batch, which now has three episodes at most."""
    threads = set()

    def play(*arguments):
        threads.add(threading.current_thread())
        return loop.play(*arguments)

    monkeypatch.setattr(loop, "_MOST_ROWS", 3)
    for module in (measuring, tuning):
        monkeypatch.setattr(module, "play", play)
    return threads


def exactly(found):
    return found.to_pandas().to_csv(float_format=float.hex)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "settings", "agents"),
    [
        (ID, SHORT | {"scenario": "noisy"}, ["learned", "mxl-bandit", "random"]),
        (ID, SHORT | {"others": "water-filling"}, ["mxl-adaptive", "ppo"]),
        (TRACE_ID, SHORT | {"trace": rayleigh(90, 4, 2, 2)}, ["water-filling"]),
        (TEAM_ID, SMALL, ["learned-team", "forecast-pricing"]),
        (QUEUE_ID, SHORT, ["opportunistic"]),
        (SUM_RATE_ID, SMALL, ["wmmse:starts=2", "greedy"]),
    ],
)
def test_a_comparison_is_the_same_on_any_number_of_cores(env_id, settings, agents, playing_threads):
    def table(cores):
        with parallel_config(n_jobs=cores):
            return exactly(mxl_agents.compare(agents, gym.make(env_id, **settings), range(7), tune=False))

    alone = table(1)
    assert playing_threads == {threading.current_thread()}
    assert table(3) == alone
    assert len(playing_threads) > 2


def test_tuning_is_the_same_on_any_number_of_cores(playing_threads):
    def tuned(cores):
        with parallel_config(n_jobs=cores):
            return mxl_agents.tune("foschini-miljanic", make(episode_frames=4, speed_kmh=6), episodes=2)

    assert tuned(1) == tuned(3)
    assert len(playing_threads) > 2


@pytest.mark.slow
def test_processes_tune_our_baselines_as_one_core_does(monkeypatch, registries):
    tuned_here, tune = [], tuning.tune
    monkeypatch.setattr(tuning, "tune", lambda name, *rest: tuned_here.append(name) or tune(name, *rest))
    mxl_agents.register("own", lambda seat, level=0: Uniform(seat), {"level": [0, 1]})
    agents = ["own", "mxl", "mxl-warm", "gradient-descent", "foschini-miljanic:step=0.5"]

    def parameters(cores):
        tuned_here.clear()
        with parallel_config(n_jobs=cores):
            env = make(episode_frames=50, connections=2, subcarriers=2)
            return mxl_agents.compare(agents, env, range(2), best_fixed=False).parameters

    alone = parameters(1)
    assert sorted(tuned_here) == ["gradient-descent", "mxl", "mxl-warm", "own"]
    assert parameters(2) == alone
    assert tuned_here == ["own"]


@pytest.mark.slow
def test_one_job_is_one_core(playing_threads, cli):
    words = [
        "compare",
        "--agents",
        "uniform",
        "--episode-frames",
        3,
        "--episodes",
        7,
        "--no-tune",
        "--jobs",
        1,
    ]
    with parallel_config(n_jobs=3):
        assert cli(*words)[0] == cli(*words, "--vary", "speed_kmh=1,9")[0] == 0
    assert playing_threads == {threading.current_thread()}


def test_a_users_code_is_called_from_the_users_thread(playing_threads, registries):
    callers = {}

    def noted(kind, value):
        callers.setdefault(kind, set()).add(threading.current_thread())
        return value

    class Own(Uniform):
        def covariances(self, feedback, memory):
            return noted("agent", super().covariances(feedback, memory))

    class Watched(gym.Wrapper):
        def step(self, action):
            return noted("wrapper", self.env.step(action))

    mxl_agents.register("own", lambda seat, level=0: Own(seat), {"level": [0, 1]})
    compare = partial(mxl_agents.compare, seeds=range(4), tune=False, best_fixed=False)
    utility = Utility(lambda rate: noted("utility", np.log1p(rate)), lambda rate: 1 / (1 + rate))
    with parallel_config(n_jobs=3):
        compare([Own, "own"], make(**SHORT))
        mxl_agents.tune("own", make(**SHORT), episodes=4)
        compare(["uniform"], make(others=lambda world, index: Own(seat_of(world, index)), **SHORT))
        compare(["uniform"], make(others="own", **SHORT))
        compare(["uniform"], make(utility=utility, **SHORT))
        compare(["uniform"], make(**SHORT), measures={"own": lambda frame: noted("measure", frame["loss"])})
        env = Watched(make(**SHORT))
        mxl_agents.evaluate(mxl_agents.make("uniform", env), env, range(4), best_fixed=False)
    assert callers == {
        kind: {threading.current_thread()} for kind in ("agent", "utility", "measure", "wrapper")
    }


@pytest.mark.slow
@pytest.mark.parametrize("settings", [SMALL, SMALL | {"csi": "last"}, {"scenario": "d2d", **SHORT}])
def test_agents_that_share_a_rule_get_what_each_gets_alone(settings):
    env = gym.make(SUM_RATE_ID, **settings)
    names = ["wmmse", "forecast-ascent", "fractional-programming", "wmmse:iterations=2", "wmmse:starts=3"]
    together = mxl_agents.compare(names, env, range(2), tune=False, best_fixed=False).results
    for name in names:
        kind, parameters = parse_agent(name)
        agent = mxl_agents.make(kind, env, **parameters)
        alone = mxl_agents.evaluate(agent, env, range(2), best_fixed=False)
        np.testing.assert_array_equal(together[name].loss, alone.loss, err_msg=name)


def fail():
    raise InputError("the cause")


def interrupt():
    time.sleep(0.05)  # until the caller waits
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize(("second", "error"), [(fail, InputError), (interrupt, KeyboardInterrupt)])
def test_an_error_or_an_interrupt_waits_for_no_other_job(second, error):
    released, ended = threading.Event(), []

    def long_job():
        released.wait(PATIENCE_S)
        ended.append(True)

    with parallel_config(n_jobs=2), pytest.raises(error):
        in_threads([long_job, second])
    assert not ended
    released.set()


def test_threads_follow_joblib_and_then_the_environment(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 6)
    for limit, expected in (("", 6), ("4", 4), ("2,1", 2), ("64", 6), ("0", 6), ("many", 6)):
        monkeypatch.setenv("OMP_NUM_THREADS", limit)
        assert thread_count() == expected
    with parallel_config(n_jobs=3):
        assert thread_count() == 3


def test_our_agents_hold_blas_to_one_thread_in_a_batch_and_a_users_do_not(monkeypatch):
    env, seen = gym.make_vec(ID, 32, **SHORT), []
    original = Uniform.covariances

    def covariances(self, feedback, memory):
        seen.append(blas_threads())
        return original(self, feedback, memory)

    monkeypatch.setattr(Uniform, "covariances", covariances)
    with threadpoolctl.threadpool_limits(2, "blas"):
        for kind in (Uniform, type("Own", (Uniform,), {})):
            kind(env.seat).predict(env.reset(seed=0)[0])
    assert seen == [1, 2]
