"""An evaluation measures what the user set up, or refuses and says why."""

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.utils import BaseParallelWrapper, parallel_to_aec
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnvWrapper, VecFrameStack, VecNormalize

import mxl_agents
import mxl_gym
from helpers import ID, Constant, make, play
from mxl_agents.baselines.simple import Uniform
from mxl_gym import InputError, Utility

SHORT = {"episode_frames": 12}
SEEDS = [7, 2, 4]


def evaluate(agent, env, seeds=SEEDS):
    return mxl_agents.evaluate(agent, env, seeds, best_fixed=False)


def losses(level, seed, **settings):
    env = make(**SHORT | settings)
    env.reset(seed=seed)
    return np.array([env.step(np.full(33, level, np.float32))[4]["loss"] for _ in range(12)])


class Plain:
    """Takes one observation at a time."""

    def predict(self, observation):
        assert np.shape(observation) == (104,)
        return np.full(33, 0.5, np.float32)


class Halved(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_async(self, actions):
        self.venv.step_async(actions / 2)

    def step_wait(self):
        return self.venv.step_wait()


class HalvedGame(BaseParallelWrapper):
    def step(self, actions):
        return super().step({name: action / 2 for name, action in actions.items()})


@pytest.mark.parametrize(
    "settings",
    [
        {"focal": 1},
        {"max_power_w": 20.0},
        {"target_nats": 30.0},
        {"projection": "euclidean"},
        {"rx_antennas": 3},
        {"utility": "log"},
        {"feedback": "gradient"},
    ],
)
@pytest.mark.parametrize("wrap", [lambda env: env, gym.Wrapper])
def test_an_agent_that_would_misread_its_seat_is_refused(settings, wrap):
    agent = mxl_agents.make("mxl-warm", make(**settings))
    with pytest.raises(InputError, match="made for connection"):
        evaluate(agent, wrap(make()))


def test_the_users_own_agent_and_a_games_agents_are_checked_too():
    own, game = Constant(), mxl_gym.parallel_env(**SHORT)
    own.seat = make(focal=1).unwrapped.seat
    with pytest.raises(InputError, match="made for connection 1"):
        evaluate(own, make())
    agents = [mxl_agents.make("mxl", game, seat) for seat in game.possible_agents]
    with pytest.raises(InputError, match="made for connection 3"):
        mxl_agents.evaluate_game(agents[::-1], game, SEEDS)
    with pytest.raises(InputError, match="feedback_delay_frames=0"):
        evaluate(mxl_agents.make("foschini-miljanic", make()), make(scenario="delayed"))


@pytest.mark.parametrize(
    ("name", "settings"),
    [("mxl-warm:eta=0.3,exponent=0.5", {"scenario": name}) for name in ("static", "jammer", "delayed")]
    + [("ppo", {"focal": 2}), ("learned", {"speed_kmh": 9.0})],
)
def test_an_agent_may_try_a_scenario_whose_observations_mean_the_same(name, settings):
    env = make(**SHORT, **settings)
    visitor, native = (evaluate(mxl_agents.make(name, home), env) for home in (make(), env))
    assert np.array_equal(visitor.loss, native.loss)


def test_equal_utilities_fit_and_others_do_not():
    def priced(price):
        return make(**SHORT, utility=Utility(lambda r: price * r, lambda r: price))

    agent = mxl_agents.make("mxl", priced(0.1))
    assert np.isfinite(evaluate(agent, priced(0.1)).loss).all()
    with pytest.raises(InputError, match="utility"):
        evaluate(agent, priced(0.2))


@pytest.mark.parametrize(
    "build",
    [
        lambda: make(max_episode_steps=5),
        lambda: gym.make_vec(ID, 2, max_episode_steps=5),
        lambda: gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(ID, 2, max_episode_steps=5)),
        lambda: mxl_agents.make_vec_env(2, max_episode_steps=5),
        lambda: VecNormalize(mxl_agents.make_vec_env(5, max_episode_steps=5), norm_obs=False),
    ],
)
@pytest.mark.parametrize("agent", [Constant(0.5), Plain()], ids=["batched", "plain"])
def test_a_step_limit_holds_on_every_face(build, agent):
    result = evaluate(agent, build())
    assert result.frames.tolist() == [5, 5, 5]
    assert result.loss == pytest.approx([losses(0.5, seed)[:5].mean() for seed in SEEDS])


