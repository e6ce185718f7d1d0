"""Every number of a comparison, worked out anew from a plain loop."""

import gymnasium as gym
import numpy as np
import pytest

import mxl_agents
from helpers import ID, QUEUE_ID, TEAM_ID, play
from mxl_agents import Estimate
from mxl_agents.results.board import lead_columns
from mxl_agents.results.delays import Waits
from mxl_agents.suite import suite_of
from mxl_gym.control import Objective, best_fixed, oracle

SEEDS = [3, 0, 8, 5, 1]


def row_and_truth(env_id, name, **settings):
    """The agent's row of the table, its result, and each measure of the infos as (episode, frame, ...)."""
    env = gym.make(env_id, episode_frames=40, **settings)
    found = mxl_agents.compare([name], env, SEEDS, tune=False)
    episodes = [play(env, seed, agent=mxl_agents.make(name, env)) for seed in SEEDS]
    truth = {key: np.array([episode[key] for episode in episodes]) for key in episodes[0]}
    return found.to_pandas().set_index("agent").loc[name].to_dict(), found.results[name], truth


@pytest.mark.parametrize("env_id", [ID, TEAM_ID])
def test_the_columns_of_a_rate_target(env_id):
    row, result, truth = row_and_truth(
        env_id, "water-filling", target_swing=0.4, target_hold_frames=5, connections=3
    )
    scores = (truth["loss"] / truth["nominal_power_w"]).reshape(len(SEEDS), -1).mean(axis=1)
    missed = np.atleast_3d(truth["rate_nats"] < truth["target_nats"] * (1 - 1e-6)).mean(axis=1)
    expected = {
        "score": scores.mean(),
        "score_ci95": Estimate.of(list(scores)).half_width,
        "median_score": sorted(scores)[2],
        "power_w": truth["power_w"].mean(),
        "loss_w": truth["loss"].mean(),
        "power_over_nominal": (truth["power_w"] / truth["nominal_power_w"]).mean(),
        "rate_over_target": (truth["rate_nats"] / truth["target_nats"]).mean(),
        "outage": missed.mean(),
        "regret_oracle": scores.mean() - result.oracle_score.mean(),
    }
    if env_id == TEAM_ID:
        expected |= {"worst_outage": missed.max(axis=1).mean(), "outage_1": missed[:, 1].mean()}
    else:
        expected["regret_best_fixed"] = np.mean(
            scores - result.best_fixed_loss / truth["nominal_power_w"][:, 0]
        )
    assert {key: row[key] for key in expected} == pytest.approx(expected, rel=1e-5)


def test_the_columns_of_a_queue():
    settings = {"buffer_frames": 2, "load": 0.9, "frame_duration_s": 2e-3, "subcarrier_spacing_hz": 15e3}
    row, _, truth = row_and_truth(QUEUE_ID, "max-weight", **settings)
    total = {
        key: truth[key].sum(axis=1) for key in ("power_w", "served_nats", "dropped_nats", "arrived_nats")
    }
    joules, bits = total["power_w"] * 2e-3, total["served_nats"] / np.log(2) * 15e3 * 2e-3
    accepted = truth["arrived_nats"] - truth["dropped_nats"]
    delays_ms = 2 * np.mean(
        [
            Waits.of(*pair.cumsum(axis=1)).mean_and_tail()
            for pair in np.stack([accepted, truth["served_nats"]], 1)
        ],
        0,
    )
    expected = {
        "energy_j_per_bit": np.mean(joules / bits),
        "dropped_share": np.mean(total["dropped_nats"] / total["arrived_nats"]),
        "delay_ms": delays_ms[0],
        "delay_p95_ms": delays_ms[1],
    }
    assert min(expected.values()) > 0
    assert {key: row[key] for key in expected} == pytest.approx(expected, rel=1e-5)
    assert float(
        suite_of("queue").scoring.measures["energy_j_per_bit"].cell(row["energy_j_per_bit"])
    ) == pytest.approx(np.mean(joules / bits * 1e6), rel=0.01)


@pytest.mark.parametrize(("late_nats", "percentile"), [(4, 1), (6, 9)])
def test_the_95th_percentile_weighs_each_wait_by_its_nats(late_nats, percentile):
    """A few nats wait 9 frames. The rest of 100 come later, and wait 1."""
    accepted, served = np.zeros((2, 12))
    accepted[0] = served[9] = late_nats
    accepted[10] = served[11] = 100 - late_nats
    assert Waits.of(accepted.cumsum(), served.cumsum()).mean_and_tail() == pytest.approx(
        (1 + 0.08 * late_nats, percentile)
    )


def test_an_estimate_takes_any_list_of_numbers():
    assert Estimate.of([1, 2, 3]) == pytest.approx((2, 4.3027 / np.sqrt(3)), rel=1e-4)  # Student's table
    with pytest.raises(ValueError, match="shape"):
        Estimate.of([[1, 2], [3, 4]])


def test_a_lead_and_a_relative_curve_are_taken_against_the_rival():
    env = gym.make(ID, episode_frames=30)
    curves = mxl_agents.vary("speed_kmh", [3], ["uniform"], env, range(12), tune=False, jobs=1)
    ours, theirs = (curves.comparisons[0].results[name] for name in ("uniform", "mxl-warm"))
    share = ours.score.mean() / theirs.score.mean() - 1
    assert lead_columns(ours, theirs)["lead_share"] == pytest.approx(share)
    line = curves.plot(measure="relative_loss").axes[0].lines[1]
    assert line.get_ydata() == pytest.approx([np.mean(ours.loss / theirs.loss)])


def test_the_curves_and_the_comparators_are_of_the_frames_that_were_played():
    """The solvers themselves are checked against CVXPY elsewhere."""
    env = gym.make(ID, episode_frames=600, subcarriers=2, focal=2)
    result = mxl_agents.evaluate(mxl_agents.make("uniform", env), env, [4], record=True)
    truth, limit_w = play(env, 4, spread=0.0), env.unwrapped.seat.max_power_w
    objective = Objective(truth["target_nats"], truth["tolerance"])
    each, fixed = (solve(truth["effective_channel"], objective, limit_w) for solve in (oracle, best_fixed))
    for curve, losses in ((result.score_curve, truth["loss"]), (result.oracle_score_curve, each.loss)):
        assert curve[0] == pytest.approx((losses / truth["nominal_power_w"]).reshape(200, 3).mean(axis=1))
    assert result.trajectory()["oracle_power_w"].tolist() == pytest.approx(each.power_w)
    assert np.any(each.loss > 1.001 * each.power_w)
    assert (result.best_fixed_loss[0], result.best_fixed_gap[0]) == pytest.approx(
        (fixed.loss, fixed.gap), 0.01, 0
    )
    assert fixed.gap > 0
