"""An episode with drawn settings is the one that those settings give when they are fixed."""

import json
import shlex

import gymnasium as gym
import joblib
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test
from scipy import stats
from stable_baselines3.common.env_checker import check_env as check_for_sb3

import mxl_agents
import mxl_gym
from helpers import CELLS_ID, FEW_CELLS, ID, QUEUE_ID, SUM_RATE_ID, TEAM_ID, Constant, make, play, rayleigh
from mxl_agents.cli import _parse
from mxl_agents.cli.options import chosen_world
from mxl_agents.evaluation.tuning import episode_scores
from mxl_agents.training.plan import Plan, repeating_command
from mxl_gym import PRESETS, InputError, build_world, load_scenario, scenario_text
from mxl_gym.episode_settings import DRAWABLE, EpisodeSettings


def span(low, high):
    return {"low": low, "high": high}


BRIEF = {"episode_frames": 6}
SPEEDS = {"speed_kmh": span(0, 60), "profile": ["epa", "etu"]}
TRACE = {"trace": 9 * rayleigh(30, 4, 2, 2), "noise_power": 1}
MOVING = {"scenario": "handover", **FEW_CELLS, "episode_frames": 60, "frame_duration_s": 0.1}
# The id, the fixed settings, and the drawn ones.
CASES = [
    (ID, {}, SPEEDS | {"cell_radius_m": span(400, 1200), "shadowing_db": [0, 6, 9]}),
    (
        ID,
        {},
        {
            "profile": ["epa", "tdl-c", "tdl-d"],
            "correlation": ["low", "medium"],
            "random_speeds": [False, True],
        },
    ),
    (
        ID,
        {"profile": "tdl-a"},
        {"delay_spread_s": span(1e-8, 1e-6) | {"log": True}, "band_subcarriers": span(8, 99)},
    ),
    (ID, {"feedback": "gradient"}, {"gradient_noise": [0, 0.5], "estimation_error": [0, 0.2]}),
    (ID, {"feedback": "gradient", "gradient_noise": 1}, {"gradient_noise_tails": ["gaussian", "heavy"]}),
    (
        ID,
        {},
        {
            "jammer_to_noise_db": [None, 3, 10],
            "feedback_delay_frames": span(0, 3),
            "update_probability": [0.5, 1],
        },
    ),
    (ID, {}, {"mean_off_frames": [None, 2], "target_swing": [0, 0.3], "tolerance_factor": span(1, 4)}),
    (
        ID,
        {"mean_off_frames": 2, "target_swing": 0.2},
        {"mean_on_frames": [1, 9], "target_hold_frames": [1, 9]},
    ),
    (
        ID,
        {},
        {"background": ["mxl", "mxl-warm"], "background_eta": span(0, 2), "background_exponent": span(0, 1)},
    ),
    (
        ID,
        {"scenario": "masked"},
        {"target_nats": [10, 30], "tolerance": [None, 0.5], "admission": [True, False]},
    ),
    (
        ID,
        {},
        {
            "calibration": ["nominal", "equilibrium"],
            "headroom_db": [[3, 20], [6, 12]],
            "speed_kmh": [0, [1, 2, 3, 4]],
        },
    ),
    (ID, {"scenario": "nr-uma"}, {"path_loss": ["uma", "umi", "hata"], "carrier_hz": span(2e9, 4e9)}),
    (ID, {"scenario": "nr-umi"}, {"line_of_sight": [None, True, False], "handset_height_m": span(1.5, 9)}),
    (
        ID,
        {},
        {
            "mast_height_m": span(20, 40),
            "antenna_gain_db": [0, 5],
            "noise_figure_db": [5, 9],
            "noise_density_dbm_hz": [-174, -170],
        },
    ),
    (TEAM_ID, {"fading": "first-order"}, {"speed_kmh": span(0, 30), "correlation": ["low", "high"]}),
    (QUEUE_ID, {}, {"load": span(0.2, 0.8), "traffic": ["poisson", "bursty"]}),
    (QUEUE_ID, {"traffic": "bursty"}, {"burst_frames": [2, 5], "burst_share": span(0.2, 0.5)}),
    (
        SUM_RATE_ID,
        {"scenario": "d2d", "connections": 5, "moving": True},
        {"area_side_m": span(200, 900), "direct_gain_db": [0, 3], "pair_distance_m": [[2, 9], [9, 60]]},
    ),
    (
        SUM_RATE_ID,
        {"scenario": "gaussian-ic"},
        {"jammer_to_noise_db": [None, 9], "estimation_error": [0, 0.1], "shadowing_db": [0, 3]},
    ),
    (
        CELLS_ID,
        FEW_CELLS | {"traffic": "files", "file_kbit": 5},
        {"load_mbps": [4, 32], "feedback_delay_frames": [0, 5], "estimation_error": span(0, 0.3)},
    ),
    (
        CELLS_ID,
        MOVING,
        {"cell_radius_m": span(60, 150), "handover_margin_db": [0, 6], "handover_time_s": [0, 0.5]},
    ),
    (
        ID,
        {"trace": 3 * rayleigh(30, 4, 2, 2), "noise_power": 1, "target_nats": 9},
        {"jammer_to_noise_db": [None, 2, 9], "estimation_error": [0, 0.3]},
    ),
]


