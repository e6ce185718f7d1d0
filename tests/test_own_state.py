"""Tasks of a user's that keep a state and end episodes."""

import copy
import functools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from matplotlib.figure import Figure
from pettingzoo.test import parallel_api_test, parallel_seed_test
from stable_baselines3.common.env_checker import check_env as check_for_sb3

import mxl_agents
import mxl_gym
from helpers import Constant
from mxl_agents.evaluation.tuning import episode_scores
from mxl_agents.results.figures import _draw_curves
from mxl_gym import InputError
from mxl_gym.wrappers import DictObservation
from own_things import Battery, SharedBattery

ID, TEAM_ID, FRAMES = "Battery-v0", "SharedBattery-v0", {"episode_frames": 12}


@pytest.fixture(autouse=True)
def _registered(registries):
    mxl_gym.register_task(Battery(), id=ID)
    mxl_gym.register_task(SharedBattery(), id=TEAM_ID)


def episode(env, seed):
    """Its steps under the zero action, after the reset's pair."""
    steps = [env.reset(seed=seed)]
    while len(steps) == 1 or not any(steps[-1][2:4]):
        steps.append(env.step(np.zeros(env.action_space.shape)))
    return steps


def test_the_state_follows_its_rule_and_starts_anew():
    env = gym.make(ID)
    for seed in (1, 2, 1):
        (seen, info), *steps = episode(env, seed)
        charge_j, rates = info["charge_j"], [0.0, 0.0]
        assert 0.01 <= charge_j <= 0.05
        np.testing.assert_allclose(seen[-3:], [charge_j, 0, 0], rtol=1e-6)
        for seen, reward, terminated, _, info in steps:
            charge_j, rates = charge_j - 0.005 * info["power_w"], [info["rate_nats"], rates[0]]
            assert (info["charge_j"], list(info["last_rates"]), reward) == (charge_j, rates, rates[0])
            assert terminated is (charge_j <= 0)
            np.testing.assert_allclose(seen[-3:], [charge_j, *rates], rtol=1e-6)
            np.testing.assert_allclose(env.unwrapped.decode(seen).task_entry("last_rates"), rates, rtol=1e-6)
        assert terminated
    with pytest.raises(gym.error.ResetNeeded):
        env.step(env.action_space.sample())


def test_the_loss_has_the_state_before_the_frame_and_what_is_left_out_stays():
    class Counter(mxl_gym.Task):
        name = "counter"

        def initial_state(self, rng):
            return {"count": 0, "fixed": 7}

        def next_state(self, frame):
            return {"count": frame["count"] + 0.5}

        def loss(self, frame):
            return frame["count"] + frame["fixed"]

    steps = episode(mxl_gym.TaskEnv(task=Counter(), episode_frames=3), 0)[1:]
    assert [step[1] for step in steps] == [-7, -7.5, -8]


@pytest.mark.parametrize("env_id", [ID, TEAM_ID])
@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode)[:2])
def test_a_batch_plays_what_gymnasiums_own_vector_environment_does(env_id, mode):
    ours = gym.make_vec(env_id, 5, autoreset_mode=mode, **FRAMES)
    theirs = gym.make_vec(env_id, 5, "sync", {"autoreset_mode": mode}, **FRAMES)
    np.testing.assert_array_equal(ours.reset(seed=3)[0], theirs.reset(seed=3)[0])
    actions, ends = np.zeros(ours.action_space.shape, np.float32), []
    for _ in range(30):
        (*found, info), (*expected, expected_info) = ours.step(actions), theirs.step(actions)
        for own, other in zip(found, expected, strict=True):
            np.testing.assert_array_equal(own, other)
        played = info.get("_charge_j", np.zeros(5, bool))
        assert np.array_equal(info.get("charge_j", np.zeros(5))[played], expected_info["charge_j"][played])
        ends.append(found[2].sum())
    assert set(ends) & {1, 2, 3, 4}


def test_stable_baselines_is_told_an_end_from_a_time_limit():
    envs, ends = mxl_agents.make_vec_env(8, task="battery", episode_frames=5), set()
    envs.seed(0)
    envs.reset()
    for _ in range(20):
        _, _, ended, infos = envs.step(np.zeros((8, 33)))
        for done, info in zip(ended, infos, strict=True):
            assert done == ("terminal_observation" in info)
            assert not done or info["TimeLimit.truncated"] == (info["charge_j"] > 0)
            ends |= {info["TimeLimit.truncated"]} if done else set()
    assert ends == {True, False}
    assert mxl_agents.hyperparameters("ppo", envs)["gamma"] > 0.9


