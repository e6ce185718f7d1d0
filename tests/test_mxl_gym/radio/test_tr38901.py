"""The 5G channels against the standard's formulas and closed forms."""

import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
from scipy.special import j0

import mxl_gym
from helpers import QUEUE_ID, TEAM_ID, make, play, raw_links
from mxl_gym import InputError, InputWarning, Scenario, load_scenario, scenario_text
from test_mxl_gym.radio.test_physics import fading

OWN = {"tap_delays_s": [0, 4e-7, 1e-6], "tap_powers_db": [0, -10, -3]}


def drops(count, **settings):
    env = make(**{"subcarriers": 1, "profile": "epa", "carrier_hz": 3.5e9, "admission": False} | settings)
    return [(env.reset(seed=seed), env.unwrapped.drop)[1] for seed in range(count)]


def losses_db(count, distance_m, **settings):
    """Of one link in each of `count` drops, and whether it had line of sight."""
    found = drops(
        count, connections=1, cells=1, cell_radius_m=2800, positions_m=[[distance_m, 0]], **settings
    )
    gains_db = 10 * np.log10([drop.gains[0, 0] for drop in found])
    return 30 - Scenario().noise_dbm - gains_db, np.array([drop.line_of_sight[0, 0] for drop in found])


def powers_and_delays(profile):
    decibels = [*profile.powers_db, *[profile.direct_db] * (profile.direct_db is not None)]
    powers = 10 ** (np.array(decibels) / 10)
    return powers / powers.sum(), 1e-9 * np.array([*profile.delays_ns, 0][: len(powers)])


@pytest.mark.parametrize(("name", "taps"), [("a", 23), ("b", 23), ("c", 24), ("d", 13), ("e", 14)])
def test_each_delay_line_has_its_taps_and_the_delay_spread_that_was_set(name, taps):
    profile = Scenario(profile=f"TDL_{name}", delay_spread_s=250e-9).profiles[0]
    powers, delays_s = powers_and_delays(profile)
    assert len(profile.delays_ns) == len(profile.powers_db) == taps
    spread_s = np.sqrt(powers @ delays_s**2 - (powers @ delays_s) ** 2)
    assert spread_s == pytest.approx(
        250e-9, rel=0.007 if name == "d" else 5e-4
    )  # the table of D is that far off


@pytest.mark.parametrize(
    "settings",
    [{"profile": "tdl-a"}, {"profile": "tdl-c", "delay_spread_s": 1e-6}, {"profile": "tdl-d"}, OWN],
)
def test_frequency_correlation_is_the_transform_of_the_delay_line(settings):
    h, offsets_hz = fading(
        200,
        1,
        band_subcarriers=8,
        subcarrier_spacing_hz=3e5,
        rx_antennas=4,
        tx_antennas=4,
        admission=False,
        **settings,
    )
    powers, delays_s = powers_and_delays(Scenario(**settings).profiles[0])
    if settings is OWN:
        powers, delays_s = np.array([1, 0.1, 0.501]) / 1.601, OWN["tap_delays_s"]
    expected = np.exp(-2j * np.pi * np.outer(offsets_hz[0] - offsets_hz[0, 0], delays_s)) @ powers
    assert np.abs((h * h[:, :, :1].conj()).mean(axis=(0, 1, 3, 4)) - expected).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("profile", "direct"), [("tdl-b", 0.0), ("tdl-d", 0.8878), ("tdl-e", 0.8942)])
def test_autocorrelation_is_j0_beside_a_direct_ray_at_seven_tenths_of_the_doppler(profile, direct):
    h, _ = fading(
        150, 24, speed_kmh=60.0, profile=profile, delay_spread_s=2e-6, carrier_hz=3.5e9, frame_duration_s=5e-4
    )
    angles = 2 * np.pi * (60 / 3.6 * 3.5e9 / 299_792_458) * 5e-4 * np.arange(24)
    expected = (1 - direct) * j0(angles) + direct * np.exp(0.7j * angles)
    assert np.abs((h * h[:, :1].conj()).mean(axis=(0, 2, 3, 4)) - expected).max() < 0.05


