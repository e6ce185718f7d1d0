"""The leaderboards and the tuning go case by case, and our pages say what their tables hold."""

import json
import re
from pathlib import Path

import joblib
import leaderboard_extras
import leaderboards
import pandas
import pytest
import timing

import mxl_agents
from helpers import ROOT
from mxl_agents.evaluation import leaderboard
from mxl_agents.results.board import TEXT_COLUMNS, Board
from mxl_agents.suite import Case, suite_of
from mxl_agents.support.tables import read_csv, write_csv
from mxl_agents.tuned import TUNED_FILE, read_tuned, write_tuned
from mxl_gym import TASKS, InputError

SHORT = {"episode_frames": 4}


@pytest.fixture(autouse=True)
def _in_this_process_and_untuned(monkeypatch):
    monkeypatch.setattr("mxl_agents.evaluation.tuning.tune", lambda *_: {})
    with joblib.parallel_config(n_jobs=1):
        yield


def without_links(text):
    return re.sub(r"\[([^]]*)\]\(glossary\.md#[^)]*\)", r"\1", text)


@pytest.mark.parametrize("task", [*TASKS, "cells+files"])
def test_our_page_is_written_from_its_tables(task, tmp_path):
    page = leaderboards.write_page(task, ROOT / "benchmarks/results", tmp_path)
    assert page.read_text() == without_links((ROOT / "docs" / page.name).read_text())


@pytest.fixture
def played_frames(monkeypatch, change_suite):
    """Of each case of the efficiency task that has been played. One of 5 frames is interrupted once."""
    cases = [Case(f"={frames} frames", {"episode_frames": frames}) for frames in (3, 4, 5)]
    change_suite("efficiency", "ranking", cases=cases)
    played, play_case = [], leaderboard._play_case

    def counted(world, *rest):
        played.append(world.episode_frames)
        if played == [3, 4, 5]:
            raise KeyboardInterrupt
        return play_case(world, *rest)

    monkeypatch.setattr(leaderboard, "_play_case", counted)
    return played


def test_a_leaderboard_resumes_with_the_cases_that_are_left(played_frames, cli):
    def board(name):
        return cli("leaderboard", "--task", "efficiency", "--episodes", 2, "--out", name)[0]

    assert (board("resumed.md"), Path("resumed.md").exists()) == (130, False)
    assert (board("resumed.md"), played_frames) == (0, [3, 4, 5, 5])
    assert board("whole.md") == 0
    for ending in ("md", "csv"):
        assert Path(f"resumed.{ending}").read_text() == Path(f"whole.{ending}").read_text()
    assert "| =3 frames |" in Path("whole.md").read_text()
    assert len(list(Path().iterdir())) == 4


def test_a_case_that_was_played_with_other_options_is_not_kept(played_frames, cli):
    for episodes in (2, 3):
        cli("leaderboard", "--task", "efficiency", "--episodes", episodes, "--out", "page.md")
    assert played_frames == [3, 4, 5, 3, 4, 5]
    assert set(pandas.read_csv("page.csv")["episodes"]) == {3}


def test_a_case_that_is_not_played_again_keeps_its_rows(change_suite, tmp_path):
    change_suite("efficiency", "ranking", cases=[Case(title, SHORT) for title in "abc"])
    leaderboards.play("efficiency", tmp_path, episodes=2)
    leaderboards.play("efficiency", tmp_path, ["b"], episodes=3)
    table = pandas.read_csv(tmp_path / "efficiency.csv").drop_duplicates("case")
    assert table[["case", "episodes"]].to_numpy().tolist() == [["a", 2], ["b", 3], ["c", 2]]
    with pytest.raises(InputError, match="no case is named 'd'"):
        leaderboards.play("efficiency", tmp_path, ["d"])


def test_a_page_shows_no_connection_that_only_another_case_has():
    table = leaderboards.stored(ROOT / "benchmarks/results/team.csv", TEXT_COLUMNS)
    assert table["outage_18"].notna().any()
    rows = [line for line in Board("team", table).default_section().splitlines() if line.startswith("| ")]
    assert {len(row.split("|")[-2].split()) for row in rows[2:]} == {7}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "extra", "expected"),
    [
        ("single", "all seats", ["| learned, on the gradient | 0, 1, 2 |", "| all `learned` |"]),
        ("team", None, ["| ppo, shared (seeds 0, 1, 2) |", "| central |", "| ppo-learned | 0, 1, 2 |"]),
        ("queue", "holding cost 0.04", ["| learned-queue, gamma 0 (seed 0) |", "at 0.04, and"]),
        ("sum-rate", "time on gaussian-ic", ["| `wmmse` | 1.000 (", "- `gaussian-ic`: `"]),
    ],
)
def test_a_page_has_every_agent(task, extra, expected, change_suite, monkeypatch, tmp_path):
    small = SHORT | {"connections": 2}
    cases = [
        Case("first", small),
        *[Case("gradient-only", small | {"feedback": "gradient"})] * (task == "single"),
    ]
    change_suite(task, "ranking", cases=cases)
    build_world = leaderboard_extras.build_world
    monkeypatch.setattr(
        leaderboard_extras, "build_world", lambda *own, **more: build_world(*own, **more | small)
    )
    monkeypatch.setattr(timing, "TIMING_ROUNDS", 1)
    leaderboards.play(task, tmp_path, [*(case.title for case in cases), *[extra] * bool(extra)], episodes=2)
    page = leaderboards.write_page(task, tmp_path, tmp_path).read_text()
    agents = mxl_agents.catalogue.playable(build_world(task=task), suite_of(task).roster.agents)[0]
    assert [
        text for text in (*expected, *(f"| {name} |" for name in (*agents, "untrained"))) if text not in page
    ] == []


