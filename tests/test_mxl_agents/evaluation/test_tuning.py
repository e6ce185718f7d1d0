"""The search, and the parameters that it stored."""

import itertools
from collections import Counter

import numpy as np
import pytest

import mxl_agents
from helpers import make
from mxl_agents.evaluation.search import search
from mxl_agents.evaluation.tuning import confirmed, episode_scores, tune
from mxl_agents.results.result import VALIDATION_SEEDS_FROM
from mxl_agents.tuned import stored_parameters
from mxl_gym import build_world

COARSE = {
    "mxl": {"eta": (0.5, 1.0, 3.0)},
    "mxl-warm": {"eta": (0.06, 0.12, 0.3, 0.75), "exponent": (0, 0.25, 0.5)},
    "mxl-bandit": {"eta": (0.12, 0.75), "exponent": (0, 0.5), "perturbation": (0.02,), "trust": (1e-5, 1e-2)},
    "gradient-descent": {"step": (0.05, 0.1, 0.24), "exponent": (0, 0.5), "clip": (1, 3)},
    "water-filling": {"margin": (-0.02, 0, 0.03), "smoothing": (0, 0.5, 0.9)},
    "foschini-miljanic": {"step": (0.1, 0.5, 1.1), "margin": (-0.02, 0, 0.03)},
}


def scorer(function):
    return lambda wanted: np.array([function(np.array(point), episode) for point, episode in wanted])


def test_the_search_leaves_a_local_minimum():
    def two_basins(point, episode):
        return min(1.0 + 0.01 * np.abs(point - (5, 2)).sum(), 0.9 + 0.03 * np.abs(point - (40, 8)).sum())

    assert search(scorer(two_basins), (60, 10), 64, [(5, 2)]) == (40, 8)


def test_the_search_backs_away_from_a_rare_blow_up():
    def bolder_is_better(point, episode):
        return 1 - 0.002 * point[0] + 30.0 * (episode == 200) * max(point[0] - 17, 0)

    assert search(scorer(bolder_is_better), (25,), 256, [(0,)]) == (17,)


def test_a_good_guess_is_confirmed_with_few_episodes_of_its_neighbours():
    played = []

    def bowl(point, episode):
        played.append(tuple(point))
        return 1 + 0.1 * np.sin(episode) + 0.01 * ((point - (9, 4, 4)) ** 2).sum()

    assert search(scorer(bowl), (20, 9, 9), 64, [(9, 4, 4)]) == (9, 4, 4)
    counts = Counter(played)
    assert (counts.pop((9, 4, 4)), max(counts.values()) <= 5) == (64, True)


def test_the_guess_is_kept_if_the_first_episodes_mislead():
    def misleading(point, episode):
        return 1 + point[0] * (-0.01 if episode < 4 else 0.01)

    assert search(scorer(misleading), (20,), 64, [(0,)]) == (0,)


def test_the_search_follows_a_ridge_and_leaps_a_gap():
    def ridge(point, episode):
        return 1 + 0.1 * abs(point[0] - 30 + point[1]) - 0.01 * point[1]

    def gap(point, episode):
        return 1 + 0.1 * abs(point[0] - 70) + (-0.01 if point[1] == 8 else 0.01 * abs(point[1] - 1))

    assert search(scorer(ridge), (100, 11), 64, [(30, 0)]) == (20, 10)
    assert search(scorer(gap), (121, 11), 64, [(70, 1)]) == (70, 8)


def test_a_score_that_is_no_number_loses():
    assert search(
        scorer(lambda point, _: np.nan if point[0] > 6 else 1 - 0.01 * point[0]), (9,), 8, [(8,)]
    ) == (6,)


def test_tuning_is_as_good_as_trying_a_whole_grid_on_the_same_validation_seeds():
    env = make(episode_frames=30, focal=1)
    seeds = range(VALIDATION_SEEDS_FROM, VALIDATION_SEEDS_FROM + 8)
    grid = [{"eta": e, "exponent": x} for e in np.geomspace(0.01, 3, 16) for x in (0, 0.3, 0.6, 1)]
    scores = episode_scores("mxl-warm", env.unwrapped.world, list(itertools.product(grid, seeds)))
    agent = mxl_agents.make("mxl-warm", env, **tune("mxl-warm", env.unwrapped.world, 8))
    found = mxl_agents.evaluate(agent, env, seeds, best_fixed=False).score.mean()
    assert found <= scores.reshape(len(grid), -1).mean(axis=1).min() + 0.002


