"""A model is scored on the inputs that it was trained on, or the cause is named: also once it is saved."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import mxl_agents
import mxl_gym
from helpers import TEAM_ID, Constant, make, play
from mxl_gym import InputError, InputWarning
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
    with pytest.warns(InputWarning, match="other statistics than the model's own"):
        evaluate(model, outer(VecNormalize.load("foreign.pkl", batch())))
    with pytest.warns(InputWarning, match="not those that the model last trained with"):
        evaluate(loaded, outer(VecNormalize.load("foreign.pkl", batch())))
    with pytest.warns(InputWarning, match="far fewer"):
        evaluate(saved(model, env=(new := outer(VecNormalize(batch())))), new)
    for raw in (batch(), VecNormalize(batch(), norm_obs=False), VecNormalize(batch())):
        with pytest.raises(InputError, match="normalised"):
            evaluate(loaded, outer(raw))
        with pytest.warns(InputWarning, match="without its statistics"):
            evaluate(saved(model, env=outer(batch())), outer(raw))


def test_statistics_that_are_named_beside_a_model_are_checked():
    own, foreign = VecNormalize(batch()), VecNormalize(batch(focal=1))
    model, _ = trained(own), trained(foreign)
    model.save("model"), own.save("own.pkl"), foreign.save("foreign.pkl")
    assert by_name("sb3:model.zip,normalize=own.pkl", make(**SHORT)).loss == pytest.approx(
        evaluate(model, own).loss
    )
    with pytest.warns(InputWarning, match="not those"):
        by_name("sb3:model.zip,normalize=foreign.pkl", make(**SHORT))


def test_the_statistics_of_another_training_seed_are_noticed():
    own, other = VecNormalize(batch()), VecNormalize(batch())
    PPO("MlpPolicy", other, n_steps=8, batch_size=32, seed=5, device="cpu").learn(64)
    with pytest.warns(InputWarning, match="not those"):
        evaluate(saved(trained(own)), other)


@pytest.mark.parametrize("force_reset", [True, False])
def test_a_model_that_is_loaded_with_an_environment_knows_its_own_statistics(force_reset):
    own, other = VecNormalize(batch()), VecNormalize(batch())
    PPO("MlpPolicy", other, n_steps=8, batch_size=32, seed=5, device="cpu").learn(64)
    model = trained(own)
    own.save("own.pkl"), other.save("other.pkl")

    def loss_with(envs):
        return evaluate(saved(model, env=envs, force_reset=force_reset), envs).loss

    copied = VecNormalize(batch())
    copied.obs_rms = own.obs_rms
    for envs in (VecNormalize.load("own.pkl", batch()), copied):
        assert loss_with(envs) == pytest.approx(evaluate(model, own).loss)
    with pytest.warns(InputWarning, match="another run|not those"):
        loss_with(VecNormalize.load("other.pkl", batch()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "arguments"), [(PPO, {"n_steps": 200, "batch_size": 800}), (SAC, {"learning_starts": 800})]
)
def test_the_statistics_of_another_speed_are_noticed(algorithm, arguments):
    """Training ends with the episodes, so the last observations open new ones, and some are clipped."""
    own, other = (VecNormalize(mxl_agents.make_vec_env(4, speed_kmh=speed)) for speed in (2, 90))
    model, _ = (
        algorithm("MlpPolicy", envs, seed=1, device="cpu", **arguments).learn(800) for envs in (own, other)
    )
    evaluate(saved(model), own)
    with pytest.warns(InputWarning, match="not those"):
        evaluate(saved(model), other)


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")  # Gymnasium's own
def test_a_model_that_was_trained_raw_is_not_normalised():
    model = trained(VecNormalize(batch(), norm_obs=False))
    expected = evaluate(model, make(**SHORT)).loss
    for harmless in (gym.wrappers.ClipAction, lambda env: gym.wrappers.DtypeObservation(env, np.float64)):
        assert evaluate(saved(model), harmless(make(**SHORT))).loss == pytest.approx(expected)
    (used := VecNormalize(batch())).reset()
    for env in (used, gym.wrappers.NormalizeObservation(make(**SHORT))):
        with pytest.warns(InputWarning, match="trained on raw observations"):
            evaluate(saved(model), env)


def test_gymnasiums_normaliser_is_checked_too():
    env = gym.wrappers.NormalizeObservation(make(**SHORT))
    model = PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, device="cpu").learn(32)
    evaluate(saved(model), env)
    with pytest.warns(InputWarning, match="far fewer"):
        evaluate(model, gym.wrappers.NormalizeObservation(make(**SHORT)))
    with pytest.warns(InputWarning, match="normalised or rescaled"):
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
    with pytest.warns(InputWarning, match="others: the agent was made for connection 0"):
        evaluate(Constant(), make(others=mxl_agents.make("water-filling", make()), **SHORT))
