"""The baselines and `evaluate`."""

import copy

import gymnasium as gym
import numpy as np
import pytest

import literal
import mxl_agents
import mxl_gym
from helpers import ID, assert_feasible, make, play, rayleigh
from mxl_agents.catalogue import playable
from mxl_agents.evaluation.measuring import evaluate
from mxl_agents.suite import suite_of
from mxl_agents.tuned import TUNED_FILE, read_tuned
from mxl_gym import PRESETS, InputError
from mxl_gym.control import Objective, oracle


def score(name, env, seeds=range(40), **parameters):
    return evaluate(mxl_agents.make(name, env, **parameters), env, seeds, best_fixed=False).score.mean()


@pytest.mark.parametrize(
    ("name", "eta", "exponent"), [("mxl", 0.7, 0.5), ("mxl-warm", 0.4, 0.3), ("mxl", "bound", 0.5)]
)
def test_mxl_is_the_recursion(name, eta, exponent):
    trace = 5 * rayleigh(40, 3, 2, 3)
    env = make(trace=trace, max_power_w=4.0, target_nats=14.0, tolerance=0.3)
    played = play(env, agent=mxl_agents.make(name, env, eta=eta, exponent=exponent))
    nominal_w, eta = played["nominal_power_w"][0], np.sqrt(np.log(10)) if eta == "bound" else eta
    prior = np.log(nominal_w / (9 * (4.0 - nominal_w))) * np.eye(3) * (name == "mxl-warm")
    total = np.zeros((3, 3, 3), complex)
    for n, (channel, covariance) in enumerate(zip(trace, played["covariance"], strict=True)):
        expected = literal.exponential_map(eta / max(n, 1) ** exponent * total + prior, 4.0)
        np.testing.assert_allclose(covariance, expected, atol=1e-5)
        total -= np.eye(3) - 0.3 * (literal.rate(channel, expected) < 14.0) * literal.rate_gradient(
            channel, expected
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameters", "slack"),
    [
        ("water-filling", {"margin": 0, "smoothing": 0.5}, 1e-4),
        ("gradient-descent", {"step": 0.3, "exponent": 0.5, "clip": np.inf}, 0.03),
        ("mxl-warm", {"eta": 0.5, "exponent": 0.5}, 0.04),
        ("mxl-adaptive", {}, 0.03),
        ("mxl-bandit", {"eta": 0.3, "exponent": 0.5, "perturbation": 0.05, "trust": 1}, 0.1),
    ],
)
def test_on_a_static_channel_agents_near_the_optimum_that_uniform_power_misses(name, parameters, slack):
    env = make(trace=3 * rayleigh(1, 4, 2, 2), episode_frames=1500, target_nats=5.0, feedback_delay_frames=1)
    played = play(env, agent=mxl_agents.make(name, env, **parameters))
    least = oracle(played["effective_channel"][0], Objective(5.0, played["tolerance"][0]), 4.0).loss
    assert played["nominal_power_w"][0] > 1.3 * least
    assert played["loss"][-200:].mean() == pytest.approx(least, rel=slack)


@pytest.mark.parametrize("delay", [0, 3])
def test_foschini_miljanic_settles_on_the_target_with_even_power(delay):
    env = make(scenario="static", feedback="rate", connections=1, feedback_delay_frames=delay)
    played = play(env, agent=mxl_agents.make("foschini-miljanic", env, step=1, margin=0.1))
    assert played["rate_nats"][-1] == pytest.approx(1.1 * played["target_nats"][-1], rel=1e-4)
    np.testing.assert_allclose(
        played["covariance"][-1], np.tile(np.eye(2), (8, 1, 1)) * played["power_w"][-1] / 16
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "factor"), [("mobile", 0.97), ("static", 1.02), ("noisy", 1.02), ("delayed", 1.02)]
)
def test_adaptive_mxl_keeps_up_with_tuned_mxl(scenario, factor):
    env = make(scenario=scenario)
    assert score("mxl-adaptive", env) < factor * score("mxl-warm", env)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance_factor", [0.2, 20.0])
def test_adaptive_mxl_survives_a_tolerance_ten_times_off(tolerance_factor):
    env = make(tolerance_factor=tolerance_factor)
    assert score("mxl-adaptive", env) < min(score("mxl-warm", env), score("uniform", env))


def test_agents_refuse_feedback_that_they_cannot_use():
    gradient = {"mxl", "mxl-warm", "mxl-adaptive", "gradient-descent"}
    for feedback, refusing in [("gradient", set()), ("rate", gradient)]:
        reasons = playable(make(feedback=feedback).unwrapped.world, mxl_agents.AGENTS)[1]
        assert reasons.keys() == refusing | {"water-filling", "ppo", "sac", "ppo-learned"}
        assert all(f"feedback='{feedback}'" in reason for reason in reasons.values())


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("mlx", "did you mean 'mxl'"),
        ("mxl:etta=1", "did you mean 'eta'"),
        ("mxl:eta=-1", "from 0"),
        ("mxl:eta=nan", "from 0"),
    ],
)
def test_bad_agents_are_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        mxl_agents.make(name, make())


