"""A table that lacks the strongest classical agent says so."""

import gymnasium as gym
import pytest

import mxl_agents
from helpers import ID, QUEUE_ID, TEAM_ID, make
from mxl_agents import Comparison, compare
from mxl_agents.baselines.forecast_filling import ForecastWaterFilling


def last_line(found):
    return str(found).splitlines()[-1]


@pytest.mark.parametrize(
    ("env_id", "feedback", "strongest"),
    [
        (ID, "channel", "forecast-water-filling"),
        (ID, "rate", "forecast-water-filling"),
        (TEAM_ID, "channel", "forecast-water-filling"),
        (TEAM_ID, "prices", "forecast-pricing"),
        (TEAM_ID, "links", "central"),
        (QUEUE_ID, "gradient", "opportunistic"),
    ],
)
def test_the_line_names_it_for_the_task_and_feedback(env_id, feedback, strongest):
    env = gym.make(env_id, feedback=feedback, episode_frames=3)
    without, by_label, as_object = (
        last_line(compare(agents, env, [0], tune=False, best_fixed=False))
        for agents in (["uniform"], {"rule": strongest}, [mxl_agents.make(strongest, env)])
    )
    assert f"strongest classical agent for this task and feedback, {strongest}, is not" in without
    assert "strongest" not in by_label + as_object


def test_its_class_counts_but_not_a_subclass_or_its_name_as_a_label():
    env = make(episode_frames=3)
    lines = [
        last_line(compare(agents, env, [0], tune=False, best_fixed=False))
        for agents in ([ForecastWaterFilling], ["mxl-forecast"], {"forecast-water-filling": "uniform"})
    ]
    assert ["strongest" in line for line in lines] == [False, True, True]


def test_the_line_is_saved_and_stands_once_under_a_curve(tmp_path):
    curves = mxl_agents.vary(
        "target_nats", [20, 30], ["uniform"], make(episode_frames=3), [0, 1], tune=False, jobs=1
    )
    assert str(curves).count("forecast-water-filling") == 1
    curves.comparisons[0].save(tmp_path)
    assert "forecast-water-filling" in last_line(Comparison.load(tmp_path))
