"""The efficiency task against CVXPY and the literal formulas."""

import itertools
from pathlib import Path

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from scipy.special import lambertw

import literal
import mxl_agents
from helpers import assert_feasible, make, play, rayleigh
from mxl_gym import InputError, seat_of
from mxl_gym.control import efficient_powers, most_efficient

ID = "MXLPowerControlEfficiency-v0"


def frames_of(name, env, **parameters):
    """Each frame's covariance and whitened channel, as the agent `name` plays seed 3."""
    agent, seat = mxl_agents.make(name, env, **parameters), seat_of(env)
    observation, ended, frames = env.reset(seed=3)[0], False, []
    while not ended:
        observation, _, _, ended, info = env.step(agent.predict(observation)[0])
        frames.append((info["covariance"], info["effective_channel"]))
        assert_feasible(info["covariance"], seat.max_power_w, seat.caps_w)
    return frames


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")
@pytest.mark.parametrize(
    ("rx_antennas", "circuit_w", "max_power_w", "caps_w"),
    [(2, 0.1, 10.0, None), (1, 2.0, 10.0, None), (2, 3.0, 0.2, None), (2, 1.0, 10.0, [0.05, 2.0, 0.0])],
)
def test_the_oracle_is_cvxpys_maximum(rx_antennas, circuit_w, max_power_w, caps_w):
    """e is the maximum of R / (Pc + P) exactly if that of R - e (Pc + P) is 0."""
    channel = 2 * rayleigh(3, rx_antennas, 2)
    best = most_efficient(channel.conj().mT @ channel, circuit_w, max_power_w, caps_w)
    assert_feasible(best.covariance, max_power_w, caps_w)
    efficiency = literal.rate(channel, best.covariance) / (
        circuit_w + np.einsum("kii->", best.covariance).real
    )
    assert best.loss == pytest.approx(-efficiency, rel=1e-10)

    blocks, power, limits = literal.feasible_variables(3, 2, max_power_w, caps_w)
    rate = sum(
        literal.log_det(np.eye(rx_antennas) + h @ q @ h.conj().T)
        for h, q in zip(channel, blocks, strict=True)
    )
    assert cp.Problem(cp.Maximize(rate - efficiency * (circuit_w + power)), limits).solve(
        cp.CLARABEL
    ) == pytest.approx(0, abs=2e-5)


def test_one_mode_has_the_closed_form_at_every_scale():
    gains = np.geomspace(1e-3, 1e12, 16)
    expected_w = (np.exp(1 + lambertw((0.1 * gains - 1) / np.e).real) - 1) / gains
    powers_w = efficient_powers(np.append(gains, 0.0)[:, None, None], 0.1, 1e6)[:, 0, 0]
    np.testing.assert_allclose(powers_w, [*expected_w, 0.0], rtol=1e-5)


def test_the_reward_and_the_score_are_the_efficiency():
    env = gym.make(ID, circuit_power_w=0.3, episode_frames=5, subcarrier_spacing_hz=30e3)
    env.reset(seed=1)
    _, reward, _, _, info = env.step(np.zeros(env.action_space.shape))
    assert reward == pytest.approx(
        literal.rate(info["effective_channel"], info["covariance"]) / (0.3 + info["power_w"])
    )

    agent = mxl_agents.make("mxl-efficiency", env)
    played, result = play(env, 1, agent=agent), mxl_agents.evaluate(agent, env, [1])
    bits_per_s = played["rate_nats"] / np.log(2) * 30e3
    assert result.score[0] == pytest.approx((bits_per_s / (0.3 + played["power_w"])).mean() / 1e6)
    channels = played["effective_channel"]
    best = most_efficient(channels.conj().mT @ channels, 0.3, seat_of(env).max_power_w)
    assert (best.loss <= played["loss"]).all()
    assert result.to_pandas()["share_of_oracle"][0] == pytest.approx(played["loss"].mean() / best.loss.mean())