def test_every_setting_that_can_be_drawn_has_a_case():
    assert {name for _, _, drawn in CASES for name in drawn} == set(DRAWABLE)


@pytest.mark.parametrize(("env_id", "fixed", "drawn"), CASES, ids=["-".join(case[2]) for case in CASES])
def test_each_row_of_a_batch_plays_the_episode_of_its_settings(env_id, fixed, drawn):
    fixed, rows = BRIEF | fixed, 6
    envs = gym.make_vec(env_id, rows, episode_settings=drawn, threads=2, **fixed)
    envs.reset(seed=100)  # so that each row has the remains of another episode
    rng, seen, infos = np.random.default_rng(1), [envs.reset(seed=0)[0]], []
    for _ in range(fixed["episode_frames"]):
        action = rng.uniform(-0.5, 0.5, envs.single_action_space.shape)
        observations, _, _, _, info = envs.step(np.tile(action, (rows, 1)))
        seen.append(observations)
        infos.append(info)
    assert len(set(map(json.dumps, envs.drawn_settings))) > 1
    for row, values in enumerate(envs.drawn_settings):
        plain = gym.make(env_id, **fixed | values)
        expected, observations = play(plain, row), np.array(seen)[:, row]
        for key in expected.keys() - {"observation"}:
            found = np.array([info[key][row] for info in infos], expected[key].dtype)
            np.testing.assert_allclose(found, expected[key], rtol=1e-6, atol=1e-12, err_msg=f"{key} {values}")
        if "target_nats" in drawn:  # an observation is relative to the target that its seat was told
            ours, theirs = envs.decode(observations[1:]), plain.unwrapped.decode(expected["observation"][1:])
            np.testing.assert_allclose(ours.target_nats, theirs.target_nats, rtol=1e-5)
            np.testing.assert_allclose(ours.gram, theirs.gram, rtol=1e-3, atol=1e-3 * abs(theirs.gram).max())
        else:
            np.testing.assert_allclose(observations, expected["observation"], atol=1e-5, err_msg=str(values))


@pytest.mark.parametrize(
    ("fixed", "drawn", "error"),
    [
        ({"admission": False}, {"target_nats": span(2, 60)}, 1e-3),
        (TRACE, {"target_nats": span(0.2, 20), "jammer_to_noise_db": span(-10, 5)}, 2.5e-2),
        (TRACE, {"jammer_to_noise_db": span(-10, 20)}, 1e-2),
    ],
)
def test_a_range_has_nearly_the_calibration_of_each_value(fixed, drawn, error):
    env = make(episode_settings=drawn, **fixed)
    for seed in range(12):
        info = env.reset(seed=seed)[1]
        expected = make(**fixed, **env.unwrapped.drawn_settings).reset(seed=seed)[1]
        assert "target_nats" not in drawn or info["target_nats"] == expected["target_nats"]
        for key in ("target_nats", "nominal_power_w", "tolerance"):
            assert info[key] == pytest.approx(expected[key], rel=error)


