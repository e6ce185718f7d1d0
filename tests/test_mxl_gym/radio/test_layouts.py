"""The layouts, path losses and first-order fading of the sum-rate presets, against their definitions."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from scipy.special import j0

from helpers import SUM_RATE_ID, play
from mxl_gym import Drop, Episodes, InputError, build_world
from mxl_gym.radio.cells import mast_positions_m
from mxl_gym.radio.fading import CORRELATIONS, correlation_root

MASTS_M = mast_positions_m(20, 800 / 3**0.5)


def drops(count, **settings):
    env = gym.make_vec(SUM_RATE_ID, count, **settings)
    env.reset(seed=0)
    return Drop(*map(np.array, zip(*env.drops, strict=True)))


def fading(episodes, frames, **settings):
    """(frames, E, receiver, transmitter, K, N, M) without the drops' gains, and those drops."""
    drawn = drops(episodes, **settings)
    played = Episodes(build_world(task="sum-rate", **settings), with_links=True)
    played.reset(range(episodes))
    actions = [np.zeros((episodes, seat.action_size)) for seat in played.seats]
    links = np.array([played.step(actions)[1].links for _ in range(frames)])
    return links / np.sqrt(drawn.gains)[..., None, None, None], drawn


def p1411_loss_db(distances_m):
    wavelength_m = 299_792_458 / 2.4e9
    break_m, at_break_db = (
        4 * 1.5**2 / wavelength_m,
        abs(20 * np.log10(wavelength_m**2 / (8 * np.pi * 1.5**2))),
    )
    return at_break_db + 6 + np.where(distances_m > break_m, 40, 20) * np.log10(distances_m / break_m)


def test_the_downlink_has_its_cells_loss_noise_and_shared_shadowing():
    drawn = drops(60, scenario="downlink")
    distances_m = np.linalg.norm(drawn.positions_m[:, :, None] - MASTS_M, axis=-1)
    assert np.linalg.norm(MASTS_M[1]) == pytest.approx(800)
    np.testing.assert_array_equal(distances_m.argmin(axis=-1), drawn.cells)
    assert distances_m.min() >= 35
    assert stats.chisquare(np.bincount(drawn.cells.ravel())).pvalue > 0.01
    assert np.mean(distances_m.min(axis=-1) < 400) == pytest.approx(np.pi / 12**0.5, abs=0.02)
    to_masts_km = np.take_along_axis(distances_m, drawn.cells[:, None], axis=2) / 1e3
    shadows_db = 10 * np.log10(drawn.gains) - (30 + 114 - 128.1 - 37.6 * np.log10(to_masts_km))
    assert (shadows_db.mean(), shadows_db.std()) == pytest.approx((0, 10), abs=0.15)
    are_alike = (drawn.gains[0][:, :, None] == drawn.gains[0][:, None]).all(axis=0)
    np.testing.assert_array_equal(are_alike, drawn.cells[0][:, None] == drawn.cells[0])
    assert build_world("downlink", task="sum-rate").settings.max_power_dbm == pytest.approx(38)


def test_pairs_have_their_distances_and_the_loss_of_p1411():
    drawn = drops(30, scenario="d2d", shadowing_db=0)
    distances_m = np.linalg.norm(
        drawn.positions_m[:, :, None, :2] - drawn.positions_m[:, None, :, 2:], axis=-1
    )
    own_m = np.einsum("euu->eu", distances_m)
    assert 495 < np.abs(drawn.positions_m).max() <= 500
    assert (own_m.min(), own_m.mean(), own_m.max()) == pytest.approx((2, 33, 65), abs=1)
    noise_dbm = -169 + 10 * np.log10(5e6)
    expected_db = 30 - noise_dbm - p1411_loss_db(distances_m.clip(1)) + 2.5 * np.eye(50)
    np.testing.assert_allclose(10 * np.log10(drawn.gains), expected_db, atol=1e-9)
    shadowed = drops(30, scenario="d2d")
    np.testing.assert_array_equal(shadowed.positions_m, drawn.positions_m)
    assert np.std(10 * np.log10(shadowed.gains / drawn.gains)) == pytest.approx(8, abs=0.1)


