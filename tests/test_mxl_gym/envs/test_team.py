"""The team task's faces, its reports, and agents in the other seats."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from pettingzoo.test import parallel_api_test
from stable_baselines3 import PPO

import mxl_agents
import mxl_gym
from helpers import TEAM_ID, Constant, make, play, rayleigh
from mxl_gym import InputError, SharedVectorEnv, Utility
from test_mxl_gym.control.test_coordination import rates_nats
from test_mxl_gym.envs.test_vector import NoOpeningInfo, assert_same

SMALL = {"connections": 3, "subcarriers": 3, "episode_frames": 6, "target_nats": 6}
NETWORKS = [
    SMALL,
    SMALL | {"tx_antennas": [1, 3, 2], "rx_antennas": [2, 1, 3], "jammer_to_noise_db": 10},
    SMALL | {"positions_m": [[50, 0], [-40, 20], [150, 40]], "feedback_delay_frames": 2},
    {"trace": 4 * rayleigh(6, 3, 3, 4, 2, 2), "axes": "time,receiver,transmitter,subcarrier,rx,tx"},
]


def team(**settings):
    return gym.make(TEAM_ID, **settings)


def literal_prices(links, played, costs):
    heard = links @ played @ links.conj().mT
    everything = np.eye(links.shape[-2]) + heard.sum(axis=1)
    harm = np.linalg.inv(everything - np.einsum("uu...->u...", heard)) - np.linalg.inv(everything)
    weights = costs[:, None] * (1 - np.eye(len(costs)))
    return np.einsum("vu,vukij->ukij", weights, links.conj().mT @ harm[:, None] @ links), everything, heard


@pytest.mark.parametrize("settings", NETWORKS)
def test_reports_hold_the_true_links_and_the_prices_of_the_definition(settings):
    env = team(feedback="links", **settings)
    with mxl_gym.watch(env) as frames:
        episode = play(env)
    delay, prices, costs = settings.get("feedback_delay_frames", 0), 0.0, None
    for frame in range(6 - delay):
        links, played, nominal_w = (
            frames[frame].links[0],
            episode["covariance"][frame],
            episode["nominal_power_w"][0],
        )
        np.testing.assert_allclose(rates_nats(links, played), episode["rate_nats"][frame], rtol=1e-9)
        _, everything, heard = literal_prices(links, played, np.zeros(3))
        spent = (
            episode["power_w"][frame] / nominal_w + np.einsum("ukii->u", (prices + 0 * played) @ played).real
        )
        gained = np.einsum("ukii->u", np.linalg.solve(everything, np.einsum("uu...->u...", heard))).real
        newest = np.minimum(spent / gained, episode["tolerance"][0] / nominal_w)
        costs = newest if costs is None else 0.7 * costs + 0.3 * newest
        prices = literal_prices(links, played, costs)[0]
        feedback = env.unwrapped.decode(episode["observation"][frame + 1 + delay])
        np.testing.assert_allclose(feedback.links, links, atol=1e-5 * np.abs(links).max())
        for own, price in zip(feedback.connections, prices, strict=True):
            m = own.price.shape[-1]
            np.testing.assert_allclose(own.price, price[:, :m, :m], atol=1e-4 * np.abs(price).max() + 1e-5)


def test_an_own_utility_gives_the_prices_of_the_same_built_in_one():
    own = Utility(lambda rate: 0.01 * rate, lambda rate: 0.01)
    episodes = [play(team(utility=utility, tolerance=0.01, **SMALL)) for utility in (own, "linear")]
    np.testing.assert_allclose(*(episode["observation"] for episode in episodes), atol=1e-6)


def test_prices_change_nothing_else():
    plain, priced = (play(make(scenario="dense", feedback=kind), frames=5) for kind in ("channel", "links"))
    np.testing.assert_allclose(priced["loss"], plain["loss"], rtol=1e-9)
    np.testing.assert_allclose(priced["observation"][:, :104], plain["observation"], atol=1e-6)


@pytest.mark.parametrize("settings", NETWORKS)
def test_the_team_is_the_game_side_by_side(settings):
    env, game = team(**settings), mxl_gym.parallel_env(reward="team", **settings)
    assert np.array_equal(env.reset(seed=2)[0], (game.reset(seed=2), game.state())[1])
    env.action_space.seed(0)
    for _ in range(3):
        action = 0.5 * env.action_space.sample()
        observation, reward, _, _, info = env.step(action)
        _, rewards, _, _, infos = game.step(
            dict(zip(game.agents, env.unwrapped.seat.split_action(action), strict=True))
        )
        assert np.array_equal(observation, game.state())
        assert game.state_space.contains(observation)
        assert info["loss"].tolist() == [own["loss"] for own in infos.values()]
        assert [reward, *rewards.values()] == pytest.approx(
            [-np.mean(info["loss"] / info["nominal_power_w"])] * 4
        )
    again = env.step(env.unwrapped.encode(info["covariance"]))[4]
    np.testing.assert_allclose(again["covariance"], info["covariance"], atol=1e-6 * info["power_w"].max())


def test_the_ecosystems_checkers_pass():
    check_env(team(**NETWORKS[1]).unwrapped, skip_render_check=True)
    parallel_api_test(mxl_gym.parallel_env("dense", reward="team"), 5)
    assert team().unwrapped.settings == mxl_gym.load_scenario("dense")
    assert mxl_gym.TeamEnv({"connections": 4}).settings == mxl_gym.load_scenario("dense", connections=4)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_batched_forms_equal_single_teams(mode):
    ours = gym.make_vec(TEAM_ID, 2, autoreset_mode=mode, threads=2, **SMALL)
    theirs = gym.make_vec(TEAM_ID, 2, "sync", {"autoreset_mode": mode}, [NoOpeningInfo], **SMALL)
    shared, selfish = (
        SharedVectorEnv(2, autoreset_mode=mode, reward=reward, **SMALL) for reward in ("team", "own")
    )
    for envs in (ours, theirs, shared, selfish):
        envs.reset(seed=4)
    ours.action_space.seed(0)
    for _ in range(6 if mode == AutoresetMode.DISABLED else 9):
        actions = ours.action_space.sample()
        observations, rewards, _, ended, infos = step = ours.step(actions)
        assert_same(step, theirs.step(actions))
        rows, row_rewards, _, row_ended, row_infos = shared.step(actions.reshape(6, -1))
        assert np.array_equal(rows.reshape(2, -1), observations)
        assert np.array_equal(shared.state(), observations)
        assert (row_rewards.tolist(), row_ended.tolist()) == (
            rewards.repeat(3).tolist(),
            ended.repeat(3).tolist(),
        )
        losses = infos.get("final_info", infos).get("loss", np.zeros(6)).ravel()
        assert np.array_equal(selfish.step(actions.reshape(6, -1))[1], -losses)
        if "final_obs" in infos:
            assert np.array_equal(np.concatenate(row_infos["final_obs"][3:]), infos["final_obs"][1])


@pytest.mark.parametrize("shared", [False, True])
def test_the_stable_baselines3_faces_give_the_teams_reward(shared):
    envs, env = mxl_agents.make_vec_env(2, task="team", shared=shared, **SMALL), team(**SMALL)
    env.reset(seed=envs.seed(0)[0])
    envs.reset()
    for _ in range(6):
        _, rewards, ended, infos = envs.step(np.zeros((envs.num_envs, *envs.action_space.shape)))
        observation, reward, *_ = env.step(np.zeros(env.action_space.shape))
        assert rewards[0] == pytest.approx(reward, rel=1e-6)
    assert ended.all()
    assert np.array_equal(infos[0]["terminal_observation"], observation[: envs.observation_space.shape[0]])


def test_a_copy_plays_on_as_the_original():
    env = team(feedback="links", **SMALL)
    play(env, frames=2)
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env]
    first, *others = (twin.step(np.zeros(env.action_space.shape))[0] for twin in twins)
    assert all(np.array_equal(first, other) for other in others)


def test_rendering_shows_every_connection():
    env = team(render_mode="ansi")
    score = np.mean([info["loss"] / info["nominal_power_w"] for info in [play(env, frames=1)]])
    assert f"team score {score:.3f}" in env.render()
    assert env.render().count("|") == 2 * 7
    env = team(render_mode="rgb_array")
    play(env, frames=2)
    assert env.render().std() > 10


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: team(others="uniform"), "no others"),
        (lambda: team(feedback="links", estimation_error=0.1), "exact channel"),
        (lambda: team(gradient_noise=0.1), "would leak"),
        (lambda: make(task="team"), "MXLPowerControlTeam-v0"),
        (lambda: make(others=3), "others must be"),
        (lambda: make(others={4: "uniform"}), "0 to 3"),
        (lambda: play(make(others=Constant(size=5))), "connection 1: an action must have shape"),
        (lambda: SharedVectorEnv(**NETWORKS[1]), "differ in antennas"),
        (lambda: mxl_gym.parallel_env(reward="teem"), "did you mean 'team'"),
        (
            lambda: play(team(), agent=type("Short", (), {"predict": lambda *_: (np.zeros(33), None)})()),
            "shape",
        ),
        (lambda: team().unwrapped.seat.encode(np.zeros((8, 2, 2)), 1.0), "must have shape"),
        (
            lambda: team().unwrapped.seat.encode(np.ones((7, 8, 2, 2)), 1.0),
            "connection 0: the covariance spends",
        ),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.parametrize(
    "others", ["mxl-adaptive", lambda env, number: mxl_agents.make("mxl-adaptive", env, number)]
)
def test_self_play_is_the_game_with_those_agents(others):
    env, plain = make(others=others, episode_frames=9, focal=2), make(episode_frames=9)
    agents = [mxl_agents.make("uniform" if seat == 2 else "mxl-adaptive", plain, seat) for seat in range(4)]
    expected = mxl_agents.evaluate_game(agents, plain, range(3))[2].loss
    for face in (env, gym.Wrapper(env)):
        np.testing.assert_allclose(mxl_agents.evaluate(agents[2], face, range(3)).loss, expected, rtol=1e-6)


def test_an_own_agent_has_a_memory_for_each_seat_and_row():
    class Fading:
        def predict(self, observation, episode_start):
            self.level = 0.0 if episode_start[0] else self.level - 0.2
            return np.r_[self.level, np.zeros(32)]

    envs = gym.make_vec("MXLPowerControl-v0", 2, others={1: Fading(), 3: Fading()}, episode_frames=3)
    envs.reset(seed=0)
    for expected in (1.0, 0.8, 0.6, None, 1.0):
        envs.step(np.zeros((2, 33)))
        status = envs.batch.network.state.status
        shares = status["power_w"] / status["nominal_power_w"]
        assert expected is None or np.allclose(shares[:, [1, 3]], expected)


@pytest.mark.slow
def test_a_model_can_train_against_itself():
    envs = mxl_agents.make_vec_env(2, others=lambda env, number: model, episode_frames=5)
    model = PPO("MlpPolicy", envs, n_steps=8, batch_size=16, seed=0)
    model.policy.action_net.bias.data[0] = -9.0  # silence
    model.learn(16)
    assert not envs.unwrapped.batch.network.state.status["power_w"].any()