def test_values_have_their_distributions_and_are_independent():
    given = {
        "speed_kmh": span(10, 60),
        "cell_radius_m": span(100, 1000) | {"log": True},
        "feedback_delay_frames": span(1, 3),
        "profile": ["epa", "epa", "etu"],
    }
    drawn = list(map(EpisodeSettings.of(given).draw, range(3000)))
    speeds, radii, delays, profiles = ([own[name] for own in drawn] for name in given)
    assert stats.kstest(speeds, stats.uniform(10, 50).cdf).pvalue > 0.01
    assert stats.kstest(radii, stats.loguniform(100, 1000).cdf).pvalue > 0.01
    assert stats.chisquare([delays.count(value) for value in (1, 2, 3)], [1000] * 3).pvalue > 0.01
    assert stats.binomtest(profiles.count("etu"), 3000, 1 / 3).pvalue > 0.01
    assert stats.spearmanr(speeds, radii).pvalue > 0.01


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_interface_draws_alike_and_passes_its_checker():
    settings = BRIEF | {"episode_settings": SPEEDS}
    env, game = make(**settings).unwrapped, mxl_gym.parallel_env(**settings)
    rows, sb3 = mxl_gym.SharedVectorEnv(2, **settings), mxl_agents.make_vec_env(2, **settings)
    assert env.drawn_settings == {}
    sb3.unwrapped.seed_each([6, 7])
    sb3.reset()
    for face in (env, game, rows):
        face.reset(seed=7)
    assert (
        env.drawn_settings
        == game.drawn_settings
        == rows.drawn_settings[6]
        == sb3.get_attr("drawn_settings")[1]
    )
    assert rows.drawn_settings[7] != env.drawn_settings
    env.reset()
    assert env.drawn_settings != game.drawn_settings
    check_env(env, skip_render_check=True)
    check_for_sb3(env)
    parallel_api_test(game, 10)
    parallel_seed_test(lambda: mxl_gym.parallel_env(**settings))
    twin = gym.make(EnvSpec.from_json(make(**settings).spec.to_json()))
    assert twin.unwrapped.settings == env.settings


def test_agents_are_told_the_typical_values_and_not_the_episodes():
    drawn = {"estimation_error": span(0.1, 0.3), "feedback_delay_frames": [1, 2, 6], "load": [0.2, 0.6]}
    seat = mxl_gym.seat_of(gym.make(QUEUE_ID, episode_settings=drawn))
    assert (seat.estimation_error, seat.feedback_delay_frames, seat.queue.load) == pytest.approx(
        (0.2, 3, 0.4)
    )


def test_a_read_only_copy_plays_on(tmp_path):
    envs = gym.make_vec(CELLS_ID, 2, episode_settings={"cell_radius_m": span(60, 150)}, **MOVING)
    envs.reset(seed=0)
    joblib.dump(envs, tmp_path / "envs")
    twin, actions = joblib.load(tmp_path / "envs", mmap_mode="r"), np.zeros(envs.action_space.shape)
    assert np.array_equal(twin.step(actions)[0], envs.step(actions)[0])
    assert np.array_equal(twin.reset()[0], envs.reset()[0])


def test_a_keyword_fixes_what_a_preset_draws_and_vary_keeps_the_other_draws():
    whole, fixed = make(scenario="drawn-train"), make(scenario="drawn-train", speed_kmh=7)
    varied = make(scenario=mxl_gym.world_of(whole).varied(speed_kmh=7, noise_figure_db=10))
    for env in (whole, fixed, varied):
        env.reset(seed=3)
    left = {name: value for name, value in whole.unwrapped.drawn_settings.items() if name != "speed_kmh"}
    assert fixed.unwrapped.drawn_settings == varied.unwrapped.drawn_settings == left
    np.testing.assert_allclose(varied.unwrapped.drop.gains, whole.unwrapped.drop.gains * 10**-0.3)
    drawing = load_scenario("cells", episode_settings={"speed_kmh": [9], "shadowing_db": [1]})
    assert drawing.replace(episode_settings=None) == load_scenario("cells")
    files = build_world(task="cells", traffic="files", episode_settings={"load_mbps": [4, 8]}).varied(
        load_mbps=9
    )
    assert (files.settings.episode_settings, files.task_object.settings.load_mbps) == (None, 9)


