"""Path loss, drops and fading against closed forms."""

import numpy as np
import pytest
from scipy.special import j0

from helpers import make, play, raw_links, rayleigh
from mxl_gym import Scenario
from mxl_gym.radio.cells import mast_positions_m
from mxl_gym.radio.path_loss import hata_loss_db
from mxl_gym.radio.profiles import LTE_PROFILES as PROFILES


def fading(seeds, frames, **settings):
    """Unit-power fading (episode, frame, K, N, M) and the subcarriers' offsets."""
    env, samples, offsets_hz = make(connections=1, **settings), [], []
    for seed in range(seeds):
        links = raw_links(env, seed, frames)[0]
        samples.append(links[:, 0, 0] / np.sqrt(env.unwrapped.world.channels.drops[0].gains[0, 0]))
        offsets_hz.append(env.unwrapped.world.channels.offsets_hz[0])
    return np.array(samples), np.array(offsets_hz)


def test_the_papers_table():
    world = make().unwrapped.world
    assert hata_loss_db(2.5e9, 32.0, 1.5)[0] == pytest.approx(140.63, abs=0.005)
    assert Scenario().noise_dbm == pytest.approx(-126.61, abs=0.005)
    assert [c.target_nats for c in world.connections] == pytest.approx([48.46, 7.21, 57.63, 68.53], abs=0.005)
    assert 10 * np.log10(world.channels.rules.demands / 8) == pytest.approx([15.8, -1.7, 18.5, 21.7], abs=0.1)
    distances_m = np.sort(np.linalg.norm(mast_positions_m(19, 1000.0), axis=1))
    assert distances_m == pytest.approx(1000 * np.repeat([0, 3**0.5, 3, 12**0.5], [1, 6, 6, 6]))


@pytest.mark.parametrize(("profile", "rms_ns"), [("epa", 43.13), ("eva", 356.65), ("etu", 990.94)])
def test_frequency_correlation_is_the_profiles(profile, rms_ns):
    delays_ns, weights = np.array(PROFILES[profile][0]), 10 ** (np.array(PROFILES[profile][1]) / 10)
    weights /= weights.sum()
    assert np.sqrt(weights @ delays_ns**2 - (weights @ delays_ns) ** 2) == pytest.approx(rms_ns, abs=0.01)
    h, offsets_hz = fading(
        300, 1, profile=profile, band_subcarriers=8, subcarrier_spacing_hz=4e5, rx_antennas=4, tx_antennas=4
    )
    expected = np.exp(-2j * np.pi * np.outer(offsets_hz[0] - offsets_hz[0, 0], delays_ns * 1e-9)) @ weights
    assert np.abs((h * h[:, :, :1].conj()).mean(axis=(0, 1, 3, 4)) - expected).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("speed_kmh", [0.0, 6.0, 30.0])
def test_fading_is_unit_power_rayleigh_with_the_j0_autocorrelation(speed_kmh):
    h, _ = fading(200, 16, speed_kmh=speed_kmh, profile="etu")
    doppler_hz = speed_kmh / 3.6 * 2.5e9 / 299_792_458
    measured = (h * h[:, :1].conj()).mean(axis=(0, 2, 3, 4))
    assert np.abs(measured - j0(2 * np.pi * doppler_hz * 5e-3 * np.arange(16))).max() < 0.05
    assert np.mean(np.abs(h) ** 4) == pytest.approx(2.0, abs=0.2)


def test_antenna_correlation_is_the_toeplitz_matrix():
    h = fading(500, 1, correlation="medium", rx_antennas=4, profile="etu")[0].reshape(-1, 4, 2)
    assert np.abs((h * h[:, :1].conj()).mean(axis=(0, 2)) - 0.9 ** (np.arange(4) ** 2 / 9)).max() < 0.05
    assert np.abs((h[..., 0] * h[..., 1].conj()).mean() - 0.3) < 0.05


@pytest.mark.parametrize("connections", [1, 4, 19, 64])
def test_admitted_drops_solve_foschini_miljanic_inside_the_window(connections):
    env = make(connections=connections)
    world = env.unwrapped.world
    for seed in range(5):
        env.reset(seed=seed)
        drop, own = world.channels.drops[0], np.diag(world.channels.drops[0].gains)
        coupling = (drop.gains - np.diag(own)) * (world.channels.rules.demands / 8 / own)[:, None]
        needed_w = np.linalg.solve(np.eye(connections) - coupling, world.channels.rules.demands / own)
        assert drop.nominal_power_w == pytest.approx(needed_w, rel=1e-8)
        headroom_db = 10 * np.log10([c.max_power_w for c in world.connections] / needed_w)
        assert ((headroom_db >= 3) & (headroom_db <= 20)).all()
        assert len(set(drop.cells)) == connections
        assert np.linalg.norm(drop.positions_m[:, None] - world.channels.rules.masts_m, axis=-1).min() >= 35


