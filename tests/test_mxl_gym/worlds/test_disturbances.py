"""What the paper describes but does not simulate."""

import numpy as np
import pytest
from scipy.stats import kurtosis

import literal
from helpers import make, play, raw_links


def reports(**settings):
    env = make(**settings)
    truth = play(env, spread=0.2)
    return env.unwrapped.decode(truth["observation"][1:]), truth


@pytest.mark.parametrize("tails", ["gaussian", "heavy"])
def test_gradient_noise_has_zero_mean_and_the_given_norm(tails):
    alone = {"connections": 1, "feedback": "gradient", "episode_frames": 3000}
    noise = (
        reports(**alone, gradient_noise=0.5, gradient_noise_tails=tails)[0].gradient
        - reports(**alone)[0].gradient
    )
    norms = np.abs(np.linalg.eigvalsh(noise)).max(axis=(1, 2))
    assert np.sqrt(np.mean(norms**2)) == pytest.approx(0.5, rel=0.05)
    assert np.abs(noise.mean(axis=0)).max() < 0.015
    assert (kurtosis(noise[..., 0, 0].real.ravel()) > 1) == (tails == "heavy")


def test_under_estimation_error_the_gradient_comes_from_the_estimate():
    feedback, truth = reports(estimation_error=0.3, utility="linear")
    gram = truth["effective_channel"].conj().mT @ truth["effective_channel"]
    assert np.mean(
        np.einsum("tkii->t", feedback.gram).real / np.einsum("tkii->t", gram).real
    ) == pytest.approx(1.09, abs=0.03)
    implied = np.linalg.solve(np.eye(2) + feedback.gram @ truth["covariance"], feedback.gram)
    np.testing.assert_allclose(feedback.gradient, np.eye(2) - truth["tolerance"][0] * implied, atol=1e-3)


def test_delayed_reports_are_those_of_earlier_frames():
    late, prompt = (reports(connections=1, feedback_delay_frames=delay)[0] for delay in (3, 0))
    assert late.fresh.tolist() == [False] * 3 + [True] * 197
    assert not late.gradient[:3].any()
    for name in ("rate_nats", "gradient", "gram"):
        assert np.array_equal(getattr(late, name)[3:], getattr(prompt, name)[:-3])


def test_a_lost_report_leaves_the_last_one_standing():
    feedback, _ = reports(update_probability=0.3, episode_frames=2000)
    lost = np.flatnonzero(~feedback.fresh[1:]) + 1
    assert feedback.fresh.mean() == pytest.approx(0.3, abs=0.04)
    assert np.array_equal(feedback.gram[lost], feedback.gram[lost - 1])


def test_the_jammer_follows_the_last_frames_power():
    links, covariances, infos = raw_links(make(connections=1, jammer_to_noise_db=10.0), 0, 3)
    squares = np.einsum("kii->k", covariances[1, 0]).real ** 2
    expected = literal.rate(links[2, 0, 0], covariances[2, 0], noise=1 + 10 * squares / squares.mean())
    assert infos[2]["rate_nats"] == pytest.approx(expected)


def test_others_come_and_go_for_their_share_of_the_time():
    covariances = raw_links(make(mean_off_frames=5, mean_on_frames=15, episode_frames=2000), 0, 2000)[1]
    assert covariances.any(axis=(2, 3, 4)).mean(axis=0) == pytest.approx([1.0, 0.75, 0.75, 0.75], abs=0.08)


def test_targets_jump_within_the_swing_and_are_reported():
    feedback, truth = reports(target_swing=0.3, target_hold_frames=10, episode_frames=2000)
    ratio = truth["target_nats"] / truth["target_nats"][0]
    assert (ratio.min(), ratio.max()) == pytest.approx((0.7, 1.3), abs=0.02)
    assert np.mean(np.diff(ratio) != 0) == pytest.approx(0.1, abs=0.02)
    np.testing.assert_allclose(feedback.target_nats, truth["target_nats"], rtol=1e-6)