def test_the_presets_have_no_value_in_common():
    train, test = (PRESETS[name].settings["episode_settings"] for name in ("drawn-train", "drawn-test"))
    assert train.keys() == test.keys()
    for ours, theirs in zip(train.values(), test.values(), strict=True):
        assert ours["high"] < theirs["low"] if isinstance(ours, dict) else not set(ours) & set(theirs)


@pytest.mark.parametrize("env_id", [ID, CELLS_ID])
def test_an_export_replays_what_was_drawn(env_id, tmp_path):
    fixed, drawn = BRIEF, {"jammer_to_noise_db": span(0, 9), "target_nats": span(9, 30)}
    if env_id == CELLS_ID:
        fixed, drawn = FEW_CELLS | {"traffic": "files", "file_kbit": 5}, {"load_mbps": span(4, 32)}
    env = gym.make(env_id, episode_settings=drawn | SPEEDS | {"estimation_error": span(0, 0.5)}, **fixed)
    mxl_gym.export_episode(env, tmp_path / "e.npz", 5)
    replayed = play(gym.make(env_id, trace=tmp_path / "e.npz"), 5)
    np.testing.assert_allclose(replayed["loss"], play(env, 5)["loss"], rtol=1e-9)


def test_files_options_and_stored_commands_give_the_same_scenario(tmp_path):
    drawn = SPEEDS | {"jammer_to_noise_db": [None, -3.5], "shadowing_db": span(0.5, 2)}
    expected = load_scenario("nr-uma", episode_settings=drawn, delay_spread_s=None)
    (tmp_path / "typed.toml").write_text(
        'preset = "nr-uma"\n[episode_settings]\nSpeed-kmh = { low = 0, high = 60 }\n'
        'profile = ["EPA", "etu"]\n'
        'jammer_to_noise_db = ["none", "-3.5"]\n[episode_settings.shadowing_db]\nlow = 0.5\nhigh = 2\n'
    )
    assert load_scenario(tmp_path / "typed.toml", delay_spread_s=None) == expected
    for name in ("written.toml", "written.json"):
        (tmp_path / name).write_text(scenario_text(expected, as_json=name.endswith("json")))
        assert load_scenario(tmp_path / name) == expected
    command = (
        "train --scenario nr-uma --delay-spread-s none --episode-settings speed_kmh=0..60,profile=[epa,etu]"
    )
    command += " --episode-settings 'jammer-to-noise-db = [none, -3.5], shadowing_db=.5..2'"
    title, world = chosen_world(_parse(shlex.split(command)))
    assert world.settings == expected
    repeated = repeating_command(Plan.of(title, world), world)
    assert chosen_world(_parse(shlex.split(repeated)[1:]))[1].settings == expected


@pytest.mark.parametrize(
    "text",
    ["speed_kmh=0-60", "speed_kmh=0..0,5", "speed_kmh=0...5", "profile=epa,etu", "load=[1],load=[2]", "{"],
)
def test_an_unclear_option_is_refused(text, cli):
    code, _, errors = cli("scenario", "mobile", "--episode-settings", text)
    assert code == 2
    assert "--episode-settings" in errors


def test_results_record_each_episodes_settings_and_tuning_plays_the_distribution(tmp_path):
    drawn = SPEEDS | {"jammer_to_noise_db": [None, 5], "headroom_db": [[3, 20], [3, 9]]}
    env, expected = make(episode_settings=drawn, **BRIEF), []
    for seed in range(5):
        env.reset(seed=seed)
        expected.append(env.unwrapped.drawn_settings)
    found = mxl_agents.compare({"mine": (Constant(), gym.wrappers.ClipAction(env))}, env, range(5))
    assert "tuned for this case" in found.tuning
    found.save(tmp_path)
    for comparison in (found, mxl_agents.Comparison.load(tmp_path)):
        for result in comparison.results.values():
            assert [
                {name: result.drawn_settings[name][row] for name in drawn} for row in range(5)
            ] == expected
        assert comparison.episodes()["speed_kmh"].tolist() == [own["speed_kmh"] for own in expected] * 2
    tuned_on = episode_scores("uniform", mxl_gym.world_of(env), [({}, seed) for seed in range(5)])
    np.testing.assert_allclose(tuned_on, found.results["mine"].score, rtol=1e-5)
    other = make(episode_settings=drawn | {"profile": ["epa", "eva"]}, **BRIEF)
    with pytest.raises(InputError, match="another episode_settings"):
        mxl_agents.compare([(Constant(), other)], env, range(2))


