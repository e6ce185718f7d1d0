"""The agents whose decision is one compiled call, against their own way through `act`."""

import copy
import sys

import gymnasium as gym
import numpy as np
import pytest

import mxl_agents
from helpers import ID, QUEUE_ID, make
from mxl_agents.baselines.forecast_filling import ForecastWaterFilling
from mxl_agents.baselines.margins import filled_w
from mxl_gym import InputError, seat_of
from mxl_gym.compiled.jit import Kernel

AGENTS = [
    ("learned", ID, {}),
    ("learned", ID, {"scenario": "noisy", "feedback_delay_frames": 2}),
    ("learned-team", ID, {"feedback": "prices"}),
    ("learned-queue", QUEUE_ID, {"scenario": "masked", "feedback_delay_frames": 2}),
    ("forecast-water-filling", ID, {"scenario": "masked", "feedback_delay_frames": 2}),
    ("forecast-water-filling", ID, {"scenario": "noisy"}),
    ("opportunistic:margin=0.1", QUEUE_ID, {"feedback_delay_frames": 1}),
]


def midway(name, env_id, settings):
    env = gym.make(env_id, **settings)
    agent, observation = mxl_agents.make(name, env), env.reset(seed=0)[0]
    for _ in range(4):
        observation = env.step(agent.predict(observation)[0])[0]
    return agent, observation


@pytest.mark.parametrize(("name", "env_id", "settings"), AGENTS)
def test_a_decision_is_one_compiled_call_and_a_few_of_numpy(name, env_id, settings):
    (agent, observation), kernels, of_numpy = midway(name, env_id, settings), [], []

    def note(frame, event, function):
        if event == "call" and frame.f_code is Kernel.entry_for.__code__:
            kernels.append(frame.f_locals["self"])
        elif event == "c_call" and "numpy" in f"{function.__module__} {type(function.__self__)}":
            of_numpy.append(function)

    sys.setprofile(note)
    try:
        agent.predict(observation)
    finally:
        sys.setprofile(None)
    assert len(kernels) == 1
    assert 0 < len(of_numpy) < 20


@pytest.mark.parametrize(("name", "env_id", "settings"), AGENTS)
def test_it_is_that_of_act_while_episodes_begin_at_different_times(name, env_id, settings):
    envs = gym.make_vec(env_id, 3, **settings)
    agent, observations, memory = mxl_agents.make(name, envs), envs.reset(seed=0)[0], {}
    for frame in range(14):
        if frame in (5, 9):
            observations = envs.reset(options={"reset_mask": np.arange(3) == frame % 3})[0]
        feedback = agent.seat.decode(observations)
        memory = agent.recall(feedback, memory)
        expected = agent.act(feedback, memory)
        for _ in range(1 if frame in (0, 5, 9) else 2):  # a repeated question changes nothing
            np.testing.assert_allclose(agent.predict(observations)[0], expected, atol=1e-6)
        observations = envs.step(expected)[0]


def test_a_state_that_is_passed_in_is_the_one_that_counts():
    agent, observation = midway(*AGENTS[0])
    state = copy.deepcopy(agent._memory)
    expected = agent.predict(observation)[0]
    other = mxl_agents.make("learned", make())
    assert not np.allclose(other.predict(observation)[0], expected, atol=1e-3)
    np.testing.assert_array_equal(other.predict(observation, state)[0], expected)


def test_weights_that_are_replaced_count_from_the_next_decision():
    agent, observation = midway(*AGENTS[0])
    before = copy.deepcopy(agent).predict(observation)[0]
    agent.weights = {name: 0.5 * weight for name, weight in agent.weights.items()}
    assert not np.allclose(agent.predict(observation)[0], before, atol=1e-3)


@pytest.mark.parametrize("spoil", [lambda x: x * np.nan, lambda x: x - 3, lambda x: x[:-1]])
def test_a_bad_observation_is_refused_and_leaves_the_memory_as_it_was(spoil):
    agent, observation = midway(*AGENTS[0])
    expected = copy.deepcopy(agent).predict(observation)[0]
    with pytest.raises(InputError, match="observation"):
        agent.predict(spoil(observation))
    np.testing.assert_array_equal(agent.predict(observation)[0], expected)


def test_the_methods_of_a_subclass_are_not_passed_over():
    class Halved(ForecastWaterFilling):
        def covariances(self, feedback, memory):
            return super().covariances(feedback, memory) / 2

    env = make()
    observation, powers_w = env.reset(seed=0)[0], []
    for kind in (ForecastWaterFilling, Halved):
        env.reset(seed=0)
        powers_w.append(env.step(kind(seat_of(env)).predict(observation)[0])[-1]["power_w"])
    assert powers_w[1] == pytest.approx(powers_w[0] / 2)


@pytest.mark.parametrize(
    ("caps", "shares"), [([0.05, 0, 9], [0.05, 0, 0.95]), ([0.1, 0.2, 0.3], [0.1, 0.2, 0.3])]
)
def test_until_a_report_arrives_the_nominal_power_is_spread_as_far_as_the_mask_allows(caps, shares):
    gains, unknown, ones = np.zeros((1, 3, 2)), np.zeros(1, bool), np.ones(1)
    powers_w = filled_w(gains, unknown, (ones, ones), 1e-4 * ones, 2.0, 1e-4 * np.array(caps))
    np.testing.assert_allclose(powers_w[0], 1e-4 * np.outer(shares, [0.5, 0.5]), atol=1e-15)