@pytest.mark.parametrize(("profile", "k_factor_db"), [("tdl-d", 13.3), ("tdl-e", 22.0)])
def test_the_first_tap_has_the_standards_k_factor(profile, k_factor_db):
    """Over a wide band the other taps average out. Moments of what is left give K."""
    wide = {"subcarriers": 512, "band_subcarriers": 512, "subcarrier_spacing_hz": 1e5, "delay_spread_s": 1e-6}
    h, _ = fading(150, 1, profile=profile, rx_antennas=3, tx_antennas=3, admission=False, **wide)
    power = np.abs((h * np.hanning(512)[:, None, None]).sum(axis=2)) ** 2
    direct = np.sqrt(1 - power.var() / power.mean() ** 2)
    assert 10 * np.log10(direct / (1 - direct)) == pytest.approx(k_factor_db, abs=0.5)


def test_a_direct_ray_has_rank_one_and_keeps_to_each_ends_antennas_and_mast():
    antennas = {
        "rx_antennas": [3, 2, 3],
        "tx_antennas": [3, 3, 2],
        "positions_m": [[99, 0], [0, 99], [0, 1600]],
    }
    env = make(connections=3, profile=["tdl-e", "epa", "tdl-d"], speed_kmh=100.0, **antennas)
    turns = np.exp(-1.4j * np.pi * (100 / 3.6 * 2.5e9 / 299_792_458) * 5e-3 * np.arange(200))
    overlaps = []
    for seed in range(12):
        links = raw_links(env, seed, 200)[0] / np.sqrt(env.unwrapped.drop.gains)[:, :, None, None, None]
        assert not links[:, 1, :, :, 2:].any()
        assert not links[:, :, 2, :, :, 2:].any()
        np.testing.assert_allclose(links[:, 1], links[:, 0] * [[1], [1], [0]], atol=1e-12)
        rays = np.einsum("t,trknm->rnm", turns, links[:, [0, 2], 0]) / 1600
        np.testing.assert_allclose(np.linalg.svd(rays, compute_uv=False) / 3, [[0.945, 0, 0]] * 2, atol=0.04)
        overlaps.append(abs(np.vdot(*rays)) ** 2 / np.prod(np.linalg.norm(rays, axis=(1, 2))) ** 2)
    assert np.mean(overlaps) < 0.35  # each mast sees it from its own side: 1/9, where one side gives 1


@pytest.mark.parametrize("profile", ["tdl-c", "tdl-d"])
def test_nominal_power_meets_the_target_on_average(profile):
    env = make(scenario="nr-uma", connections=1, speed_kmh=300.0, profile=profile)
    episodes = [play(env, seed, spread=0.0) for seed in range(8)]
    assert np.mean([e["rate_nats"] / e["target_nats"] for e in episodes]) == pytest.approx(1.0, abs=0.015)


def table_loss_db(model, distance_m, sighted, handset_m, ground_m=1.0):
    """Table 7.4.1-1 at 3.5 GHz, as it is printed."""
    mast_m, lg = {"uma": 25, "umi": 10}[model], np.log10
    slant_m, break_m = (
        np.hypot(distance_m, mast_m - handset_m),
        4 * (mast_m - ground_m) * (handset_m - ground_m) * 3.5e9 / 3e8,
    )
    corner = lg(break_m**2 + (mast_m - handset_m) ** 2)
    if model == "uma":
        near, far = 28 + 22 * lg(slant_m), 28 + 40 * lg(slant_m) - 9 * corner
        hidden = 13.54 + 39.08 * lg(slant_m) + 20 * lg(3.5) - 0.6 * (handset_m - 1.5)
    else:
        near, far = 32.4 + 21 * lg(slant_m), 32.4 + 40 * lg(slant_m) - 9.5 * corner
        hidden = 35.3 * lg(slant_m) + 22.4 + 21.3 * lg(3.5) - 0.3 * (handset_m - 1.5)
    in_sight = (near if distance_m <= break_m else far) + 20 * lg(3.5)
    return in_sight if sighted else max(in_sight, hidden)