def test_nominal_power_meets_the_target_on_average():
    env = make(connections=1, speed_kmh=100.0, profile="etu", rx_antennas=3)
    episodes = [play(env, seed, spread=0.0) for seed in range(5)]
    assert np.mean([e["rate_nats"] / e["target_nats"] for e in episodes]) == pytest.approx(1.0, abs=0.015)


def test_given_positions_get_hatas_gain():
    env = make(connections=1, positions_m=[[500.0, 0.0]], shadowing_db=0.0)
    env.reset(seed=0)
    loss_db = 140.63 + (44.9 - 6.55 * np.log10(32)) * np.log10(0.5)
    assert 10 * np.log10(env.unwrapped.world.channels.drops[0].gains[0, 0]) == pytest.approx(
        156.61 - loss_db, abs=0.02
    )


def test_scaling_gains_and_noise_together_changes_nothing():
    scaled = play(make(antenna_gain_db=60.0, noise_density_dbm_hz=-114.0), frames=20)
    assert scaled["loss"] == pytest.approx(play(make(), frames=20)["loss"], rel=1e-8)


def test_shadowing_is_log_normal_with_the_set_deviation_on_every_link():
    def gains_db(shadowing_db, seeds):
        env = make(connections=2, positions_m=[[500, 0], [0, 1500]], shadowing_db=shadowing_db)
        drops = [(env.reset(seed=seed), env.unwrapped.world.channels.drops[0])[1] for seed in range(seeds)]
        return 10 * np.log10([drop.gains.ravel() for drop in drops])

    shadowing_db = gains_db(8.9, 1000) - gains_db(0.0, 1)
    assert shadowing_db.std(axis=0) == pytest.approx(8.9, rel=0.08)
    assert np.abs(shadowing_db.mean(axis=0)).max() < 0.9
    assert np.abs(np.corrcoef(shadowing_db.T) - np.eye(4)).max() < 0.1


def test_handsets_are_uniform_in_their_hexagons():
    env, offsets_m = make(admission=False), []
    for seed in range(500):
        env.reset(seed=seed)
        drop = env.unwrapped.world.channels.drops[0]
        offsets_m += list(drop.positions_m - env.unwrapped.world.channels.rules.masts_m[drop.cells])
    assert np.mean(np.square(offsets_m), axis=0) == pytest.approx(5 / 24 * 1000**2, rel=0.06)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 2), (4, 2), (2, 4), (3, 3)])
def test_the_water_level_is_that_of_a_channel_of_equal_modes(n, m):
    """Such a channel gets uniform power from water-filling, so its level is one mode's power plus floor."""
    env = make(
        connections=1, rx_antennas=n, tx_antennas=m, target_nats=4.0, tolerance_factor=1, admission=False
    )
    info, modes = play(env, frames=1), min(n, m)
    mode_gain = (
        env.unwrapped.world.channels.drops[0].gains[0, 0] * max(n, m) / modes
    )  # H H^H is the identity for N = M
    assert info["tolerance"][0] == pytest.approx(info["nominal_power_w"][0] / (8 * modes) + 1 / mode_gain)


@pytest.mark.parametrize("trace", [None, 9 * rayleigh(200, 8, 2, 2)], ids=["simulated", "recorded"])
def test_nominal_power_allows_for_the_jammer(trace):
    settings = {"connections": 1, "speed_kmh": 100.0} if trace is None else {"trace": trace, "target_nats": 9}
    env = make(jammer_to_noise_db=10.0, **settings)
    episodes = [play(env, seed, spread=0.0) for seed in range(5)]
    assert np.mean([e["rate_nats"] / e["target_nats"] for e in episodes]) == pytest.approx(1.0, abs=0.02)


def test_subcarriers_lie_on_the_bands_grid_around_the_carrier():
    _, offsets_hz = fading(1, 1, band_subcarriers=8, subcarrier_spacing_hz=15e3)
    assert offsets_hz[0] == pytest.approx(15e3 * np.arange(-4, 4))


@pytest.mark.parametrize(("rx", "tx"), [(4, 1), (1, 4), (3, 3)])
def test_default_targets_grow_with_the_number_of_spatial_streams(rx, tx):
    seat = make(rx_antennas=rx, tx_antennas=tx, subcarriers=4).unwrapped.seat
    assert seat.target_nats == pytest.approx(48.46 * 4 * min(rx, tx) / 16, rel=1e-3)
