"""Each random source from its first frame, with its memory, its shape, and its independence of the others."""

import numpy as np
import pytest
from scipy import stats

import mxl_agents
import mxl_gym
from mxl_gym import build_world


def run(frames, episodes, seats=(0,), **settings):
    """For each seat, its decoded observations and its infos, with the axes (frame, episode)."""
    played = mxl_gym.Episodes(build_world(episode_frames=frames, **settings), seats)
    played.reset(range(episodes))
    actions = [np.zeros((episodes, seat.action_size)) for seat in played.seats]
    observations, truths = zip(*(played.step(actions) for _ in range(frames)), strict=True)
    return [
        (
            seat.decode([own[place] for own in observations]),
            {key: np.array([own.infos[place][key] for own in truths]) for key in truths[0].infos[0]},
        )
        for place, seat in enumerate(played.seats)
    ]


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


@pytest.mark.slow
def test_a_bursty_source_has_its_load_from_the_first_frame():
    ((_, truth),) = run(4, 4000, task="queue", traffic="bursty", load=0.5, burst_share=0.2, connections=1)
    packets = truth["arrived_nats"] / truth["target_nats"]
    assert packets.mean(axis=1) == pytest.approx([0.5] * 4, abs=0.07)
    assert (packets[0] > 0).mean() == pytest.approx(0.2 * (1 - np.exp(-2.5)), abs=0.025)


def test_stays_and_absences_have_their_mean_lengths():
    (_, first), (_, second) = run(300, 40, (1, 2), mean_on_frames=12, mean_off_frames=4)
    before, after = first["active"][:-1], first["active"][1:]
    assert (1 / np.mean(~after[before]), 1 / np.mean(after[~before])) == pytest.approx((12, 4), rel=0.1)
    assert abs(correlation(first["active"], second["active"])) < 0.07


def test_losses_jumps_and_new_targets_are_independent():
    settings = {"update_probability": 0.6, "target_swing": 0.5, "target_hold_frames": 2}
    (feedback, truth), (neighbour, _) = run(250, 20, (0, 1), **settings)
    ratios = truth["target_nats"] / truth["target_nats"][0]
    has_jumped = np.diff(ratios, axis=0) != 0
    assert stats.kstest(ratios[1:][has_jumped], stats.uniform(0.5, 1).cdf).pvalue > 0.01
    fresh = feedback.fresh
    for other in (has_jumped, ratios[1:], fresh[1:], neighbour.fresh[:-1], np.roll(fresh, 50, axis=0)[:-1]):
        assert abs(correlation(fresh[:-1], other)) < 0.05


@pytest.mark.parametrize(
    ("tails", "law"), [("gaussian", stats.norm()), ("heavy", stats.t(5, scale=0.6**0.5))]
)
def test_gradient_noise_has_its_law_and_is_new_in_each_frame(tails, law):
    settings = {"connections": 1, "feedback": "gradient", "scenario": {"gradient_noise_tails": tails}}
    noisy, clean = (run(200, 100, gradient_noise=level, **settings)[0][0].gradient for level in (1.0, 0.0))
    noise = (noisy - clean)[:, :, 0]
    for part in (noise[..., 0, 0].real, noise[..., 0, 1].imag):
        assert stats.kstest(part.ravel() / part.std(), law.cdf).statistic < 0.012
        assert max(abs(correlation(part[lag:], part[:-lag])) for lag in (1, 50)) < 0.03
    assert noise[..., 0, 0].var() == pytest.approx(noise[..., 0, 1].var(), rel=0.1)  # as unitarily invariant


def test_an_estimates_error_is_circular_and_new_in_each_frame():
    """Of a channel that is 1, twice the estimate's power over the error's is noncentral chi-squared."""
    ((feedback, _),) = run(200, 50, trace=np.ones((1, 1, 1, 1), complex), estimation_error=0.5)
    powers = feedback.gram.real.reshape(200, 50)
    assert stats.kstest(2 * powers.ravel() / 0.25, stats.ncx2(2, 2 / 0.25).cdf).pvalue > 0.01
    assert max(abs(correlation(powers[lag:], powers[:-lag])) for lag in (1, 50)) < 0.04


def test_a_traces_windows_start_evenly_at_every_place():
    trace = np.arange(1, 7).reshape(6, 1, 1, 1) + 0j
    ((_, truth),) = run(3, 2000, trace=trace)
    assert np.bincount(
        abs(truth["effective_channel"][0]).round().astype(int).ravel()
    ) / 2000 == pytest.approx([0, 0.25, 0.25, 0.25, 0.25], abs=0.035)


def test_every_cell_is_as_likely_for_every_connection():
    env = mxl_gym.PowerControlVectorEnv(2000, cells=7, connections=3, admission=False, episode_frames=1)
    env.reset(seed=0)
    cells = np.array([drop.cells for drop in env.drops])
    assert min(stats.chisquare(np.bincount(own, minlength=7)).pvalue for own in cells.T) > 0.001


def test_the_random_agent_is_uniform_on_the_action_space():
    env = mxl_gym.PowerControlVectorEnv(100)
    actions = mxl_agents.make("random", env).predict(env.reset(seed=0)[0])[0]
    assert stats.kstest(actions.ravel(), stats.uniform(-1, 2).cdf).pvalue > 0.01