def test_tuning_resumes_and_can_redo_one_case(cli, monkeypatch):
    tuned = []

    def tune(name, world, episodes):
        tuned.append(world.settings.focal)
        if tuned == [0, 1]:
            raise KeyboardInterrupt
        return {"eta": len(tuned) / 3}

    monkeypatch.setattr("mxl_agents.cli.tune.tune", tune)
    words = ["tune", "--all-presets", "--agents", "mxl", "--out", "found.csv", "--overwrite", "--cases"]
    assert [cli(*words, "mobile/0", "mobile/1")[0] for _ in range(2)] == [130, 0]
    assert (cli(*words, "mobile/2")[0], tuned) == (0, [0, 1, 1, 2])
    found = read_tuned(Path("found.csv"))
    assert {case: own["mxl"]["eta"] for case, own in found.items()} == {
        "mobile/0": 1 / 3,
        "mobile/1": 1,
        "mobile/2": 4 / 3,
    }
    assert found["mobile/1"]["mxl-warm"] == read_tuned(TUNED_FILE)["mobile/1"]["mxl-warm"]


def test_tuned_parameters_of_format_1_open_whole(tmp_path):
    cases = {"mobile/0": {"mxl-bandit": {"eta": 0.19, "trust": 1e-05}, "mine": {"rule": "fast", "taps": 3}}}
    (tmp_path / "old.json").write_text(json.dumps({"format_version": 1, "cases": cases}))
    write_tuned(tmp_path / "new.csv", read_tuned(tmp_path / "old.json"))
    assert read_tuned(tmp_path / "new.csv") == cases


def test_tuned_parameters_open_as_an_editor_saves_them_or_name_what_is_missing(tmp_path):
    path = tmp_path / "tuned.csv"
    text = 'Case, agent, parameters, format_version\r\n,,,\r\nmobile/0, mxl , "eta=2,exponent=0.1",2\r\n \r\n'
    path.write_bytes(text.encode("utf-8-sig"))
    assert read_tuned(path) == {"mobile/0": {"mxl": {"eta": 2, "exponent": 0.1}}}
    for text in ("case;agent;parameters;format_version\nmobile/0;mxl;eta=2;2\n", "a title\n"):
        path.write_text(text)
        for read in (read_tuned, lambda path: read_csv(path, ["case"], 2, "test")):
            with pytest.raises(InputError, match="first line must name the columns case"):
                read(path)


def test_a_table_comes_back_as_it_was_and_holds_no_formula(tmp_path):
    table = pandas.DataFrame(
        {"name": ["=1+1", "007", "NA", "a, b", "-x"], "value": [-0.1, 1 / 3, None, 2, 3]}
    )
    write_csv(tmp_path / "table.csv", table, 1)
    assert "\n'=1+1," in (tmp_path / "table.csv").read_text()
    pandas.testing.assert_frame_equal(
        read_csv(tmp_path / "table.csv", ["name"], 1, "test"), table, check_exact=True
    )
    write_csv(tmp_path / "table.csv", table, 2)
    with pytest.raises(InputError, match="later release"):
        read_csv(tmp_path / "table.csv", ["name"], 1, "test")


def test_a_busy_spell_of_the_machine_counts_against_no_agent(monkeypatch):
    true_s = {"quick": 1.0, "slow": 3.0}
    slowdowns = iter([5, 5, 5, 1, 1, 2])
    monkeypatch.setattr(timing, "TIMING_ROUNDS", 3)
    monkeypatch.setattr(timing, "decision_time_s", lambda name, _: true_s[name] * next(slowdowns))
    assert timing.decision_times_s(list(true_s), world=None) == true_s


@pytest.mark.filterwarnings("error")
def test_a_table_with_a_column_for_each_of_many_connections_is_written_again_in_silence(tmp_path):
    table = leaderboards.stored(ROOT / "benchmarks/results/sum-rate.csv", TEXT_COLUMNS)
    write_csv(tmp_path / "again.csv", table, 1)
    assert "outage_99" in table
    pandas.testing.assert_frame_equal(leaderboards.stored(tmp_path / "again.csv", TEXT_COLUMNS), table)