@pytest.mark.parametrize("model", ["uma", "umi"])
@pytest.mark.parametrize("sighted", [True, False])
@pytest.mark.parametrize(
    ("distance_m", "handset_m"), [(35, 12), (100, 1.5), (400, 1.5), (2500, 1.5), (2500, 2)]
)
def test_path_loss_is_the_tables(model, sighted, distance_m, handset_m):
    loss_db, seen = losses_db(
        1, distance_m, path_loss=model, line_of_sight=sighted, shadowing_db=0, handset_height_m=handset_m
    )
    assert loss_db[0] == pytest.approx(table_loss_db(model, distance_m, sighted, handset_m), abs=0.01)
    assert seen[0] == sighted


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "distance_m", "handset_m", "chance"),
    [
        ("uma", 100, 1.5, 0.3477),
        ("uma", 300, 1.5, 0.0680),
        ("uma", 300, 20, 0.2500),
        ("umi", 15, 1.5, 1.0),
        ("umi", 50, 1.5, 0.5196),
    ],
)
def test_line_of_sight_is_drawn_by_distance(model, distance_m, handset_m, chance):
    sighted = losses_db(2500, distance_m, path_loss=model, handset_height_m=handset_m)[1]
    assert sighted.mean() == pytest.approx(chance, abs=3 * np.sqrt(chance * (1 - chance) / 2500))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "deviations_db"),
    [
        ({"path_loss": "uma"}, (4, 6)),
        ({"path_loss": "umi"}, (4, 7.82)),
        ({"path_loss": "uma", "shadowing_db": 8.9}, (8.9, 8.9)),
    ],
)
def test_each_state_has_its_own_shadowing(settings, deviations_db):
    loss_db, sighted = losses_db(2500, 60, **settings)
    for state, deviation_db in zip((True, False), deviations_db, strict=True):
        assert loss_db[sighted == state].std() == pytest.approx(deviation_db, rel=0.07)
        assert loss_db[sighted == state].mean() == pytest.approx(
            table_loss_db(settings["path_loss"], 60, state, 1.5), abs=0.8
        )


def test_roofs_may_act_as_the_ground_for_a_high_handset():
    loss_db = losses_db(
        1500,
        600,
        path_loss="uma",
        line_of_sight=True,
        shadowing_db=0,
        handset_height_m=13.5,
        carrier_hz=0.5e9,
    )[0]
    assert len(np.unique(loss_db.round(6))) == 2  # with roofs at 12 m, the break is at 130 m
    odds = 0.05**1.5 * 1.25 * 6**3 * np.exp(-4)
    assert np.mean(loss_db > loss_db.min() + 1) == pytest.approx(odds / (1 + odds), abs=0.017)


def test_a_varied_world_keeps_its_places_and_has_the_right_share_of_sight():
    base = mxl_gym.build_world(path_loss="umi", cell_radius_m=100, admission=False, subcarriers=1)
    small, large = (
        [(env.reset(seed=seed), env.unwrapped.drop)[1] for seed in range(300)]
        for env in (make(scenario=base), make(scenario=base.varied(cell_radius_m=300)))
    )
    fresh = drops(300, path_loss="umi", cell_radius_m=300, carrier_hz=2.5e9)
    np.testing.assert_allclose(large[0].positions_m, 3 * small[0].positions_m)
    assert all(
        (after.line_of_sight <= before.line_of_sight).all()
        for before, after in zip(small, large, strict=True)
    )
    for measure, slack in (
        (lambda drop: drop.line_of_sight, 0.04),
        (lambda drop: 10 * np.log10(drop.gains), 1.5),
    ):
        ours, theirs = (np.array([np.diag(measure(drop)) for drop in found]) for found in (large, fresh))
        assert ours.mean() == pytest.approx(theirs.mean(), abs=slack)
        assert ours.std() == pytest.approx(theirs.std(), abs=slack)