def test_the_papers_mxl_keeps_its_exponent():
    assert tune("mxl", build_world(episode_frames=5), 1).keys() == {"eta"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "name"),
    [("mobile", name) for name in COARSE] + [("delayed", "mxl-warm"), ("static", "mxl-warm")],
)
def test_no_point_of_a_coarse_grid_clearly_beats_the_stored_parameters(scenario, name):
    world, seeds = build_world(scenario), range(2_000_000, 2_000_032)  # neither tuned nor reported on
    grid = [
        dict(zip(COARSE[name], values, strict=True)) for values in itertools.product(*COARSE[name].values())
    ]
    stored = episode_scores(name, world, [(stored_parameters(world)[name], s) for s in seeds])
    others = episode_scores(name, world, list(itertools.product(grid, seeds))).reshape(len(grid), -1)
    for point, scores in zip(grid, others, strict=True):
        assert sum(mxl_agents.Estimate.of(scores - stored)) > -0.002, point


def test_a_given_step_leaves_the_rest_tuned_and_a_given_exponent_keeps_the_steps_size():
    env = make()
    given, tuned = (mxl_agents.make(name, env) for name in ("gradient-descent:step=0.24", "gradient-descent"))
    assert (given.exponent, given.clip) == (tuned.exponent, tuned.clip) != (0.5, np.inf)
    tuned, bent = mxl_agents.make("mxl-warm", env), mxl_agents.make("mxl-warm", env, exponent=0.9)
    assert bent.eta / 40**0.9 == pytest.approx(tuned.eta / 40**tuned.exponent, rel=0.01)


def test_tuning_plays_validation_seeds_only(monkeypatch):
    seeds = set()

    def scores(name, world, trials):
        seeds.update(seed for _, seed in trials)
        return np.ones(len(trials))

    monkeypatch.setattr("mxl_agents.evaluation.tuning.episode_scores", scores)
    tune("mxl", build_world(), 8)
    assert seeds == set(range(1_000_000, 1_000_008))


def test_a_choice_on_few_episodes_must_beat_the_presets_parameters_on_further_ones():
    world, lucky = build_world(episode_frames=40), {"margin": 0.5, "smoothing": 1.0}
    stored = stored_parameters(world)["water-filling"]
    assert confirmed("water-filling", world, lucky, 2) == stored
    assert confirmed("water-filling", world, lucky, 64) == lucky
    strict, careful = world.varied(tolerance_factor=50), {"margin": 0.08, "smoothing": 0.0}
    assert confirmed("water-filling", strict, careful, 2) == careful


def test_an_agent_made_for_another_loss_must_beat_its_stored_parameters_on_further_episodes():
    world, lucky = build_world(task="efficiency"), {"eta": 0.0039, "exponent": 0.3}  # best on the first 64
    assert confirmed("mxl-warm", world, lucky, 64) == stored_parameters(world)["mxl-warm"]


def test_a_baselines_alternative_is_found_however_narrow_its_basin(monkeypatch):
    def scores(name, world, trials):
        return (
            np.array(
                [(own["habit"], own["inertia"], own["patience"]) != (0.2, 0.15, 0.5) for own, _ in trials]
            )
            + 1.0
        )

    monkeypatch.setattr("mxl_agents.evaluation.tuning.episode_scores", scores)
    world = build_world(task="team", speed_kmh=30)
    stored = mxl_agents.make("forecast-pricing", world).members[0].caller.agent
    assert (stored.habit, tune("forecast-pricing", world, 4)["habit"]) == (0, 0.2)
    assert (
        confirmed("forecast-pricing", world, dict.fromkeys(("habit", "inertia", "patience"), 0), 4)["habit"]
        == 0.2
    )
