"""What spares a user's time, or shows where it goes: the default table, the tuning cache, and progress."""

import json
import re
import sys
import time

import gymnasium as gym
import numpy as np
import pytest

import mxl_agents
from helpers import ID, make, rayleigh
from mxl_agents.baselines.simple import Uniform
from mxl_agents.evaluation import tuning, tuning_cache
from mxl_agents.evaluation.lineup import line_up
from mxl_agents.support import progress
from mxl_agents.support.progress import Progress
from mxl_gym import InputError, build_world

SMALL = {"episode_frames": 4, "connections": 2, "subcarriers": 2}


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, "mxl-warm forecast-water-filling learned water-filling uniform"),
        ({"feedback": "rate"}, "mxl-bandit forecast-water-filling learned foschini-miljanic uniform"),
        ({"task": "team"}, "metric-mxl forecast-pricing learned-team priced-water-filling uniform"),
        (
            {"task": "team", "feedback": "links"},
            "metric-mxl central learned-team priced-water-filling uniform",
        ),
        (
            {"task": "team", "feedback": "channel"},
            "mxl-warm forecast-water-filling learned water-filling uniform",
        ),
        ({"task": "queue"}, "backlog-mxl opportunistic learned-queue max-weight uniform"),
        ({"task": "efficiency"}, "mxl-efficiency dinkelbach full-power uniform"),
        ({"task": "sum-rate"}, "mxl-sum-rate forecast-ascent learned-sum-rate wmmse full-power"),
        ({"task": "cells"}, "mxl-cells cell-pricing learned-cells proportional-fair round-robin"),
    ],
)
def test_the_default_table_has_the_main_agents_that_can_play(settings, expected):
    assert set(line_up(None, [build_world(**settings)]).rows) == set(expected.split())


def test_the_default_table_says_why_a_place_is_empty():
    lineup = line_up(None, [build_world(task="queue", feedback="rate")])
    assert list(lineup.skipped) == ["max-weight"]
    assert "needs feedback" in lineup.skipped["max-weight"]


def test_all_is_every_agent_beside_those_that_are_named(registries):
    worlds = [build_world()]
    assert len(everyone := line_up("all", worlds).rows) == 16
    assert list(line_up(["mxl:eta=1", " All", "learned", Uniform], worlds).rows) == [
        *everyone,
        "mxl:eta=1",
        "Uniform",
    ]
    with pytest.raises(InputError, match="all"):
        mxl_agents.register("all", Uniform)


@pytest.fixture
def tuned(monkeypatch, tmp_path):
    """Compares with a cache in `tmp_path`. Returns the parameters, and the agents that were tuned anew."""
    names, tune = [], tuning.tune
    monkeypatch.setattr(tuning_cache, "cache_folder", lambda: tmp_path / "cache")
    monkeypatch.setattr(tuning, "tune", lambda name, *rest: names.append(name) or tune(name, *rest))

    def compare(env, agents=("mxl-warm",)):
        names.clear()
        return mxl_agents.compare(list(agents), env, range(2), best_fixed=False).parameters, sorted(names)

    return compare


def test_a_second_comparison_tunes_nothing(tuned):
    first, names = tuned(make(**SMALL))
    assert names == ["mxl-warm"]
    (env := make(**SMALL)).reset(seed=3)
    assert tuned(env) == (first, [])
    assert tuned(env, ["water-filling"])[1] == ["water-filling"]


@pytest.mark.parametrize(("task", "expected"), [("single", 64), ("team", 112)])
def test_a_team_is_tuned_on_more_episodes(task, expected, tuned, monkeypatch):
    asked = set()
    monkeypatch.setattr(tuning, "tune", lambda name, world, episodes: asked.add(episodes) or {})
    tuned(build_world(task=task, **SMALL))
    assert asked == {expected}


def test_an_agent_without_parameters_is_neither_tuned_nor_kept(tuned, tmp_path):
    assert tuned(make(**SMALL), ["uniform"])[1] == ["mxl-warm"]  # the reference
    assert [path.name for path in (tmp_path / "cache").rglob("*.json")] == ["mxl-warm.json"]