def test_the_observed_gradient_is_that_of_the_loss():
    env = gym.make(ID, circuit_power_w=0.3)
    env.reset(seed=1)
    observation, _, _, _, info = env.step(np.zeros(env.action_space.shape))
    channel, covariance = info["effective_channel"], info["covariance"]
    root = rayleigh(*covariance.shape)
    direction = 1e-7 * (root + root.conj().mT)
    above, below = (
        -literal.rate(channel, q) / (0.3 + np.einsum("kii->", q).real)
        for q in (covariance + direction, covariance - direction)
    )
    gradient = seat_of(env).decode(observation[None]).gradient[0]
    assert np.vdot(gradient, direction).real == pytest.approx((above - below) / 2, rel=1e-3)


@pytest.mark.parametrize("delay", [0, 2])
def test_mxl_efficiency_is_the_literal_recursion(delay):
    env = gym.make(ID, circuit_power_w=0.2, episode_frames=9, feedback_delay_frames=delay)
    frames = frames_of("mxl-efficiency", env, eta=0.4, exponent=0.3, discount=0.1, opening=0.5)
    limit_w, (count, m, _) = seat_of(env).max_power_w, frames[0][0].shape
    first = (0.2 + limit_w) * 0.1 / (limit_w * 0.3)  # tr X at half the circuit power
    prior, total = np.log(first / (1 - first) / (count * m)) * np.eye(m), np.zeros((count, m, m))
    for frame, (played, _) in enumerate(frames):
        if (updates := frame - delay) > 0:
            q, channel = frames[updates - 1]
            a = literal.rate_gradient(channel, q)
            gradient = a + (np.einsum("kij,kji->", a, q).real - literal.rate(channel, q)) * np.eye(m) / 0.2
            total = 0.9 * total + gradient / np.sqrt((np.linalg.eigvalsh(gradient) ** 2).mean())
        x = literal.exponential_map(0.4 * total / max(updates, 1) ** 0.3 + prior, 1.0)
        expected = 0.2 * limit_w * x / (0.2 + limit_w * (1 - np.einsum("kii->", x).real))
        np.testing.assert_allclose(played, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize("scenario", ["mobile", "masked"])
def test_dinkelbach_without_a_trend_is_the_last_frames_oracle(scenario):
    env = gym.make(ID, scenario=scenario, circuit_power_w=5.0, episode_frames=5)
    frames, seat = frames_of("dinkelbach", env, trend=0, opening=0.01), seat_of(env)
    assert np.einsum("kii->", frames[0][0]).real == pytest.approx(0.05, rel=1e-4)
    for (_, channel), (played, _) in itertools.pairwise(frames):
        expected = most_efficient(channel.conj().mT @ channel, 5.0, seat.max_power_w, seat.caps_w).covariance
        np.testing.assert_allclose(played, expected, atol=1e-3 * np.abs(expected).max())


def test_what_cannot_play_is_refused():
    for name in mxl_agents.EFFICIENCY_AGENTS:
        with pytest.raises(InputError, match="efficiency"):
            mxl_agents.make(name, make())
    for wrong in (0, -1, np.nan):
        with pytest.raises(InputError, match="circuit_power_w"):
            gym.make(ID, circuit_power_w=wrong)
    with pytest.raises(InputError, match="circuit_power_w"):
        make(circuit_power_w=0.1)


def test_a_file_with_the_circuit_power_is_refused_elsewhere_with_the_cause(cli):
    Path("own.toml").write_text("format_version = 2\ncircuit_power_w = 0.25")
    for scenario in ("own.toml", {"circuit_power_w": 0.25}):
        assert seat_of(gym.make(ID, scenario=scenario)).task_settings.circuit_power_w == 0.25
        with pytest.raises(InputError, match="is for the efficiency task"):
            make(scenario=scenario)
    assert "circuit_power_w is a task's setting" in cli("scenario", "own.toml")[2]


@pytest.mark.usefixtures("brief_training")
def test_a_sweeps_table_is_in_mbit_per_joule(cli):
    code, out, _ = cli(
        "sweep", "--task", "efficiency", "--seeds", 0, "--steps", 1, "--episodes", 2, "--jobs", 1
    )
    assert (code, "Mbit/J" in out, "gap closed" in out) == (0, True, False)