@pytest.mark.slow
@pytest.mark.parametrize("name", mxl_agents.AGENTS)
def test_batched_and_one_by_one_evaluation_agree(name):
    env = make(episode_frames=25, update_probability=0.7)
    agent = mxl_agents.make(name, env)
    batched, wrapped = (evaluate(agent, e, [3, 8, 1], best_fixed=False) for e in (env, gym.Wrapper(env)))
    assert batched.loss == pytest.approx(wrapped.loss, rel=1e-4)
    assert batched.oracle_loss == pytest.approx(wrapped.oracle_loss, rel=1e-4)


def test_memory_restarts_with_each_rows_episode_and_ignores_a_repeated_question():
    envs = gym.make_vec(ID, 2)
    agent, (observations, _) = mxl_agents.make("mxl-adaptive", envs), envs.reset(seed=0)
    for _ in range(5):
        observations = envs.step(agent.predict(observations)[0])[0]
    observations, losses = envs.reset(seed=[None, 7], options={"reset_mask": np.array([False, True])})[0], []
    for _ in range(5):
        agent.predict(observations)
        observations, rewards, *_ = envs.step(agent.predict(observations)[0])
        losses.append(-rewards[1])
    assert losses == pytest.approx(play(make(), 7, 5, copy.deepcopy(agent))["loss"])


@pytest.mark.parametrize(
    ("name", "scenario"), [("mxl-warm", "mobile"), ("mxl-adaptive", "delayed"), ("learned", "noisy")]
)
def test_a_state_that_predict_returned_is_never_changed(name, scenario):
    env = make(scenario=scenario)
    agent, observation, kept = mxl_agents.make(name, env), env.reset(seed=0)[0], []
    for _ in range(9):
        action, state = agent.predict(observation)
        kept.append((state, copy.deepcopy(state)))
        observation = env.step(action)[0]
    for state, then in kept:
        np.testing.assert_equal(state, then)


def test_evaluate_measures_what_a_plain_loop_does():
    class Silent:
        def predict(self, observation):
            return np.full(33, -0.3)

    env = make(scenario="changing-targets", episode_frames=40)
    result, played = (
        evaluate(Silent(), env, [2]),
        play(env, 2, agent=type("Pair", (), {"predict": lambda *_: (np.full(33, -0.3), None)})()),
    )
    assert result.score[0] == pytest.approx(played["loss"].mean() / played["nominal_power_w"][0])
    assert result.outage[0] == np.mean(played["rate_nats"] < played["target_nats"])
    least = oracle(
        played["effective_channel"],
        Objective(played["target_nats"], played["tolerance"]),
        played["max_power_w"],
    ).loss
    assert result.oracle_loss[0] == pytest.approx(least.mean())
    assert result.oracle_loss[0] < result.best_fixed_loss[0] < result.loss[0]
    assert evaluate(Silent(), gym.wrappers.TimeLimit(env, 7), [2]).loss[0] == pytest.approx(
        played["loss"][:7].mean()
    )


def test_every_preset_has_tuned_parameters_that_make_uses():
    cases = read_tuned(TUNED_FILE)
    assert {name.partition("/")[0] for name in cases} == set(PRESETS)
    assert mxl_agents.make("mxl-warm", make(scenario="delayed")).eta == cases["delayed/0"]["mxl-warm"]["eta"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mxl_gym.InputWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(27))
def test_at_any_size_and_snr_everything_is_finite_feasible_and_behind_the_oracle(seed):
    rng = np.random.default_rng(seed)
    count, n, m, rank = rng.integers(1, [12, 6, 6, 4])
    trace = rayleigh(8, count, n, rank, seed=seed) @ rayleigh(8, count, rank, m, seed=seed + 1)
    trace[3], trace[:, 1:2] = 0.0, 0.0
    caps_w = rng.choice([0.0, 0.01, 5.0], count).tolist() if seed % 4 == 3 else None
    env = make(
        trace=trace,
        axes="time,subcarrier,rx,tx",
        mean_snr_db=-60 + 20 * (seed % 9),
        target_nats=[None, 5.0, None][seed // 9],
        utility=["target", "target", "log"][seed // 9],
        projection=["scaled", "euclidean", "exponential"][seed % 5 % 3],
        subcarrier_cap_w=caps_w,
    )
    env.reset()
    assert env.observation_space.contains(env.step(env.unwrapped.encode(np.zeros((count, m, m))))[0])
    for name in [*suite_of("single").roster.baselines, "learned"]:
        played = play(env, agent=mxl_agents.make(name, env))
        assert all(np.isfinite(values).all() for values in played.values()), name
        assert_feasible(played["covariance"], count, caps_w)
        objective = Objective(played["target_nats"], played["tolerance"], env.unwrapped.seat.utility)
        least = oracle(played["effective_channel"], objective, count, env.unwrapped.seat.caps_w).loss
        assert (played["loss"] >= least - 1e-6 * np.abs(least) - 1e-12).all(), name
    result = evaluate(mxl_agents.make("uniform", env), env, [0])
    slack = 1e-6 * abs(result.loss[0]) + result.best_fixed_gap[0]
    assert result.oracle_loss[0] - slack <= result.best_fixed_loss[0] <= result.loss[0] + slack


def test_a_game_needs_to_know_the_seat():
    with pytest.raises(InputError, match="seat="):
        mxl_agents.make("mxl", mxl_gym.parallel_env())