def test_whatever_changes_the_episodes_is_tuned_anew(tuned, monkeypatch):
    world = build_world(**SMALL)
    (env := make(**SMALL)).reset(seed=0)
    for other in (
        world,
        build_world(**SMALL, speed_kmh=9),
        world.varied(speed_kmh=9),  # which keeps the drops
        gym.make(ID, **SMALL, max_episode_steps=3),
        build_world(**SMALL, others="uniform"),
        build_world(**SMALL, task="queue"),
        build_world(**SMALL, task="queue", holding_cost=0.1),
        build_world(**SMALL, others="foschini-miljanic:step=0.5"),
        build_world(**SMALL, drop=env.unwrapped.drop),
    ):
        assert ("mxl-warm" in tuned(other)[1], tuned(other)[1]) == (True, [])
    monkeypatch.setattr(tuning_cache, "_code_digest", lambda: "of another release")
    assert tuned(world)[1] == ["mxl-warm"]


def test_a_trace_is_known_by_what_its_file_holds(tuned, tmp_path):
    for seed, expected in ((0, ["mxl-warm"]), (0, []), (1, ["mxl-warm"])):
        np.save(tmp_path / "trace.npy", rayleigh(16, 2, 2, 2, seed=seed))
        world = build_world(trace=tmp_path / "trace.npy", noise_power=0.1, target_nats=2.0, max_power_w=10)
        assert tuned(world)[1] == expected


def test_nothing_is_kept_that_a_users_code_has_a_part_in(tuned, registries):
    mxl_agents.register("own", lambda seat, level=0: Uniform(seat), {"level": [0, 1]})
    for _ in range(2):
        assert "own" in tuned(make(**SMALL), ["own"])[1]
        assert tuned(make(**SMALL, others="own"))[1] == ["mxl-warm"]


def test_a_damaged_file_changes_no_result(tuned, tmp_path):
    first, _ = tuned(make(**SMALL))
    (path,) = (tmp_path / "cache").rglob("*.json")
    whole = path.read_bytes()
    tuned(make(**SMALL, speed_kmh=90))
    (of_another,) = set((tmp_path / "cache").rglob("*.json")) - {path}
    changed = json.dumps(json.loads(whole) | {"parameters": {"eta": 99.0, "exponent": 0.0}}).encode()
    for damaged in (b"", whole[:40], b"\xff" * 40, b"[1]", b"{}", changed, of_another.read_bytes()):
        path.write_bytes(damaged)
        assert tuned(make(**SMALL)) == (first, ["mxl-warm"])
        assert path.read_bytes() == whole
    path.unlink()
    path.mkdir()  # so it can be neither read nor written
    assert tuned(make(**SMALL)) == (first, ["mxl-warm"])


def test_code_that_is_edited_under_a_process_keeps_nothing(monkeypatch):
    assert tuning_cache._code_digest.__wrapped__()
    monkeypatch.setattr(tuning_cache, "IMPORTED_AT_S", 0.0)
    assert tuning_cache._code_digest.__wrapped__() is None


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "_UNNOTICED_S", 0.01)
    monkeypatch.setattr(progress, "_LINE_INTERVAL_S", 0.01)


class Slow(Uniform):
    def __init__(self, seat, level=0):
        super().__init__(seat)

    def start(self, feedback):
        time.sleep(0.05)
        return super().start(feedback)


@pytest.mark.parametrize("shown", [None, True, False])
def test_a_long_comparison_shows_its_tuning_and_its_play_unless_told_not_to(
    shown, impatient, registries, capsys
):
    mxl_agents.register("slow", Slow, {"level": [0, 1]})
    mxl_agents.compare(["slow"], make(**SMALL), range(2), best_fixed=False, progress=shown)
    out, err = capsys.readouterr()
    has_lines = [
        bool(re.search(text, err))
        for text in (r"0% of the episodes played; tuning slow: \d+ episodes", r" played\n")
    ]
    assert (out, has_lines) == ("", [shown is not False] * 2)


@pytest.mark.parametrize("shown", [True, False])
def test_tuning_the_link_adaptation_shows_progress_unless_told_not_to(shown, impatient, capsys):
    mxl_agents.tune_settings("round-robin", build_world(task="cells", episode_frames=4), 1, progress=shown)
    assert ("tuning the link adaptation" in capsys.readouterr().err) == shown


def test_a_short_wait_shows_nothing(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_UNNOTICED_S", 1000.0)
    with Progress(None).bar("work", 2) as bar:
        bar.advance()
    assert capsys.readouterr() == ("", "")


def test_a_bar_in_a_terminal_leaves_a_users_output_where_it_was(impatient, monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    stderr = sys.stderr
    with Progress().bar("[bold]work", 2):
        for _ in range(1000):
            time.sleep(0.01 * (sys.stderr is stderr))  # until the bar has taken it over
        print("mine")
    out, err = capsys.readouterr()
    assert (out, "0% [bold]work" in err) == ("mine\n", True)
