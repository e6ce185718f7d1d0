"""The channel that is estimated from a report, against the simulator's truth, and what that gains."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import brentq

import mxl_agents
from helpers import QUEUE_ID, make, rayleigh
from mxl_agents.baselines import estimation
from mxl_agents.baselines.tracking import ChannelTracker
from mxl_agents.baselines.wiener import wiener_bank
from mxl_agents.learned.agents import LearnedAgent
from mxl_agents.learned.policy_files import load_policy, shipped_path
from mxl_gym import InputError, seat_of
from mxl_gym.control import from_spectrum

ROUGH = [
    {"feedback": "rate"},
    {"feedback": "gradient", "gradient_noise": 0.5, "feedback_delay_frames": 2, "target_swing": 0.3},
    {"estimation_error": 0.3, "update_probability": 0.5},
]


def rate_nats(gram, covariance):
    return np.linalg.slogdet(np.eye(gram.shape[-1]) + gram @ covariance)[1].sum()


def inferences(frames=60, **settings):
    """For each report under random play: what is inferred, the truth of its frame, and the present target."""
    env = make(**settings)
    seat, rng, infos = seat_of(env), np.random.default_rng(0), []
    feedback = seat.decode(env.reset(seed=3)[0][None])
    sent = estimation.nothing_sent(seat, feedback)
    for _ in range(frames):
        observation, _, _, _, info = env.step(rng.uniform(-0.4, 0.4, seat.action_size))
        infos.append(info)
        feedback = seat.decode(observation[None])
        inferred = estimation.estimate(seat, feedback, sent)
        if feedback.fresh[0]:
            yield inferred, infos[-1 - seat.feedback_delay_frames], info["target_nats"]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"feedback_delay_frames": 3, "target_swing": 0.3, "update_probability": 0.7},
        {"utility": "log", "tx_antennas": 3, "rx_antennas": 2},
    ],
)
def test_the_gradient_of_a_missed_target_gives_the_channel(settings):
    sightings = 0
    for inferred, truth, _ in inferences(feedback="gradient", **settings):
        assert inferred.seen[0] == (truth["rate_nats"] < truth["target_nats"] or "utility" in settings)
        if inferred.seen[0]:
            gram = truth["effective_channel"].conj().mT @ truth["effective_channel"]
            found = from_spectrum(inferred.gains, inferred.vectors)[0]
            np.testing.assert_allclose(found, gram, atol=2e-3 * np.abs(gram).max())
            sightings += 1
    assert sightings > 10


def test_a_queues_gradient_gives_the_channel_in_every_frame_even_a_silent_one():
    env = gym.make(QUEUE_ID, feedback="gradient")
    seat = seat_of(env)
    tracker = ChannelTracker(seat, wiener_bank(seat, 0.9))
    track = tracker.start(seat.decode(env.reset(seed=3)[0][None]))
    for level in (-1.0, 0.5, -0.5, -1.0):
        observation, *_, info = env.step(np.r_[level, np.zeros(32)])
        found = tracker.forecast(seat.decode(observation[None]), track).reported
        gram = info["effective_channel"].conj().mT @ info["effective_channel"]
        np.testing.assert_allclose(
            from_spectrum(found.gains, found.vectors)[0], gram, atol=2e-3 * np.abs(gram).max()
        )


@pytest.mark.parametrize("settings", ROUGH)
def test_every_estimate_gives_the_true_rate_and_its_need_meets_the_target(settings):
    for inferred, truth, target_nats in inferences(**settings):
        gram, played = from_spectrum(inferred.gains, inferred.vectors)[0], truth["covariance"]
        assert rate_nats(gram, played) == pytest.approx(truth["rate_nats"], rel=1e-4)
        needed = played * np.exp(inferred.need[0]) * truth["nominal_power_w"] / truth["power_w"]
        assert rate_nats(gram, needed) == pytest.approx(target_nats, rel=1e-4)


@pytest.mark.parametrize("typical_sinr", [1e-4, 1.0, 1e5])
@pytest.mark.parametrize("log_scale", [-5.0, -0.3, 0.0, 2.0, 5.0])
def test_the_scale_that_gives_a_rate_is_found_at_any_sinr(typical_sinr, log_scale):
    sinrs = typical_sinr * np.abs(rayleigh(1, 16)) ** 4
    rate = np.log1p(np.exp(log_scale) * sinrs).sum()
    exact = brentq(lambda x: np.log1p(np.exp(x) * sinrs).sum() - rate, -9, 9)
    assert estimation.log_scale_for(sinrs.reshape(1, 8, 2), np.array([rate]))[0] == pytest.approx(
        exact, abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "plain", "lead"),
    [
        ("gradient-only", "mxl-adaptive", 0.015),
        ("noisy", "mxl-adaptive", 0.0),
        ("heavy-tailed", "mxl-adaptive", 0.0),
        ("estimated", "mxl-adaptive", 0.0),
        ("rate-only", "foschini-miljanic", 0.0),
    ],
)
def test_the_forecast_leads_on_any_feedback_and_learned_leads_the_forecast(scenario, plain, lead):
    env = make(scenario=scenario)
    learned, forecast, rival = (
        mxl_agents.evaluate(mxl_agents.make(name, env), env, range(40), best_fixed=False)
        for name in ("learned", "forecast-water-filling", plain)
    )
    assert sum(mxl_agents.difference(forecast, rival)) < -lead
    assert sum(mxl_agents.difference(learned, forecast)) < 0


@pytest.mark.parametrize("feedback", ["rate", "gradient"])
@pytest.mark.parametrize(
    "settings",
    [
        {"trace": np.concatenate([9 * rayleigh(5, 3, 1, 2), np.zeros((5, 3, 1, 2)), rayleigh(5, 3, 1, 2)])},
        {"tolerance_factor": 1e-4, "episode_frames": 15},
        {"tx_antennas": 5, "subcarriers": 1, "target_nats": 4, "episode_frames": 15, "utility": "linear"},
    ],
)
@pytest.mark.filterwarnings("ignore::mxl_gym.InputWarning", "error::RuntimeWarning")
def test_learned_infers_through_silence_and_dead_channels(feedback, settings):
    env = make(feedback=feedback, **settings)
    assert np.isfinite(mxl_agents.evaluate(mxl_agents.make("learned", env), env, [0], best_fixed=False).loss)


def test_weights_that_need_the_channel_refuse_less():
    with pytest.raises(InputError, match="needs feedback='channel'"):
        LearnedAgent(seat_of(make(feedback="gradient")), load_policy(shipped_path("learned")).arrays)