@pytest.mark.parametrize("path_loss", ["macro", "p1411", "hata", "uma"])
def test_an_uplink_and_a_downlink_between_the_same_places_have_the_same_gains(path_loss):
    settings = {"connections": 3, "positions_m": [[40, 0], [0, 120], [110, 60]], "shadowing_db": 0}
    settings |= {"path_loss": path_loss} | {
        "p1411": {"mast_height_m": 1.5},
        "uma": {"line_of_sight": False},
    }.get(path_loss, {})
    up, down = (drops(1, layout=layout, **settings) for layout in ("uplink", "downlink"))
    np.testing.assert_allclose(up.gains[0], down.gains[0].T, rtol=1e-12)
    assert len(set(up.cells[0])) > 1


def test_the_gaussian_channel_is_standard_normal_and_independent():
    links, drawn = fading(20, 30, scenario="gaussian-ic")
    assert (drawn.gains == 1).all()
    assert stats.kstest(np.abs(links.ravel()) ** 2, "expon").pvalue > 0.01
    for axis in range(4):
        assert abs(np.mean(links * np.roll(links, 1, axis).conj())) < 0.015


@pytest.mark.parametrize("layout", ["uplink", "downlink"])
@pytest.mark.parametrize("model", ["first-order", "jakes"])
def test_fading_follows_the_handsets_speed_and_is_shared_at_a_mast(layout, model):
    speeds_kmh = np.array([0.0, 30.0, 60.0])
    settings = {"connections": 3, "positions_m": [[40, 0], [0, 50], [150, 40]], "speed_kmh": speeds_kmh}
    settings |= {
        "layout": layout,
        "fading": model,
        "frame_duration_s": 2e-3,
        "subcarriers": 2,
        "tx_antennas": 3,
    }
    links, _ = fading(150, 6, correlation="medium", **settings)
    by_mast = links if layout == "uplink" else links.swapaxes(2, 3).swapaxes(-1, -2)  # mast, then handset
    np.testing.assert_allclose(by_mast[:, :, 0], by_mast[:, :, 1])
    assert abs(np.mean(by_mast[:, :, 0] * by_mast[:, :, 2].conj())) < 0.06
    phases = 2 * np.pi * speeds_kmh / 3.6 * 2.5e9 / 299_792_458 * 2e-3
    for lag in (1, 2):
        found = np.mean(by_mast[lag:] * by_mast[:-lag].conj(), axis=(0, 1, 2, 4, 5, 6)).real
        powers = np.mean(np.abs(by_mast) ** 2, axis=(0, 1, 2, 4, 5, 6))
        np.testing.assert_allclose(powers, 1, atol=0.1)
        np.testing.assert_allclose(
            found / powers, j0(lag * phases) if model == "jakes" else j0(phases) ** lag, atol=0.04
        )
    at_mast, at_handset = (
        root @ root for root in map(correlation_root, CORRELATIONS["medium"], by_mast.shape[-2:])
    )
    matrices = by_mast.reshape(-1, *by_mast.shape[-2:])
    np.testing.assert_allclose(
        (matrices @ matrices.conj().mT).mean(axis=0) / len(at_handset), at_mast, atol=0.06
    )
    np.testing.assert_allclose(
        (matrices.conj().mT @ matrices).mean(axis=0) / len(at_mast), at_handset, atol=0.06
    )