@pytest.mark.parametrize(
    ("settings", "named_range"),
    [
        ({"carrier_hz": 4e8}, "0.5 to 100 GHz"),
        ({"mast_height_m": 32}, "base station heights of 25 m"),
        ({"path_loss": "umi", "mast_height_m": 25}, "base station heights of 10 m"),
        ({"handset_height_m": 1.0}, "1.5 to 22.5 m"),
        ({"cell_radius_m": 3000, "admission": False}, "10 to 5000 m"),
    ],
)
def test_a_setting_outside_the_models_range_gets_a_warning_that_names_it(settings, named_range):
    with pytest.warns(InputWarning, match=named_range):
        make(**{"path_loss": "uma"} | settings)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"delay_spread_s": 1e-7}, "only the profiles tdl-a to tdl-e"),
        ({"profile": "tdl-a", "delay_spread_s": 300}, "delay_spread_s = 300"),
        ({"profile": "tdl-f"}, "profile"),
        ({"profile": "own"}, "needs tap_delays_s"),
        ({"tap_delays_s": [0, 1e-7], "tap_powers_db": [0]}, "they have 2 and 1"),
        ({"tap_delays_s": [0, 100], "tap_powers_db": [0, 0]}, "delay in s"),
        ({"scenario": "nr-uma", **OWN}, "set profile='own'"),
        ({"line_of_sight": True}, "needs path_loss"),
        ({"path_loss": "rma"}, "path_loss"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        make(**settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"scenario": "nr-uma"},
        {
            "scenario": "nr-umi",
            "profile": ["tdl-d", "own", "etu", "tdl-e"],
            "calibration": "equilibrium",
            **OWN,
        },
        {"profile": "tdl-c", "delay_spread_s": 300e-9, "path_loss": "uma", "line_of_sight": False},
        {"path_loss": "uma", "shadowing_db": 8.9, "tap_delays_s": 0, "tap_powers_db": 0},
    ],
)
def test_every_task_and_face_plays_the_same_channels_and_a_file_keeps_them(settings, tmp_path):
    scenario = load_scenario(**settings)
    (tmp_path / "s.toml").write_text(scenario_text(scenario))
    assert (
        load_scenario(tmp_path / "s.toml")
        == scenario.replace()
        == load_scenario(json.loads(scenario_text(scenario, True)))
    )
    with warnings.catch_warnings(action="error"):
        first = play(make(**settings), seed=3, frames=1, spread=0.0)["effective_channel"][0]
        queued = play(gym.make(QUEUE_ID, scenario=scenario), seed=3, frames=1, spread=0.0)
        team = gym.make_vec(TEAM_ID, 2, scenario=scenario, threads=2)
    team.reset(seed=2)
    in_team = team.step(np.zeros(team.action_space.shape))[4]["effective_channel"][1, 0]
    np.testing.assert_array_equal(queued["effective_channel"][0], first)
    np.testing.assert_allclose(in_team, first, rtol=1e-6)


def test_a_drop_keeps_its_lines_of_sight(tmp_path):
    drop = next(drop for drop in drops(20, path_loss="umi", cell_radius_m=100) if drop.line_of_sight.any())
    drop.save(tmp_path / "drop.json")
    np.testing.assert_array_equal(mxl_gym.Drop.load(tmp_path / "drop.json").line_of_sight, drop.line_of_sight)
    env = make(drop=mxl_gym.Drop(*drop[:4]))
    env.reset(seed=0)
    assert not env.unwrapped.drop.line_of_sight.any()
