"""A model is scored on the inputs that it was trained on, or the cause is named: also once it is saved."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import mxl_agents
import mxl_gym
from helpers import ID, TEAM_ID, Constant, make, play
from mxl_gym import InputError
from test_mxl_agents.evaluation.test_setups import SHORT, evaluate, trained

pytestmark = pytest.mark.filterwarnings("error::mxl_gym.InputWarning")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def batch(**settings):
    return mxl_agents.make_vec_env(4, **SHORT, **settings)


def saved(model, **keywords):
    model.save("model")
    return type(model).load("model", device="cpu", **keywords)


def by_name(text, env):
    return mxl_agents.compare({"mine": text}, env, [7, 2, 4], tune=False, best_fixed=False).results["mine"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "outer", [lambda envs: envs, lambda envs: VecFrameStack(envs, 2)], ids=["bare", "stack"]
)
def test_only_its_own_statistics_pass(outer):
    own, foreign = VecNormalize(batch()), VecNormalize(batch(focal=1))
    model, _ = trained(outer(own)), trained(outer(foreign))
    expected, loaded = evaluate(model, outer(own)).loss, saved(model)
    own.save("own.pkl")
    for _ in range(2):
        assert evaluate(loaded, outer(VecNormalize.load("own.pkl", batch()))).loss == pytest.approx(expected)
    foreign.save("foreign.pkl")
    with pytest.raises(InputError, match="other statistics than the model's own"):
        evaluate(model, outer(VecNormalize.load("foreign.pkl", batch())))
    with pytest.raises(InputError, match="have seen 0 observations"):
        evaluate(saved(model, env=(new := outer(VecNormalize(batch())))), new)
    for raw in (batch(), VecNormalize(batch(), norm_obs=False), VecNormalize(batch())):
        for agent in (loaded, saved(model, env=outer(batch()))):
            with pytest.raises(InputError, match="statistics"):
                evaluate(agent, outer(raw))


@pytest.mark.slow
@pytest.mark.parametrize("steps", [44, 48, 52])  # around the end of an episode
def test_an_off_policy_model_that_is_loaded_with_an_environment_tells_if_it_was_normalised(steps):
    raw, normalised = (
        SAC("MlpPolicy", envs, buffer_size=99, device="cpu").learn(steps)
        for envs in (batch(), VecNormalize(batch()))
    )
    env = make(**SHORT)
    assert evaluate(saved(raw, env=env), env).loss == pytest.approx(evaluate(raw, env).loss)
    with pytest.raises(InputError, match="lacks its statistics"):
        evaluate(saved(normalised, env=env), env)


def test_any_agent_is_refused_behind_new_statistics_and_none_are_updated():
    env = gym.wrappers.NormalizeReward(gym.wrappers.NormalizeObservation(make(**SHORT)))
    with pytest.raises(InputError, match="NormalizeObservation have seen 0"):
        evaluate(Constant(), env)
    play(env)
    before = env.return_rms.count, env.env.obs_rms.count
    evaluate(Constant(), env)
    assert (env.return_rms.count, env.env.obs_rms.count) == before


def test_statistics_may_be_named_beside_a_model():
    model = trained(own := VecNormalize(batch()))
    model.save("model"), own.save("own.pkl"), VecNormalize(batch()).save("new.pkl")
    assert by_name("sb3:model.zip,normalize=own.pkl", make(**SHORT)).loss == pytest.approx(
        evaluate(model, own).loss
    )
    with pytest.raises(InputError, match="too few"):
        by_name("sb3:model.zip,normalize=new.pkl", make(**SHORT))
    trained(batch()).save("raw")
    with pytest.raises(InputError, match="trained without VecNormalize"):
        by_name("sb3:raw.zip,normalize=own.pkl", make(**SHORT))


@pytest.mark.parametrize("force_reset", [True, False])
def test_a_model_that_is_loaded_with_an_environment_plays_with_its_own_statistics(force_reset):
    model = trained(own := VecNormalize(batch()))
    own.save("own.pkl")

    def loss_with(envs):
        return evaluate(saved(model, env=envs, force_reset=force_reset), envs).loss

    copied = VecNormalize(batch())
    copied.obs_rms = own.obs_rms
    for envs in (VecNormalize.load("own.pkl", batch()), copied):
        assert loss_with(envs) == pytest.approx(evaluate(model, own).loss)


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")  # Gymnasium's own
def test_a_model_that_was_trained_raw_is_not_normalised():
    model = trained(VecNormalize(batch(), norm_obs=False))
    expected = evaluate(model, make(**SHORT)).loss
    for harmless in (gym.wrappers.ClipAction, lambda env: gym.wrappers.DtypeObservation(env, np.float64)):
        assert evaluate(saved(model), harmless(make(**SHORT))).loss == pytest.approx(expected)
    trained(used := VecNormalize(batch()))
    with pytest.raises(InputError, match="trained on raw observations, and VecNormalize"):
        evaluate(saved(model), used)
    scaled = gym.wrappers.TransformObservation(make(**SHORT), lambda seen: 0.9 * seen, None)
    assert evaluate(saved(model), scaled).loss != pytest.approx(expected)  # as in a study of its robustness


def test_gymnasiums_normaliser_is_checked_too():
    env = gym.wrappers.NormalizeObservation(make(**SHORT))
    model = PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=99, device="cpu").learn(32)
    evaluate(saved(model), env)
    with pytest.raises(InputError, match="other statistics"):
        evaluate(model, gym.wrappers.NormalizeObservation(make(**SHORT)))
    with pytest.raises(InputError, match="too few"):
        evaluate(saved(model), gym.wrappers.NormalizeObservation(make(**SHORT)))
    with pytest.raises(InputError, match="normalised or otherwise changed"):
        evaluate(saved(model, env=env), make(**SHORT))


@pytest.mark.parametrize("wrap", [lambda env: env, gym.wrappers.RecordEpisodeStatistics])
@pytest.mark.parametrize(
    ("training", "cause"),
    [
        (lambda: make(projection="euclidean"), "projection='euclidean'"),
        (lambda: VecNormalize(batch(projection="exponential")), "projection='exponential'"),
        (lambda: make(subcarriers=2, tx_antennas=4), "subcarriers=2, tx_antennas=4"),  # with spaces as large
        (lambda: gym.wrappers.RescaleAction(make(), np.float32(-2), np.float32(2)), "actions are Box"),
    ],
)
def test_a_saved_model_knows_what_its_spaces_meant(training, cause, wrap):
    model = saved(PPO("MlpPolicy", training(), device="cpu"))
    for agent in (model, model.policy):
        with pytest.raises(InputError, match=cause):
            evaluate(agent, wrap(make(**SHORT)))


def test_a_dqn_plays_behind_its_own_wrapper_only():
    def discrete():
        levels = gym.spaces.Discrete(2)
        return gym.wrappers.TransformAction(make(**SHORT), lambda level: np.full(33, level / 9), levels)

    model = DQN("MlpPolicy", discrete(), buffer_size=8, device="cpu")
    model.save("model")
    assert by_name(("sb3:model.zip", discrete()), make(**SHORT)).loss == pytest.approx(
        evaluate(model, discrete()).loss
    )
    with pytest.raises(InputError, match="Discrete"):
        by_name("sb3:model.zip", make(**SHORT))


def test_a_model_among_the_others_or_in_a_team_agent_is_seated_alike():
    envs = VecNormalize(batch())
    model = trained(envs)

    class ByHand:
        def predict(self, observation):
            return model.predict(envs.normalize_obs(observation), deterministic=True)[0]

    assert play(make(others=model, **SHORT))["loss"] == pytest.approx(
        play(make(others=ByHand(), **SHORT))["loss"], rel=1e-4
    )
    team = gym.make(TEAM_ID, feedback="channel", connections=2, **SHORT)
    ours, theirs = (
        mxl_agents.TeamAgent(mxl_gym.team_of(team), lambda _, own=own: own) for own in (model, ByHand())
    )
    assert evaluate(ours, team).loss == pytest.approx(evaluate(theirs, team).loss, rel=1e-3)
    with pytest.raises(InputError, match="normalised"):
        play(make(others=saved(model)))
    with pytest.raises(InputError, match="others: the agent was made for connection 0"):
        evaluate(Constant(), make(others=mxl_agents.make("water-filling", make()), **SHORT))


def briefly_trained(env, seed=0, policy="MlpPolicy"):
    return PPO(policy, env, seed=seed, n_steps=4, batch_size=4, n_epochs=1, device="cpu").learn(4)


def test_our_vector_environment_trains_on_no_test_episode_and_two_seeds_share_none():
    def gains(seed):
        (envs := batch()).seed(seed)
        envs.reset()
        return {drop.gains.tobytes() for drop in envs.get_attr("drop")}

    (tests := gym.make_vec(ID, 16)).reset(seed=0)
    assert len(gains(0) | gains(1) | {drop.gains.tobytes() for drop in tests.drops}) == 4 + 4 + 16
    assert gains(0) == gains(0)
    for model in (
        briefly_trained(batch()),
        briefly_trained(mxl_agents.WithMemory(batch()), 0, mxl_agents.LearnedPolicy),
    ):
        assert evaluate(saved(model), make(**SHORT), range(3)).seeds.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("train", "seen"),
    [
        (lambda: briefly_trained(make(**SHORT)), [0]),
        (lambda: saved(briefly_trained(make_vec_env(ID, 3), seed=2), env=make()), [2, 3, 4]),
        (lambda: briefly_trained(make_vec_env(ID, 3, seed=1), seed=None), [1, 2, 3]),
    ],
)
def test_the_seeds_that_a_model_saw_are_skipped_or_refused(train, seen):
    model, env, quick = train(), make(episode_frames=2), {"tune": False, "best_fixed": False}
    unseen = [seed for seed in range(110) if seed not in seen]
    assert mxl_agents.evaluate(model, env, best_fixed=False).seeds.tolist() == unseen[:100]
    runs = mxl_agents.Runs([model, briefly_trained(batch(), seed=9)])
    assert mxl_agents.compare([runs], env, **quick).of_reference.seeds.tolist() == unseen[:100]
    (point,) = mxl_agents.vary("speed_kmh", [3], [model], env, jobs=1, **quick).comparisons
    assert point.of_reference.seeds.tolist() == unseen[:50]
    with pytest.raises(InputError, match=f"episode of seed {seen[0]}; .* from {seen[-1] + 1} on"):
        mxl_agents.compare([model], env, range(9), **quick)


def test_the_command_skips_them_too(cli):
    briefly_trained(make(**SHORT)).save("model")
    words = ["compare", "--agents", "sb3:model.zip", "--episodes", 3, "--episode-frames", 2, "--no-tune"]
    assert "seeds 1 to 3" in cli(*words)[1]
    assert "trained on the episode of seed 0" in cli(*words, "--seed", 0)[2]


def test_a_model_that_is_loaded_twice_is_one_run():
    model = briefly_trained(batch())
    with pytest.raises(InputError, match="same run twice"):
        mxl_agents.Runs([model, briefly_trained(batch(), seed=1), saved(model)])
