"""Agents, evaluation and training in the team task."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy.stats import ttest_rel
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import mxl_agents
import mxl_gym
from helpers import Constant, make, play
from mxl_agents import Comparison, compare, difference, evaluate
from mxl_agents.baselines.cooperative import TeamOptimum
from mxl_agents.baselines.simple import Uniform
from mxl_agents.evaluation.leaderboard import board_lineup
from mxl_agents.evaluation.tuning import episode_scores
from mxl_agents.suite import UNTRAINED
from mxl_agents.tuned import is_tuned_for, stored_parameters
from mxl_gym import InputError, world_of
from mxl_gym.control import Objective, coordinate
from team_solvers import last_frame_scores
from test_mxl_gym.envs.test_team import NETWORKS, SMALL, team

ROUGH = SMALL | {
    "update_probability": 0.6,
    "mean_off_frames": 2,
    "mean_on_frames": 2,
    "subcarrier_cap_w": [0, 1e-3, 1],
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("settings", [*NETWORKS, ROUGH])
@pytest.mark.parametrize("name", [*mxl_agents.TEAM_AGENTS, "random"])
def test_evaluate_measures_what_a_plain_loop_does(name, settings):
    env = team(feedback="links", **settings)
    agent = mxl_agents.make(name, env)
    batched, wrapped = (evaluate(agent, face, [3, 1]) for face in (env, gym.Wrapper(env)))
    for measure in ("score", "oracle_score"):
        np.testing.assert_allclose(getattr(batched, measure), getattr(wrapped, measure), rtol=2e-3)
    agent.reseed([1])
    played = play(env, 1, agent=agent)
    outages = ((played["rate_nats"] < played["target_nats"] * (1 - 1e-6)) & played["active"]).mean(axis=0)
    assert wrapped.score[1] == pytest.approx((played["loss"] / played["nominal_power_w"]).mean())
    assert wrapped.connections["outage"][1].tolist() == pytest.approx(outages.tolist())
    assert wrapped.worst_outage[1] == pytest.approx(outages.max())


def test_sharing_one_agent_among_the_seats_changes_nothing():
    env = team(**SMALL)
    each = [mxl_agents.make("priced-mxl", env, seat) for seat in range(3)]
    scores = np.mean([result.score for result in mxl_agents.evaluate_game(each, env, range(4))], axis=0)
    for agent in (mxl_agents.make("priced-mxl", env), each[0]):
        np.testing.assert_allclose(evaluate(agent, env, range(4), best_fixed=False).score, scores, rtol=1e-6)


def test_the_comparator_is_the_local_optimum_of_each_true_frame():
    env = team(feedback="links", **SMALL | {"speed_kmh": 0, "episode_frames": 20})
    found = compare(["central:margin=0.001", "uniform"], env, [0], tune=False, record=True)
    played = play(env, 0, 1)
    links = env.unwrapped.decode(played["observation"][1]).links
    nominal_w = played["nominal_power_w"]
    best = coordinate(links[None], Objective(6.0, played["tolerance"]), nominal_w, 0.2, accuracy=1e-7)
    for result in found.results.values():
        assert 0.97 < result.oracle_score[0] / (best.loss / nominal_w).mean() < 1.001  # it has more starts
    last = found.trajectory().query("frame == 19 and agent.str.startswith('central')")
    assert last.connection.tolist() == [0, 1, 2]
    assert (last.loss / last.nominal_power_w).mean() == pytest.approx(
        (best.loss / nominal_w).mean(), rel=0.02
    )


def test_the_comparator_is_as_good_as_many_starts_of_pricing_and_of_wmmse():
    crowded = {"connections": 4, "subcarriers": 3, "target_nats": 11.0}
    scores = last_frame_scores(range(8), 30, 4, 150, **crowded)
    ours, warm, _, nine, wmmse = (np.exp(np.log(values).mean()) for values in scores.values())
    assert ours < 1.01 * min(nine, wmmse)
    assert wmmse < 1.15 * ours  # or it would be no check
    assert ours < 0.995 * warm


def untrained_result(env, seeds):
    return evaluate(board_lineup(world_of(env), ["learned-team"])[UNTRAINED], env, seeds, best_fixed=False)


@pytest.mark.slow
def test_cooperation_pays_and_training_lowers_the_outage():
    env = team(feedback="links")
    selfish, priced, forecast, learned = (
        evaluate(mxl_agents.make(name, env), env, range(24), best_fixed=False)
        for name in ("water-filling", "priced-water-filling", "forecast-pricing", "learned-team")
    )
    assert priced.score.mean() < selfish.score.mean() / 2.5
    assert forecast.score.mean() < 0.8 * priced.score.mean()
    assert sum(difference(learned, priced)) < 0
    lead = difference(learned, forecast)
    assert lead.mean < lead.half_width  # the published tie
    untrained = untrained_result(env, range(24))
    assert ttest_rel(learned.outage, untrained.outage, alternative="less").pvalue < 0.01


@pytest.mark.slow
def test_training_improves_on_the_untrained_network_at_30_kmh():
    # At the default speed the gain is too small for a few drops to show.
    env = team(speed_kmh=30.0, episode_frames=60)
    learned = evaluate(mxl_agents.make("learned-team", env), env, range(24), best_fixed=False)
    untrained = untrained_result(env, range(24))
    assert sum(difference(learned, untrained)) < 0
    assert np.median(learned.score / untrained.score) < 0.9


def test_a_forecast_helps_the_central_controller():
    env = team(feedback="links", episode_frames=25)
    last, forecast = (
        evaluate(mxl_agents.make("central", env, margin=0.01, trend=trend), env, range(3), best_fixed=False)
        for trend in (0, 1)
    )
    assert (forecast.score < last.score).all()


def test_tuning_scores_each_trial_as_evaluate_does():
    world = mxl_gym.build_world(task="team", **SMALL)
    trials = [({"margin": 0.01, "patience": 0.5}, 1), ({"margin": 0.2, "patience": 0.0}, 2)]
    agents = [mxl_agents.make("priced-water-filling", world, smoothing=0, **values) for values, _ in trials]
    expected = [
        evaluate(agent, world, [seed]).score[0] for agent, (_, seed) in zip(agents, trials, strict=True)
    ]
    np.testing.assert_allclose(episode_scores("priced-water-filling", world, trials), expected, rtol=1e-6)
    linked = mxl_gym.build_world(task="team", feedback="links")
    stored, is_exact = stored_parameters(linked), is_tuned_for(linked)
    assert is_exact
    assert {"central", "priced-mxl", "priced-water-filling", "mxl-warm"} <= stored.keys()


def test_a_shared_model_takes_every_seat_with_its_statistics():
    envs = VecNormalize(mxl_agents.make_vec_env(2, task="team", shared=True, **SMALL))
    model, env = PPO("MlpPolicy", envs, n_steps=8, batch_size=48, seed=0).learn(96), team(**SMALL)

    class ByHand:
        def predict(self, observation):
            rows = envs.normalize_obs(observation.reshape(3, -1))
            return model.predict(rows, deterministic=True)[0].ravel()

    np.testing.assert_allclose(
        evaluate(model, env, [0, 1]).score, evaluate(ByHand(), env, [0, 1]).score, rtol=1e-4
    )
    with pytest.raises(InputError, match="MXLPowerControlTeam-v0"):
        evaluate(model, envs, [0])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: mxl_agents.make("central", team()), "needs feedback='links'"),
        (lambda: mxl_agents.make("central", make(feedback="links")), "whole team"),
        (lambda: mxl_agents.make("learned-team", make()), "needs feedback='prices'"),
        (lambda: evaluate(mxl_agents.make("uniform", team()), team(connections=4), [0]), "team of 7"),
        (lambda: evaluate(mxl_agents.make("uniform", team()), team(target_nats=9), [0]), "target_nats=24"),
        (lambda: evaluate(Constant(), team(), [0]), "231 numbers"),
    ],
)
def test_an_agent_that_does_not_fit_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_the_local_optimum_is_solved_once_for_all_feedback(monkeypatch):
    world, solved, solve = world_of(team(**SMALL)), [], TeamOptimum.solve
    linked = world.varied(feedback="links")
    alone = evaluate(mxl_agents.make("uniform", linked), linked, range(2)).oracle_loss
    monkeypatch.setattr(TeamOptimum, "solve", lambda *given: solved.append(1) or solve(*given))
    results = compare({"central": ("central", linked)}, world, range(2), tune=False).results
    np.testing.assert_allclose([result.oracle_loss for result in results.values()], [alone] * 2)
    assert len(solved) == world.episode_frames


@pytest.mark.slow
def test_a_teams_comparison_is_drawn_and_saved_whole(tmp_path):
    found = compare({"mine": Uniform}, team(**SMALL), range(3), tune=False, record=True)
    assert "local optimum" in str(found)
    middle = sorted(found.results["mine"].score)[1]
    assert found.to_pandas().set_index("agent").median_score["mine"] == middle
    assert f" {middle:.3f} " in str(found)
    assert {"worst_outage", "outage_2"} <= set(found.to_pandas().columns)
    assert found.results["mine"].relative_power == pytest.approx(1.0)
    found.save(tmp_path)
    for table in ("to_pandas", "episodes", "trajectory"):
        pd.testing.assert_frame_equal(getattr(Comparison.load(tmp_path), table)(), getattr(found, table)())
    np.testing.assert_allclose(found.plot(kind="power").axes[0].lines[1].get_ydata(), 1.0, rtol=1e-6)
    curves = mxl_agents.vary("target_nats", [3, 9], [Uniform], team(**SMALL), range(3), tune=False, jobs=1)
    assert curves.to_pandas().query("target_nats == 9").score.notna().all()
    assert "worst outage" in str(curves)
    curves.save(tmp_path / "curves")


@pytest.mark.slow
@pytest.mark.usefixtures("brief_training")
def test_the_commands_take_the_task(cli, monkeypatch):
    monkeypatch.setattr("mxl_agents.evaluation.tuning.tune", lambda *_: {})
    small = [
        "--connections",
        3,
        "--subcarriers",
        2,
        "--target-nats",
        6,
        "--episode-frames",
        20,
        "--episodes",
        3,
    ]
    fast = ["--speed-kmh", 30]  # where the untrained network, a rule with fixed parameters, has much to learn
    assert (
        cli("train", "--algorithm", "learned-team", "--steps", 15_000, *small, *fast, "--out", "run")[0] == 0
    )
    scores = pd.read_csv("run/learning_curve.csv").validation_score
    assert scores.iloc[-1] < 0.98 * scores.iloc[0]
    assert "--task" in cli("train", "--resume", "run", "--task", "single")[2]
    assert "a team of 3" in cli("compare", "--task", "team", *small, "--no-tune", "--agents", "run")[1]
    assert (
        cli("sweep", "--task", "team", "--steps", 1, "--seeds", 0, "--jobs", 1, *small, "--out", "sweep")[0]
        == 0
    )
    assert json.loads(Path("sweep/ppo-dense-0/results.json").read_text())["task"] == "team"
    assert "learned-team" in cli("train", "--task", "team", "--algorithm", "learned")[2]
    assert "prices" in cli("train", "--algorithm", "learned-team", "--scenario", "mobile")[2]


def test_the_learned_team_plays_an_episode_alike_in_any_batch():
    """Interference amplifies a difference in the last digit to percents, so there must be none."""
    env = team(episode_frames=40)
    together, alone = (
        evaluate(mxl_agents.make("learned-team", env), env, seeds, best_fixed=False)
        for seeds in (range(9), [3])
    )
    assert together.score[3] == pytest.approx(alone.score[0], rel=1e-12)