@pytest.mark.parametrize(
    "build",
    [
        lambda: gym.wrappers.TransformAction(make(**SHORT), lambda action: action / 2, None),
        lambda: gym.wrappers.vector.TransformAction(gym.make_vec(ID, 2, **SHORT), lambda action: action / 2),
        lambda: Halved(mxl_agents.make_vec_env(2, **SHORT)),
        lambda: type("Own", (mxl_gym.PowerControlEnv,), {"step": halved_step})(**SHORT),
    ],
)
def test_wrappers_and_subclasses_apply_on_every_face(build):
    assert evaluate(Constant(0.5), build()).loss == pytest.approx([losses(0.25, s).mean() for s in SEEDS])


def halved_step(self, action):
    return mxl_gym.PowerControlEnv.step(self, action / 2)


def test_a_games_wrappers_apply_or_are_refused():
    game = mxl_gym.parallel_env(**SHORT)
    wrapped, bare = (
        mxl_agents.evaluate_game([Constant(level) for _ in range(4)], env, SEEDS)
        for level, env in [(0.5, HalvedGame(game)), (0.25, game)]
    )
    assert np.array([r.loss for r in wrapped]) == pytest.approx(np.array([r.loss for r in bare]))
    for env, cause in [(gym.Wrapper(make()), "parallel_env"), (parallel_to_aec(game), "cannot play through")]:
        with pytest.raises(InputError, match=cause):
            mxl_agents.evaluate_game([Constant() for _ in range(4)], env, SEEDS)
    with pytest.raises(InputError, match="evaluate_game"):
        evaluate(Constant(), HalvedGame(game))


