"""One table has one world, and what a user's agent or subclass does is not silently replaced."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import mxl_agents
import mxl_gym
from helpers import ID, QUEUE_ID, TEAM_ID, Constant, make, rayleigh
from mxl_agents.evaluation.lineup import differing_settings
from mxl_agents.tasks.single import Capture
from mxl_gym import InputError, Scenario, build_world

pytestmark = pytest.mark.filterwarnings("error::mxl_gym.InputWarning")
SHORT = {"episode_frames": 4}
# What each setting needs beside it, where it is not simply a number that may be changed.
OTHER_VALUES = {
    "utility": "log",
    "projection": "euclidean",
    "feedback": "rate",
    "gradient_noise_tails": "heavy",
    "background": "mxl",
    "traffic": "bursty",
    "arrivals": [1.0] * 200,
    "profile": "tdl-b",
    "tap_delays_s": [0, 2e-7],
    "tap_powers_db": [0, -1],
    "correlation": "high",
    "path_loss": "umi",
    "line_of_sight": True,
    "calibration": "equilibrium",
    "admission": False,
    "headroom_db": (1, 30),
    "positions_m": [[100, 0]] * 4,
    "channel_model": Capture(),
    "band_subcarriers": 99,
    "cells": 7,
    "delay_spread_s": 1e-6,
}


def compare(agents, env):
    return mxl_agents.compare(agents, env, range(2), tune=False, best_fixed=False)


@pytest.mark.parametrize("name", Scenario.model_fields)
def test_every_setting_is_compared(name):
    world, other = build_world(), build_world()
    usual = getattr(world.settings, name)
    value = OTHER_VALUES.get(name, 2 * usual + 1 if isinstance(usual, int | float) else 1.0)
    other.settings = world.settings.model_copy(update={name: value})  # without the checks between settings
    if name in (
        "connections",
        "episode_frames",
        "subcarrier_cap_w",
        "max_power_w",
        "target_nats",
        "rx_antennas",
        "tx_antennas",
    ):
        other = build_world(**{name: value})
    if name.startswith("tap_"):
        other = build_world(**{key: OTHER_VALUES[key] for key in ("tap_delays_s", "tap_powers_db")})
    assert name in differing_settings(world, other)


def test_two_spellings_of_one_world_are_equal_and_two_traces_are_not():
    spelled = {
        "speed_kmh": (2, 2, 30, 130),
        "load": 0.6,
        "traffic": "poisson",
        "tx_antennas": [2] * 4,
        "cells": 19,
    }
    usual, same = (build_world(task="queue", channel_model=Capture(), **own) for own in ({}, spelled))
    assert differing_settings(usual, same) == []
    h = 5 * rayleigh(4, 8, 2, 2)
    assert (
        differing_settings(build_world(trace=h), build_world(trace=h.T, axes="tx,rx,subcarrier,time")) == []
    )
    assert "trace" in differing_settings(build_world(trace=h), build_world(trace=h[::-1]))


def test_an_agent_from_another_world_is_refused_and_another_projection_gets_a_line(tmp_path):
    for name, value in {"speed_kmh": 0, "others": "uniform", "feedback": "rate", "episode_frames": 3}.items():
        brought = "uniform", make(**SHORT | {name: value})
        with pytest.raises(InputError, match=f"mine: its environment has (another )?{name}"):
            compare({"mine": brought}, make(**SHORT))
        with pytest.raises(InputError, match=f"run 1: its environment has (another )?{name}"):
            mxl_agents.evaluate(mxl_agents.Runs(["full-power", brought]), make(**SHORT), [0])
    compare({"mine": ("uniform", make(projection="euclidean", **SHORT))}, make(**SHORT)).save(tmp_path)
    assert "mine played with projection='euclidean'." in str(mxl_agents.Comparison.load(tmp_path))
    with pytest.raises(InputError, match="the queue task, not the single task"):
        compare({"mine": ("uniform", gym.make(QUEUE_ID, **SHORT))}, make(**SHORT))


@pytest.mark.parametrize(
    ("block_w", "settings", "cause"),
    [
        (9 * np.eye(2), {}, "max_power_w"),
        (np.diag([0.2, -0.1]), {}, "semidefinite"),
        ([[0.2, 0.1], [0, 0.2]], {}, "Hermitian"),
        (0.1 * np.eye(2), {"scenario": "masked"}, "subcarrier_cap_w"),
    ],
)
def test_an_infeasible_covariance_is_refused(block_w, settings, cause):
    class Fixed(mxl_agents.Agent):
        def covariances(self, feedback, memory):
            return np.tile(block_w, (len(feedback.frames), 8, 1, 1))

    with pytest.raises(InputError, match=f"Fixed: .*{cause}"):
        compare([Fixed], make(**SHORT, **settings))


@pytest.mark.parametrize("face", [mxl_gym.PowerControlEnv, mxl_gym.PowerControlVectorEnv])
def test_a_subclasss_own_step_is_played_and_the_loss_is_the_simulators(face):
    class Silent(face):
        def step(self, action):
            return super().step(action * 0 - 1)

    class Greedy(face):
        def step(self, action):
            observation, _, *ends, info = super().step(action)
            return observation, info["rate_nats"], *ends, info

    patched = face(**SHORT)
    patched.step = lambda action: face.step(patched, action * 0 - 1)
    for env in (Silent(**SHORT), patched):
        assert not mxl_agents.evaluate(Constant(), env, [0], best_fixed=False).power_w.any()
        with pytest.raises(InputError, match="the baselines would bypass it"):
            compare([Constant()], env)
        assert not compare({"mine": (Constant(), env)}, make(**SHORT)).results["mine"].power_w.any()
    own, plain = (
        mxl_agents.evaluate(Constant(), kind(**SHORT), [0], best_fixed=False) for kind in (Greedy, face)
    )
    assert own.loss == plain.loss


@pytest.mark.parametrize(
    "wrap",
    [
        gym.wrappers.NormalizeReward,
        gym.wrappers.RecordEpisodeStatistics,
        gym.wrappers.ClipAction,
        lambda env: gym.wrappers.FrameStackObservation(env, 2),
        lambda _: VecNormalize(mxl_agents.make_vec_env(2, **SHORT), norm_obs=False),
    ],
)
def test_behind_a_common_wrapper_the_zero_action_is_uniform_power(wrap):
    class Zero:
        def predict(self, observation):
            return np.zeros(33, np.float32)

    results = compare([Zero(), "uniform"], wrap(make(**SHORT))).results
    assert results["Zero"].score == pytest.approx(results["uniform"].score, rel=1e-5)


class Twice(gym.Wrapper):
    def step(self, action):
        return [super().step(action), super().step(action)][1]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: gym.wrappers.TransformAction(env, lambda action: action - 1, None),
        lambda env: gym.wrappers.RecordEpisodeStatistics(Twice(env)),
        lambda env: gym.wrappers.MaxAndSkipObservation(env, 2),
        lambda _: gym.wrappers.vector.RescaleAction(
            gym.make_vec(ID, 2, **SHORT), np.float32(0), np.float32(1)
        ),
    ],
)
def test_a_wrapper_of_actions_comes_with_its_agent(wrap):
    with pytest.raises(InputError, match=r"would bypass it.*\(agent, env\)"):
        compare(["uniform"], wrap(make(**SHORT)))
    assert "mine played with " in str(compare({"mine": (Constant(), wrap(make(**SHORT)))}, make(**SHORT)))


def test_episodes_of_other_lengths_are_not_ranked_but_a_stored_table_of_them_opens(tmp_path):
    class Brief(gym.Wrapper):
        def step(self, action):
            observation, reward, _, _, info = super().step(action)
            return observation, reward, False, True, info

    with pytest.raises(InputError, match="mine: the paired episodes differ in length"):
        compare({"mine": (Constant(), Brief(make(**SHORT)))}, make(**SHORT))
    found = compare({"mine": Constant()}, make(**SHORT))
    found.results["mine"] = mxl_agents.evaluate(Constant(), Brief(make(**SHORT)), range(2))
    found.save(tmp_path)
    row = mxl_agents.Comparison.load(tmp_path).to_pandas().set_index("agent").loc["mine"]
    assert (row.score, np.isnan(row.difference)) == (found.results["mine"].score.mean(), True)


class Remembering(torch.nn.Module):
    last = 0.0

    def forward(self, observations):
        change, self.last = observations - self.last, observations
        return change[:, :33]


def test_a_module_may_draw_random_numbers():
    class Noisy(torch.nn.Module):
        def forward(self, observations):
            return torch.rand(len(observations), 33)

    assert compare([Noisy()], make(**SHORT)).results["Noisy"].power_w.all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: compare({"net": torch.nn.LSTM(104, 33)}, make()), "recurrent.*predict"),
        (lambda: compare({"net": Remembering()}, make()), "recurrent.*predict"),
        (lambda: compare({"net": torch.nn.AdaptiveMaxPool1d(33, True)}, make()), "a tensor of actions"),
        (lambda: mxl_agents.compare(["uniform"], make(), [1_000_003]), "baselines are tuned on"),
        (lambda: compare([mxl_agents.make("uniform", make())], make(scenario="masked")), "subcarrier_caps_w"),
        (
            lambda: compare(
                [mxl_agents.make("opportunistic", gym.make(QUEUE_ID))], gym.make(QUEUE_ID, **SHORT)
            ),
            "episode_frames=200",
        ),
        (lambda: make(others=torch.nn.Linear(104, 33)).reset(), "predict"),
        (lambda: compare([lambda observation: np.zeros(33)], make()), "object with predict"),
        (lambda: compare([Constant()], DummyVecEnv([make])), "pass one from gym.make"),
        (lambda: compare([Constant()], gym.make(TEAM_ID, **SHORT)), "TeamAgent"),
    ],
)
def test_a_refusal_says_what_to_pass(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_annotations_that_only_a_type_checker_can_read_do_no_harm():
    class Annotated(Constant):
        def predict(self, observation: "Missing") -> "Missing":  # noqa: F821
            return super().predict(observation)

    if hasattr(Annotated.predict, "__annotate__"):  # from Python 3.14, which evaluates them on demand
        exec(
            "def predict(self, observation: Missing): return Constant.predict(self, observation)",
            space := globals().copy(),
        )
        Annotated.predict = space["predict"]
    assert compare([Annotated], make(**SHORT)).results["Annotated"].power_w.all()


def test_a_wrapper_that_picks_its_own_windows_of_a_trace_is_refused():
    class Reseeding(gym.Wrapper):
        def reset(self, seed=None, options=None):
            return super().reset(seed=7)

    env = make(trace=5 * rayleigh(50, 8, 2, 2), episode_span=(0.25, 1), **SHORT)
    with pytest.raises(InputError, match="other windows"):
        compare([(Constant(), Reseeding(env))], env)
