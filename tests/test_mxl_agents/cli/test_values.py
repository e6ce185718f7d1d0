"""Values on the command line, the commands that we store, and any task with any preset."""

import itertools
import random
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from helpers import rayleigh
from mxl_agents import Curves
from mxl_agents.cli import _parse
from mxl_agents.cli.options import chosen_world
from mxl_agents.learned.policy_files import shipped_path
from mxl_agents.suite import algorithms, own_task
from mxl_agents.training.plan import Plan, repeating_command
from mxl_agents.training.worlds import worlds_of
from mxl_gym import PRESETS, TASKS, Episodes, build_world, load_scenario

BRIEF = ["--episode-frames", 2]
COMMANDS = {
    "compare": ["compare", "--episodes", 2, "--no-tune", "--no-best-fixed"],
    "vary": [
        "compare",
        "--episodes",
        2,
        "--no-tune",
        "--jobs",
        1,
        "--vary",
        "target_nats=8,12",
        "--agents",
        "uniform",
    ],
    "export": ["export", "episode.npz"],
    "tune": ["tune", "--episodes", 1, "--agents", "mxl"],
    **{
        name: ["train", "--algorithm", name, "--steps", 1, "--episodes", 2]
        for name in ("ppo", *filter(own_task, algorithms()))
    },
}
COMBINATIONS = list(itertools.product(COMMANDS, TASKS, sorted(PRESETS.keys() - {"large"})))


@pytest.mark.parametrize(
    ("option", "text", "value"),
    [
        ("max_power_dbm", "-3,0,.5,+7", (-3, 0, 0.5, 7)),
        ("jammer_to_noise_db", "-.5", -0.5),
        ("antenna_gain_db", "-1e1", -10),
        ("speed_kmh", "[.5, 2., 03, 1e1]", (0.5, 2, 3, 10)),
        ("headroom_db", "3,20", (3, 20)),
        ("headroom_db", "(2,9)", (2, 9)),
        ("profile", "['EPA',eva,epa,etu]", ("epa", "eva", "epa", "etu")),
        ("admission", "False", False),
        ("target_nats", "None", None),
    ],
)
def test_a_value_is_read_as_it_is_meant(option, text, value, cli):
    assert cli(
        "scenario",
        "nr-uma" if value is None else "mobile",
        "--out",
        "a.toml",
        f"--{option.replace('_', '-')}",
        text,
    )[::2] == (0, "")
    assert getattr(load_scenario("a.toml"), option) == (
        value if isinstance(value, bool | None) else pytest.approx(value)
    )


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("scenario --connections 2 --speed-kmh 2,5", "write 2.5"),
        ("scenario --shadowing-db 7,5", "write 7.5"),
        ("compare --agents mxl:eta=0,5", "with a point"),
        ("compare --vary estimation_error=0,1,0,2", "with a point"),
        ("train --steps 100.000", "digits alone"),
        ("train --task team --tx-antennas 2,2,2,2,2,2,4", "error: ppo: rows must be alike"),
        ("leaderboard --traces missing.npy", "cannot read"),
        (f"leaderboard --policies {shipped_path('learned-queue')}", "reads backlog_nats"),
        ("tune --all-presets --speed-kmh 3", "no task or settings"),
    ],
)
def test_what_would_be_misread_or_ignored_is_pointed_out(words, advice, cli):
    errors = cli(*words.split())[2]
    assert (advice in errors, "%" in errors) == (True, False)


@pytest.mark.slow
def test_a_curves_values_are_numbers_however_they_are_written(cli):
    words = ["--vary", "antenna_gain_db=-.5,.5,1e1", "--out", "out", *BRIEF]
    assert cli(*COMMANDS["vary"], *words)[0] == 0
    assert Curves.load("out").values == [-0.5, 0.5, 10]


@pytest.mark.slow
def test_the_table_states_held_and_moving_targets(cli):
    words = [*COMMANDS["vary"], "--vary", "subcarriers=4,8", *BRIEF, "--record"]
    _, held, warned = cli(*words, "--out", "held")
    assert ("held at the environment's default: 48.46 nats" in held, "warning" in warned) == (True, False)
    moving = cli(*words, "--default-targets", "--out", "moving")[1]
    assert "At subcarriers = 4, rate targets have their own default: 24.23 nats" in moving
    for name, ratio in (("held", 1), ("moving", 2)):
        few, many = (own.trajectory()["target_nats"].mean() for own in Curves.load(name).comparisons)
        assert many == pytest.approx(ratio * few)


