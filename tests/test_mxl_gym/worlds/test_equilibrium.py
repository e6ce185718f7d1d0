"""Calibration on a drop's own equilibrium."""

import numpy as np
import pytest
from scipy.optimize import brentq

from helpers import make, play, raw_links, rayleigh
from mxl_gym import InputError


def settled(links, targets_nats, noise):
    """Iterated water-filling on one frame, a connection at a time: their powers and levels."""
    users, _, count, n, m = links.shape
    covariances, levels = np.zeros((users, count, m, m), complex), np.zeros(users)
    before = np.ones(users)
    while not np.allclose(levels, before, rtol=2e-5, atol=0):
        before = levels.copy()
        for u in range(users):
            heard = [links[u, v] @ covariances[v] @ links[u, v].conj().mT for v in range(users) if v != u]
            gains, vectors = np.linalg.eigh(
                links[u, u].conj().mT @ np.linalg.solve(noise[u] * np.eye(n) + sum(heard), links[u, u])
            )
            gains = np.maximum(gains, 1e-30)
            levels[u] = brentq(lambda x: np.log(np.maximum(x * gains, 1)).sum() - targets_nats[u], 0, 1e6)  # noqa: B023
            covariances[u] = vectors * np.maximum(levels[u] - 1 / gains, 0)[:, None] @ vectors.conj().mT
    return np.einsum("ukii->u", covariances).real, levels


class Drifting:
    def start(self, link, rng):
        ends = rayleigh(2, *link.shape, seed=rng.integers(1 << 32))
        return lambda frame: np.cos(frame / 9) * ends[0] + np.sin(frame / 9) * ends[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "frames"),
    [
        ({"speed_kmh": 0}, [0]),
        ({"speed_kmh": 0, "jammer_to_noise_db": 10, "tx_antennas": [1, 3, 2, 2], "focal": 1}, [0]),
        ({"speed_kmh": 0, "connections": 7, "subcarriers": 4}, [0]),
        ({}, range(0, 17, 2)),
        ({"channel_model": Drifting()}, range(0, 17, 2)),
    ],
)
def test_lambda_and_admission_follow_the_episodes_real_equilibrium(settings, frames):
    env = make(
        calibration="equilibrium", headroom_db=(2, 11), tolerance_factor=1.3, episode_frames=17, **settings
    )
    connections, focal = env.unwrapped.world.connections, env.unwrapped.seat.index
    noise = np.where(np.arange(len(connections)) == focal, 1 + 10 * ("jammer_to_noise_db" in settings), 1)
    for seed in range(2):
        links, _, infos = raw_links(env, seed, 17)
        targets_nats = [c.target_nats for c in connections]
        powers_w, levels = np.median([settled(links[n], targets_nats, noise) for n in frames], axis=0)
        headroom_db = 10 * np.log10([c.max_power_w for c in connections] / powers_w)
        assert ((headroom_db > 1.95) & (headroom_db < 11.05)).all()
        assert infos[0]["tolerance"] == pytest.approx(1.3 * levels[focal], rel=0.01)
        assert infos[0]["nominal_power_w"] <= infos[0]["max_power_w"]


def test_without_admission_the_level_is_still_the_equilibriums():
    env = make(calibration="equilibrium", speed_kmh=0, connections=1, positions_m=[[200, 0]], shadowing_db=0)
    links, _, infos = raw_links(env, 0, 1)
    assert infos[0]["tolerance"] == pytest.approx(2 * settled(links[0], [infos[0]["target_nats"]], [1])[1][0])


def test_a_seed_repeats_whether_or_not_its_calibration_is_remembered():
    env = make(scenario="paper-mobile")
    first, other, again = (play(env, seed, 5)["loss"] for seed in (1, 2, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_the_static_and_noisy_experiments_share_their_drops():
    static, noisy = (raw_links(make(scenario=name), 3, 1)[0] for name in ("paper-static", "paper-noisy"))
    assert np.array_equal(static, noisy)


def test_a_window_that_no_equilibrium_fits_is_refused():
    with pytest.raises(InputError, match="equilibrium powers"):
        make(scenario="paper-static", subcarrier_cap_w=1e-3, connections=1).reset(seed=0)