def test_in_a_team_each_connection_sees_the_teams_numbers_and_its_own_rows():
    team, game = gym.make(TEAM_ID, **FRAMES), mxl_gym.parallel_env(task="shared-battery", **FRAMES)
    rows = mxl_gym.SharedVectorEnv(1, task="shared-battery", **FRAMES)
    seen, reward, _, _, info = episode(team, 0)[1]
    game.reset(seed=0)
    rows.reset(seed=0)
    by_name, by_row = game.step(dict.fromkeys(game.agents, np.zeros(33))), rows.step(np.zeros((4, 33)))
    assert np.array_equal(info["sent_nats"], info["rate_nats"])
    assert info["cost"] == info["power_w"].max()
    for u, name in enumerate(game.possible_agents):
        expected = [info["charge_j"], info["sent_nats"][u], info["cost"]]
        assert [by_name[4][name][key] for key in ("charge_j", "sent_nats", "cost")] == expected
        assert [by_row[4][key][u] for key in ("charge_j", "sent_nats", "cost")] == expected
        np.testing.assert_allclose(seen.reshape(4, -1)[u, -2:], expected[:2], rtol=1e-6)
        assert by_name[1][name] == by_row[1][u] == reward


def test_in_the_game_an_agent_that_has_ended_is_silent_and_the_others_play_on():
    game, lengths = mxl_gym.parallel_env(task="battery", episode_frames=40), {}
    infos = game.reset(seed=1)[1]
    assert infos["connection_2"]["charge_j"] == gym.make(ID, focal=2).reset(seed=1)[1]["charge_j"]
    with mxl_gym.watch(game) as frames:
        while game.agents:
            acting = list(game.agents)
            results = game.step(dict.fromkeys(acting, np.zeros(33)))
            assert all(list(part) == acting for part in results)
            lengths |= dict.fromkeys(acting, len(frames))
    assert len(set(lengths.values())) > 2
    for u, length in enumerate(lengths.values()):
        assert [frame.infos[u]["power_w"][0] > 0 for frame in frames] == [
            n < length for n in range(len(frames))
        ]

    class Passing(pytest.importorskip("pettingzoo.utils").BaseParallelWrapper):
        pass

    for env in (game, Passing(game)):
        results = mxl_agents.evaluate_game(Constant(), env, [1])
        assert [result.frames[0] for result in results] == list(lengths.values())


@pytest.mark.parametrize("env_id", [ID, TEAM_ID])
def test_evaluate_scores_the_return_of_each_episode_on_every_interface(env_id):
    task, env = gym.make(env_id).unwrapped.task, gym.make(env_id, **FRAMES)
    played = [episode(env, seed)[1:] for seed in range(6)]
    lengths, returns = list(map(len, played)), np.array([sum(step[1] for step in own) for own in played])
    assert len(set(lengths)) > 2
    faces = [
        env,
        gym.wrappers.RecordEpisodeStatistics(env),
        *(gym.wrappers.vector.ClipReward(gym.make_vec(env_id, 4, autoreset_mode=mode, **FRAMES), 0, 1)
          for mode in ("next-step", "disabled")),
        mxl_agents.make_vec_env(4, task=task, **FRAMES),
    ]  # fmt: skip
    for face in faces:
        last_charge = {"left": lambda frame: frame["charge_j"]}
        agent = Constant(size=env.action_space.shape[0])
        result = mxl_agents.evaluate(agent, face, range(6), record=True, measures=last_charge)
        assert list(result.frames) == lengths
        np.testing.assert_allclose(result.loss, -returns / lengths)
        np.testing.assert_allclose(result.score, -result.sign * returns / 12)
        np.testing.assert_allclose(result.score_curve.mean(axis=1), result.score)
        left = [np.mean([step[4]["charge_j"] for step in own]) for own in played]
        np.testing.assert_allclose(result.measures["left"], left)
        assert result.trajectory().groupby("seed")["frame"].nunique().tolist() == lengths
    tuned_on = episode_scores("uniform", mxl_gym.world_of(env), [({}, seed) for seed in range(6)])
    np.testing.assert_allclose(tuned_on, -returns / 12, rtol=1e-5)


def test_agents_whose_episodes_end_apart_are_compared_by_their_returns(tmp_path):
    agents = {"bursts": "full-power", "runs": mxl_agents.Runs([Constant(-0.05), Constant(0.05)])}
    found = mxl_agents.compare(agents, gym.make(ID, **FRAMES), range(8), tune=False)
    bursts, runs = found.results["bursts"], found.results["runs"]
    assert bursts.loss.mean() < runs.loss.mean()  # in a frame, and yet:
    assert found.ranking[-1] == "bursts"
    np.testing.assert_allclose(runs.score, np.mean([run.score for run in runs.each_run], axis=0))
    assert "of up to 12 frames" in str(found)
    axes = Figure().subplots()
    _draw_curves(axes, [bursts], bursts)
    assert axes.lines[0].get_xydata()[-1] == pytest.approx([12, bursts.score.mean()])
    found.save(tmp_path)
    assert str(mxl_agents.Comparison.load(tmp_path)) == str(found)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("env_id", [ID, TEAM_ID])