def test_the_downlinks_speeds_are_uniform_up_to_its_limit():
    links = fading(12, 100, scenario="downlink")[0][..., 0, 0, 0]
    rho = (links[1:] * links[:-1].conj()).real.sum(axis=(0, 3)) / (np.abs(links) ** 2)[1:].sum(axis=(0, 3))
    expected = j0(2 * np.pi * np.linspace(0, 2.5, 999) * 2e9 / 299_792_458 * 0.02)
    np.testing.assert_allclose(
        np.quantile(rho, [0.1, 0.5, 0.9]), np.quantile(expected, [0.1, 0.5, 0.9]), atol=0.06
    )


def test_a_users_channel_model_is_asked_once_for_each_mast_and_handset_of_a_downlink():
    asked = []

    class Still:
        def start(self, link, rng):
            asked.append(link)
            return lambda frame: np.full(link.shape, [1.0, 2.0, 3.0][frame])  # and has no fourth frame

    settings = {"connections": 3, "positions_m": [[40, 0], [0, 50], [150, 40]], "speed_kmh": [1, 2, 3]}
    env = gym.make(SUM_RATE_ID, layout="downlink", channel_model=Still(), episode_frames=3, **settings)
    links = env.unwrapped.decode(play(env)["observation"]).links
    assert [(link.receiver, link.transmitter, link.speed_kmh) for link in asked] == [
        (u, v, u + 1) for u in range(3) for v in (0, 2)
    ]
    assert asked[0].distance_m == 40
    np.testing.assert_allclose(links[1, ..., 0, 0, 0], 2 * np.sqrt(env.unwrapped.drop.gains), rtol=1e-5)


@pytest.mark.parametrize("scenario", ["downlink", "d2d"])
def test_a_drop_can_be_saved_and_pinned_and_a_variation_keeps_it(scenario, tmp_path):
    world = build_world(scenario, task="sum-rate", connections=5)
    first, louder = (gym.make(SUM_RATE_ID, scenario=own) for own in (world, world.varied(antenna_gain_db=10)))
    seen, seen_louder = (env.unwrapped.decode(env.reset(seed=3)[0]).links for env in (first, louder))
    np.testing.assert_allclose(seen_louder, 10**0.5 * seen, rtol=1e-5)
    first.unwrapped.drop.save(path := tmp_path / "drop.json")
    np.testing.assert_array_equal(
        drops(2, scenario=scenario, connections=5, drop=path).gains[1], first.unwrapped.drop.gains
    )
    with pytest.raises(InputError, match="gains of a pinned drop cannot change"):
        build_world(scenario, task="sum-rate", connections=5, drop=path).varied(shadowing_db=3)
    with pytest.raises(InputError, match="four columns"):
        build_world({"downlink": "d2d", "d2d": "downlink"}[scenario], connections=5, cells=None, drop=path)


def test_nominal_powers_are_half_the_limit_unless_there_is_a_target():
    assert (drops(1, scenario="gaussian-ic").nominal_power_w == 0.5).all()
    env = gym.make(SUM_RATE_ID, scenario="gaussian-ic", connections=1, target_nats=0.3, episode_frames=4000)
    assert play(env, spread=0)["rate_nats"].mean() == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"direct_gain_db": 2}, "direct_gain_db needs layout='pairs'"),
        ({"layout": "pairs", "pair_distance_m": (9, 3)}, "give the smaller first"),
        ({"layout": "pairs", "area_side_m": 100}, "neither over half of area_side_m"),
        ({"layout": "pairs", "connections": 1, "positions_m": [[50, 0]]}, "positions_m needs cells"),
        ({"path_loss": "macro", "line_of_sight": True}, "line_of_sight needs"),
    ],
)
def test_settings_that_do_not_suit_a_layout_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        build_world(**settings)


@pytest.mark.parametrize(
    "settings", [{"speed_kmh": 3}, {"profile": "eva"}, {"noise_figure_db": 3}, {"area_side_m": 9}]
)
def test_a_setting_that_the_gaussian_channel_ignores_is_refused(settings):
    with pytest.raises(InputError, match=f"{next(iter(settings))} has no effect"):
        build_world("gaussian-ic", **settings)