class EndsOnAMiss(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = super().step(action)
        return observation, reward, info["rate_nats"] < info["target_nats"], truncated, {}


class EachEndsOnAMiss(gym.vector.VectorWrapper):
    def step(self, actions):
        observations, rewards, _, truncated, info = super().step(actions)
        return observations, rewards, info["rate_nats"] < info["target_nats"], truncated, {}


@pytest.mark.parametrize(
    "build",
    [
        lambda: EndsOnAMiss(make(focal=3, **SHORT)),
        lambda: EachEndsOnAMiss(gym.make_vec(ID, 4, focal=3, **SHORT)),
    ],
)
def test_episodes_that_a_wrapper_ends_early_count_their_own_frames(build):
    result, plain = mxl_agents.evaluate(Constant(), build(), range(6)), make(focal=3, **SHORT)
    for seed in range(6):
        played = play(plain, seed, spread=0.0)
        frames = 1 + np.argmax(played["rate_nats"] < played["target_nats"])
        assert (result.frames[seed], result.loss[seed]) == pytest.approx(
            (frames, played["loss"][:frames].mean())
        )
    assert len(set(result.frames)) > 1
    assert np.nanmean(result.score_curve, axis=1) == pytest.approx(result.score)
    lone = result.frames == 1  # in one frame, the best fixed profile is the oracle's
    assert result.best_fixed_loss[lone] == pytest.approx(result.oracle_loss[lone], rel=1e-4)
    with pytest.raises(InputError, match="differ in length"):
        mxl_agents.difference(result, evaluate(Constant(), plain, range(6)))


def test_frames_that_a_wrapper_skips_are_measured():
    skipping = gym.wrappers.MaxAndSkipObservation(make(**SHORT), skip=4)
    assert evaluate(Constant(0.5), skipping).loss == pytest.approx([losses(0.5, s).mean() for s in SEEDS])


def test_a_wrapper_that_hides_the_end_is_refused():
    class Endless(gym.Wrapper):
        def step(self, action):
            observation, reward, _, truncated, info = super().step(action)
            return self.reset()[0] if truncated else observation, reward, False, False, info

    with pytest.raises(InputError, match="another episode"):
        evaluate(Constant(), Endless(make(**SHORT)))


def test_a_recurrent_agent_hears_of_each_episodes_start_and_gets_its_state_back():
    calls = []

    class Recurrent:
        def predict(self, observation, state, episode_start, deterministic):
            calls.append((state, episode_start.tolist(), deterministic))
            return np.zeros(33), (state or 0) + 1

    evaluate(Recurrent(), make(episode_frames=3), [0, 1])
    assert calls == 2 * [(None, [True], True), (1, [False], True), (2, [False], True)]


def trained(envs):
    model = PPO("MlpPolicy", envs, n_steps=8, batch_size=32, n_epochs=1, seed=10**7, device="cpu").learn(64)
    model.policy.action_net.weight.data *= 30  # so that the observations matter
    return model


def test_a_model_gets_the_statistics_that_it_was_trained_behind_exactly_once(tmp_path):
    envs = VecNormalize(mxl_agents.make_vec_env(4, **SHORT))
    model, mean = trained(envs), envs.obs_rms.mean.copy()
    by_hand = gym.wrappers.TransformObservation(make(**SHORT), envs.normalize_obs, None)
    expected = [play(by_hand, seed, agent=Deterministic(model))["loss"].mean() for seed in SEEDS]
    for env in (make(**SHORT), make(max_episode_steps=12), gym.make_vec(ID, 2, **SHORT), envs, by_hand):
        assert evaluate(model, env).loss == pytest.approx(expected, rel=1e-4)
    assert envs.training
    assert np.array_equal(envs.obs_rms.mean, mean)

    model.save(tmp_path / "model")
    loaded = PPO.load(tmp_path / "model", device="cpu")
    assert evaluate(loaded, envs).loss == pytest.approx(expected, rel=1e-4)
    with pytest.raises(InputError, match=r"normalised.*VecNormalize\.load"):
        evaluate(loaded, make(**SHORT))
    with pytest.raises(InputError, match="met other observations"):
        evaluate(model, gym.wrappers.TransformObservation(make(), np.tanh, None))


class Deterministic:
    def __init__(self, model):
        self.model = model

    def predict(self, observation):
        return self.model.predict(observation, deterministic=True)


def test_a_model_needs_the_spaces_and_the_projection_of_its_training():
    stacked = VecFrameStack(mxl_agents.make_vec_env(4, **SHORT), 2)
    model = trained(stacked)
    assert np.isfinite(evaluate(model, stacked).score).all()
    with pytest.raises(InputError, match=r"shape \(208,\)"):
        evaluate(model, make())
    with pytest.raises(InputError, match="projection='euclidean'"):
        evaluate(trained(mxl_agents.make_vec_env(4, projection="euclidean")), make())


def test_gymnasiums_running_statistics_stand_still():
    env = gym.wrappers.NormalizeObservation(make(**SHORT))
    play(env)
    mean = env.obs_rms.mean.copy()
    evaluate(Constant(), env)
    assert (np.array_equal(env.obs_rms.mean, mean), env.update_running_mean) == (True, True)


def test_frames_away_cost_nothing_for_the_agent_and_its_comparators():
    game = mxl_gym.parallel_env(mean_on_frames=1, mean_off_frames=1e9, **SHORT)  # gone after one frame
    result = mxl_agents.evaluate(mxl_agents.make("uniform", game, 1), game, [0])
    assert result.score_curve[0, 1:].tolist() == result.oracle_score_curve[0, 1:].tolist() == [0.0] * 11
    assert result.best_fixed_loss == pytest.approx(result.oracle_loss, rel=1e-4)
    assert result.outage[0] <= 1 / 12


@pytest.mark.parametrize(
    "given", ["uniform", Uniform, lambda seat: Uniform(seat), ("uniform", make(**SHORT))]
)
def test_evaluate_takes_an_agent_in_any_form_that_compare_takes(given):
    env = make(**SHORT)
    assert np.array_equal(evaluate(given, env).loss, evaluate(mxl_agents.make("uniform", env), env).loss)