def test_the_ecosystems_checkers_pass(env_id):
    env = gym.make(env_id, **FRAMES).unwrapped
    for own in (env, DictObservation(env)):
        check_env(own, skip_render_check=True)
        check_for_sb3(own)
    parallel_api_test(mxl_gym.parallel_env(task=env.task, **FRAMES), 30)
    parallel_seed_test(functools.partial(mxl_gym.parallel_env, task=env.task, **FRAMES))


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_has_the_same_future_and_its_own_state(copied):
    env = mxl_gym.TaskEnv(task="battery", episode_settings={"speed_kmh": [0, 50]}, render_mode="ansi")
    env.reset(seed=2)
    twin = copied(env)
    steps = [own.step(np.zeros(33)) for own in (twin, env)]
    assert np.array_equal(steps[0][0], steps[1][0])
    assert np.array_equal(twin.reset()[0], env.reset()[0])
    assert "charge_j 0.0" in env.render()


def _assigns(task, frame):
    task.charge = task.charge - frame["power_w"]


def _adds_an_attribute(task, frame):
    task.last = frame["power_w"]


def _edits_an_array(task, frame):
    task.array[:] -= 1


def _edits_a_dict(task, frame):
    task.held["charge"] -= 1.0


def _appends(task, frame):
    task.history.append(frame["rate_nats"])


def _edits_its_class(task, frame):
    type(task).charge -= 1.0


@pytest.mark.parametrize("method", ["loss", "terminated"])
@pytest.mark.parametrize(
    "change", [_assigns, _adds_an_attribute, _edits_an_array, _edits_a_dict, _appends, _edits_its_class]
)
def test_a_task_that_changes_itself_is_refused(change, method):
    class Keeping(Battery):
        name, charge, history = "keeping", 1.0, []  # fmt: skip

        def __init__(self):
            self.array, self.held = np.ones(1), {"charge": 1.0}

    def changing(task, frame):
        change(task, frame)
        return getattr(Battery, method)(task, frame)

    setattr(Keeping, method, changing)
    with pytest.raises(InputError, match=r"changes self\.\w+ while it plays.*initial_state.*next_state"):
        episode(mxl_gym.TaskEnv(task=Keeping()), 0)


def test_a_cached_property_is_no_change():
    class Caching(Battery):
        name = "caching"

        @functools.cached_property
        def weight(self):
            return 2.0

        def loss(self, frame):
            return self.weight * frame["power_w"]

    _, reward, _, _, info = episode(mxl_gym.TaskEnv(task=Caching()), 0)[1]
    assert reward == -2 * info["power_w"]


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        ({"initial_state": lambda self, rng: 0.05}, "must return a dict"),
        ({"initial_state": lambda self, rng: {"power_w": 1}}, "named 'power_w'"),
        ({"initial_state": lambda self, rng: {"x": "full"}}, "initial x .* real numbers"),
        ({"initial_state": lambda self, rng: {"x": np.nan}}, "NaN"),
        ({"initial_state": lambda self, rng: {"x": [0] * rng.integers(1, 999)}}, "keep its names and shapes"),
        ({"initial_state": lambda self, rng: {}}, "needs an initial_state"),
        ({"team": True}, "last_rates has shape .* each of the 4 connections"),
        ({"next_state": lambda self, frame: {"chrge_j": frame["loss"]}}, "dict of charge_j, last_rates"),
        ({"next_state": lambda self, frame: {"last_rates": frame["loss"]}}, r"next last_rates .*\(1, 2\)"),
        ({"terminated": lambda self, frame: frame["charge_j"]}, "True or False"),
        ({"terminated": lambda self, frame: frame["last_rates"] > 0}, "shape"),
    ],
)
def test_a_wrong_state_is_refused_by_its_cause(methods, cause):
    with pytest.raises(InputError, match=cause):
        episode(mxl_gym.TaskEnv(task=type("Wrong", (Battery,), {"name": "wrong"} | methods)()), 0)


def test_an_error_leaves_the_state_as_it_was():
    class Fussy(Battery):
        name = "fussy"

        def terminated(self, frame):
            return frame["charge_j"] < 0 if frame["power_w"][0] < 10 else None

    env, fresh = (mxl_gym.TaskEnv(task=Fussy()) for _ in range(2))
    env.reset(seed=0)
    fresh.reset(seed=0)
    with pytest.raises(InputError):
        env.step(np.ones(33))
    assert np.array_equal(env.step(np.zeros(33))[0], fresh.step(np.zeros(33))[0])