@pytest.mark.parametrize("command", ["export e.npz", "scenario", "inspect h.npy", "sweep", "tune", "train"])
@pytest.mark.parametrize(
    "mistake", ["--load 0.5", "--key H", "--speed-kmh -1", "--feedback links --estimation-error 1"]
)
def test_advice_names_only_options_that_exist(command, mistake, cli):
    np.save("h.npy", rayleigh(3, 2, 2, 2))
    advice = cli(*command.split(), *mistake.split())[2]
    assert set(re.findall(r"--([\w-]+)", advice)) <= {
        name.replace("_", "-") for name in vars(_parse(command.split()))
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mxl_gym.InputWarning")
@pytest.mark.parametrize("task", TASKS)
def test_a_stored_command_gives_the_same_plan(task, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mxl_gym.tasks.queue.warn_of_overload", lambda *_: None)  # it plays 12 drops
    Path("my data").mkdir()
    np.save("my data/h.npy", rayleigh(9, 2, 2, 4, 2, 2))
    trace = {"trace": "my data/h.npy", "axes": "time,receiver,transmitter,subcarrier,rx,tx", "frames": "-8:"}
    own = {
        "profile": ["epa", "etu"],
        "positions_m": [[-90, 0], [0, 75.5]],
        "connections": 2,
        "antenna_gain_db": -1e-3,
    }
    uncapped = {} if task == "sum-rate" else {"sinr_cap_db": None}
    of_cells = (
        ("cells", {"sectors": 3, "control": "schedule", "target_bler": 0.2}),
        ("a file", {"users_per_cell": None, "positions_m": own["positions_m"], "connections": 2}),
        ("h", trace | {"station_of": [1, 0], "station_power_w": 4}),
    )
    of_others = (
        *(("a file", {"scenario": name, **uncapped}) for name in PRESETS if name != "large"),
        ("nr-uma", {"scenario": "nr-uma", "fading": "first-order"}),  # which leaves its profile idle
        ("h", trace | {"feedback": "channel", "frame_duration_s": 0.01}),
        ("mobile", own),
    )
    for title, settings in of_cells if task == "cells" else of_others:
        world = build_world(task=task, **settings)
        plan = Plan.of(title, world, gamma=0.1234567)
        options = _parse(shlex.split(repeating_command(plan, world))[1:])
        assert Plan.of(title, chosen_world(options)[1], gamma=options.gamma) == plan


@pytest.mark.filterwarnings("ignore::mxl_gym.InputWarning")
@pytest.mark.parametrize("settings", [{"scenario": "nr-umi"}, {"scenario": "masked"}, {"connections": 2}])
def test_every_variation_that_training_will_meet_can_be_played(settings):
    plan = Plan.of("title", build_world(episode_frames=2, **settings), algorithm="learned", varied=True)
    scenarios = {own.settings for own in worlds_of(plan).training}
    assert sum("speed_kmh" in (scenario.episode_settings or ()) for scenario in scenarios) >= 4
    for scenario in scenarios:
        Episodes(build_world(scenario)).reset([2**62])


def check_combination(cli, command, task, preset):
    code, output, errors = cli(*COMMANDS[command], "--task", task, "--scenario", preset, *BRIEF)
    has_begun = "%" in errors or "Training" in output
    assert code == 0 or (code, has_begun) == (2, False), errors


def some_combinations(task):
    """Drawn for each task by itself, so that a new task leaves the others' as they are."""
    return random.Random(task).sample([own for own in COMBINATIONS if own[1] == task], 4)


@pytest.mark.slow
@pytest.mark.parametrize(("command", "task", "preset"), [*itertools.chain(*map(some_combinations, TASKS))])
@pytest.mark.usefixtures("brief_training")
def test_a_combination_works_or_is_refused_before_the_long_part(command, task, preset, cli, monkeypatch):
    monkeypatch.setattr("mxl_agents.evaluation.tuning.tune", lambda *_: {})
    check_combination(cli, command, task, preset)