@pytest.mark.parametrize(
    ("env_id", "fixed", "drawn", "cause"),
    [
        *(
            (ID, {}, {name: [1, 2]}, f"{name} cannot be drawn")
            for name in ("subcarriers", "max_power_w", "sped")
        ),
        (ID, {}, ["speed_kmh"], "must be a dict"),
        (ID, {}, {"speed_kmh": 30}, "speed_kmh: 30 is not a list"),
        (ID, {}, {"speed_kmh": []}, "speed_kmh: .* is not a list"),
        (ID, {}, {"speed_kmh": (0, 60)}, "speed_kmh: .* a range or two choices"),
        (ID, {}, {"speed_kmh": {"min": 0, "max": 9}}, "speed_kmh: a range needs"),
        (ID, {}, {"speed_kmh": span(9, 0)}, "speed_kmh: low must be at most high"),
        (ID, {}, {"speed_kmh": span(0, 9) | {"log": True}}, "with log over 0"),
        (ID, {}, {"speed_kmh": span(-1, 9)}, "can draw speed_kmh=-1"),
        (ID, {}, {"speed_kmh": [1, np.nan]}, "speed_kmh: nan is not a finite"),
        (ID, {}, {"feedback_delay_frames": [0, 0.5, 1]}, "0.5 is not a whole"),
        (ID, {}, {"profile": ["epa", "etv"]}, "can draw profile='etv'"),
        (ID, {}, {"admission": [0, 0, 0]}, "admission is no number"),
        (ID, {}, {"gradient_noise": [0, 1]}, "gradient_noise needs feedback"),
        (ID, {}, {"profile": ["tdl-a", "epa"], "delay_spread_s": [1e-7]}, "profile='epa'.*delay_spread_s"),
        (ID, {}, {"antenna_gain_db": span(-90, 0)}, "can draw antenna_gain_db=-90.*unreachable"),
        (ID, {}, {"load": [0.5]}, "load is for the queue task"),
        (ID, {}, {"load_mbps": [4]}, "load_mbps is for the cells task"),
        (ID, {"speed_kmh": 3}, SPEEDS, "speed_kmh has no effect, since episode_settings draws it"),
        (ID, {"target_kbps": 300}, {"target_nats": [9]}, "target_kbps has no effect"),
        (ID, {"fading": "first-order"}, SPEEDS, "profile has no effect with fading"),
        (ID, {"trace": 3 * rayleigh(9, 4, 2, 2)}, SPEEDS, "speed_kmh cannot be drawn, since a trace"),
        (CELLS_ID, {}, {"load_mbps": [4, 8]}, "load_mbps needs traffic"),
        (CELLS_ID, {}, {"update_probability": [1, 1, 0.5]}, "does not model update_probability"),
        (CELLS_ID, {}, {"traffic": [None, "files"]}, "traffic cannot be drawn"),
        (SUM_RATE_ID, {}, {"tolerance_factor": [1, 3]}, "tolerance_factor has no effect in the sum-rate"),
    ],
)
def test_what_cannot_be_drawn_is_refused_by_name(env_id, fixed, drawn, cause):
    with pytest.raises(InputError, match=cause):
        gym.make(env_id, episode_settings=drawn, **fixed)


def test_a_given_drop_leaves_no_gains_to_draw():
    plain, drawn = make().unwrapped, {"shadowing_db": [3, 9]}
    plain.reset(seed=0)
    for call in (
        lambda: make(drop=plain.drop, episode_settings=drawn),
        lambda: make(episode_settings=drawn).reset(options={"drop": plain.drop}),
        lambda: build_world(drop=plain.drop).varied(episode_settings=drawn),
    ):
        with pytest.raises(InputError, match="shadowing_db cannot be drawn"):
            call()
