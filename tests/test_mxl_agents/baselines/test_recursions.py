"""Each classical agent against its own rule, written out slowly."""

import numpy as np
import pytest

import literal
import mxl_agents
from helpers import make, play, rayleigh
from mxl_gym.control import project_euclidean

TRACE = 5 * rayleigh(40, 3, 2, 2)
PROBLEM = {"max_power_w": 4.0, "target_nats": 12.0, "tolerance": 0.3}
IDENTITIES = np.tile(np.eye(2), (3, 1, 1))


def episode(name, trace=TRACE, **settings):
    env = make(trace=trace, **PROBLEM | settings)
    played = play(env, agent=mxl_agents.make(name, env))
    return played, env.unwrapped.decode(played["observation"][1:]).fresh


def gradient(channel, covariance):
    return np.eye(2) - 0.3 * (literal.rate(channel, covariance) < 12.0) * literal.rate_gradient(
        channel, covariance
    )


@pytest.mark.parametrize("name", ["mxl", "mxl-warm"])
def test_mxl_counts_and_sums_fresh_reports_only(name):
    played, fresh = episode(f"{name}:eta=0.5,exponent=0.5", update_probability=0.5)
    nominal_w, total, updates = played["nominal_power_w"][0], 0 * IDENTITIES, 0
    prior = np.log(nominal_w / (6 * (4.0 - nominal_w))) * np.eye(2) * (name == "mxl-warm")
    for channel, covariance, heard in zip(TRACE, played["covariance"], fresh, strict=True):
        expected = literal.exponential_map(0.5 / max(updates, 1) ** 0.5 * total + prior, 4.0)
        np.testing.assert_allclose(covariance, expected, atol=1e-5)
        total, updates = total - heard * gradient(channel, expected), updates + heard
    assert 10 < updates < 30


@pytest.mark.parametrize("clip", [np.inf, 0.8])
def test_gradient_descent_steps_on_fresh_reports_only_and_clips_them(clip):
    played, fresh = episode(f"gradient-descent:step=0.4,exponent=0.3,clip={clip}", update_probability=0.5)
    share_w, updates, norms = played["nominal_power_w"][0] / 6, 0, []
    expected = share_w * IDENTITIES
    for channel, covariance, heard in zip(TRACE, played["covariance"], fresh, strict=True):
        np.testing.assert_allclose(covariance, expected, atol=1e-4)
        if heard:
            slope, updates = gradient(channel, expected), updates + 1
            norms.append(np.sqrt(np.mean(np.linalg.eigvalsh(slope) ** 2)))
            step_w = 0.4 / updates**0.3 * share_w * min(1, clip / norms[-1])
            expected = project_euclidean(expected - step_w * slope, 4.0)
    assert min(norms) < 0.8 < max(norms)


@pytest.mark.parametrize(
    "name",
    [
        "mxl-adaptive",
        "water-filling:smoothing=0.5",
        "foschini-miljanic:step=0.5",
        "mxl-bandit:perturbation=0",
    ],
)
def test_no_agent_learns_from_a_report_twice(name):
    played, fresh = episode(name, update_probability=0.4)
    moved = np.abs(np.diff(played["covariance"], axis=0)).max(axis=(1, 2, 3)) > 1e-5
    assert not moved[~fresh[:-1]].any()
    assert moved[fresh[:-1]].mean() > 0.8


@pytest.mark.parametrize("margin", [-0.1, 0.0, 0.15])
def test_water_filling_aims_at_its_margin(margin):
    played, _ = episode(f"water-filling:margin={margin}", TRACE[:1], episode_frames=3, tolerance=9.0)
    assert played["rate_nats"][-1] == pytest.approx(12.0 * (1 + margin), rel=1e-4)


@pytest.mark.parametrize("smoothing", [0.0, 0.8])
def test_water_filling_averages_the_past_by_its_smoothing(smoothing):
    """On one mode, the power that meets the target follows from the mean of log(1 + nominal power x gain)."""
    trace = 5 + rayleigh(20, 1, 1, 1)
    played, _ = episode(
        f"water-filling:margin=0,smoothing={smoothing}", trace, target_nats=2.0, tolerance=9.0
    )
    nominal_w, mean = played["nominal_power_w"][0], 0.0
    for n, (gain, power_w) in enumerate(zip(np.abs(trace.ravel()) ** 2, played["power_w"][1:], strict=False)):
        mean += max(1 - smoothing, 1 / (n + 1)) * (np.log1p(nominal_w * gain) - mean)
        assert power_w == pytest.approx(nominal_w * np.expm1(2.0) / np.expm1(mean), rel=1e-4)


def test_foschini_miljanic_scales_the_power_by_the_sinrs_shortfall_to_the_power_of_its_step():
    trace = 5 + rayleigh(20, 1, 1, 1)
    played, _ = episode("foschini-miljanic:margin=0,step=0.6", trace, target_nats=2.0)
    shortfall = np.expm1(2.0) / (np.abs(trace.ravel()) ** 2 * played["power_w"])
    assert played["power_w"][1:] == pytest.approx((played["power_w"] * shortfall**0.6)[:-1], rel=1e-4)


def test_the_fixed_agents_play_the_nominal_and_the_maximum_power():
    uniform, full = episode("uniform")[0], episode("full-power")[0]
    assert uniform["power_w"] == pytest.approx(uniform["nominal_power_w"], rel=1e-5)
    assert full["power_w"] == pytest.approx(4.0, rel=1e-5)


def test_a_late_report_is_matched_with_the_power_of_its_own_frame():
    trace = np.abs(TRACE[:, :1, :1, :1]) + 5 + 0j
    played, _ = episode("foschini-miljanic:step=1,margin=0", trace, feedback_delay_frames=2, target_nats=2.0)
    needed_w = np.expm1(2.0) / np.abs(trace.ravel()) ** 2
    assert played["power_w"][3:] == pytest.approx(needed_w[:-3], rel=1e-4)
