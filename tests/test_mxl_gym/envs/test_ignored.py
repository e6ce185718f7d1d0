"""What a user sets on an environment takes effect, or is refused."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import mxl_agents
import mxl_gym
from helpers import ID, QUEUE_ID, TRACE_ID, make, play, rayleigh
from mxl_gym import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::mxl_gym.InputWarning")
FACES = [make, lambda: gym.make_vec(ID, 2), mxl_gym.parallel_env, mxl_gym.SharedVectorEnv]


@pytest.mark.parametrize("build", FACES)
def test_a_setting_cannot_be_assigned_or_given_to_reset(build):
    env = build()
    with pytest.raises(InputError, match="speed_kmh has no effect"):
        env.unwrapped.speed_kmh = 50
    # PettingZoo's contract lets no option be refused.
    told = (
        partial(pytest.warns, InputWarning)
        if build is mxl_gym.parallel_env
        else partial(pytest.raises, InputError)
    )
    with told(match="'target_kbps'; settings are fixed"):
        env.reset(options={"target_kbps": 9})
    with told(match="'dorp'; it knows only drop"):
        env.reset(options={"dorp": None})
    env.reset(options={"options": 1, "minari_autoseed": False})
    env.unwrapped.my_label = "fine"


def test_the_ecosystems_setters_are_refused_too():
    with pytest.raises(InputError, match="load has no effect"):
        make().set_wrapper_attr("load", 0.1)
    (wrapped := make()).focal = 2
    with pytest.raises(InputError, match="focal has no effect"):
        mxl_agents.make("uniform", wrapped)
    with pytest.raises(InputError, match="must be a dict"):
        make().reset(options=3)
    envs = mxl_agents.make_vec_env(2, reward="regret")
    with pytest.raises(InputError, match="max_power_dbm has no effect"):
        envs.set_attr("max_power_dbm", 3)
    envs.set_options({"focal": 1})
    with pytest.raises(InputError, match="'focal'"):
        envs.reset()
    envs.set_options({})
    envs.reset()
    envs.speed_kmh = 3  # which lands on its VecMonitor
    with pytest.raises(InputError, match="speed_kmh has no effect"):
        mxl_agents.make("uniform", envs)
    envs.set_attr("reward_scale", 0.0)
    assert not envs.step(np.zeros((2, 33)))[1].any()


def test_a_subclass_may_name_its_attributes_as_it_likes():
    class Counting(mxl_gym.PowerControlEnv):
        def reset(self, **keywords):
            self.frames = 0
            return super().reset(**keywords)

    assert len(play(Counting(episode_frames=2))["loss"]) == 2


@pytest.mark.parametrize(
    "build",
    [
        lambda limit: mxl_gym.seat_of(make(episode_frames=4, max_episode_steps=limit)),
        lambda limit: gym.make_vec(ID, 2, episode_frames=4, max_episode_steps=limit),
        lambda limit: mxl_agents.make_vec_env(2, episode_frames=4, max_episode_steps=limit),
        lambda limit: mxl_gym.seat_of(gym.wrappers.TimeLimit(make(episode_frames=4), limit)),
    ],
)
def test_a_step_limit_cannot_lengthen_an_episode(build):
    build(4)
    with pytest.raises(InputError, match=r"max_episode_steps = 5.*episode_frames"):
        build(5)


def test_a_spec_keeps_what_was_given_in_pythons_types(tmp_path):
    first = make()
    first.reset(seed=5)
    np.save(tmp_path / "h.npy", 5 * rayleigh(9, 4, 2, 2))
    for env in (
        make(drop=first.unwrapped.drop, speed_kmh=[np.float32(3)] * 4, others={1: "uniform"}),
        make(scenario=mxl_gym.Scenario(target_kbps=200)),
        gym.make(TRACE_ID, trace=tmp_path / "h.npy", frames=slice(2, None), subcarriers=range(3)),
    ):
        again = gym.make(EnvSpec.from_json(env.spec.to_json()))
        assert np.array_equal(play(again, frames=3)["loss"], play(env, frames=3)["loss"])


def test_a_neighbour_of_the_queue_plays_while_others_hold_the_queue():
    episodes = mxl_gym.Episodes(gym.make(QUEUE_ID, others="uniform", episode_frames=30), seats=[2])
    plain = mxl_gym.Episodes(make(others="uniform", episode_frames=30), seats=[2])
    assert np.array_equal(episodes.reset([1]), plain.reset([1]))
    while plain.running:
        assert np.array_equal(*(own.step([np.zeros((1, 33))])[0] for own in (episodes, plain)))


def test_shared_rows_have_a_picture_each():
    envs = mxl_agents.make_vec_env(2, task="team", shared=True, connections=2, render_mode="rgb_array")
    envs.reset()
    first, second, third, _ = envs.get_images()
    assert (np.array_equal(first, second), np.array_equal(first, third)) == (True, False)


@pytest.mark.parametrize(
    ("idle", "beside", "enabling"),
    [
        ({"tolerance_factor": 5}, {"tolerance": 1.0}, {}),
        ({"gradient_noise_tails": "heavy"}, {}, {"scenario": "noisy"}),
        ({"mean_on_frames": 5}, {}, {"scenario": "churn"}),
        ({"target_hold_frames": 5}, {}, {"target_swing": 0.1}),
        ({"headroom_db": (1, 9)}, {"scenario": "dense"}, {}),
        ({"background_eta": 2}, {"others": "uniform"}, {"others": {1: "uniform"}}),
    ],
)
def test_a_keyword_that_changes_nothing_is_refused(idle, beside, enabling):
    with pytest.raises(InputError, match=f"{next(iter(idle))} has no effect"):
        make(**idle, **beside)
    from_file = make(**beside | {"scenario": {"preset": beside.get("scenario", "mobile"), **idle}})
    assert np.array_equal(play(from_file, frames=30)["loss"], play(make(**beside), frames=30)["loss"])
    make(**idle, **enabling)


@pytest.mark.parametrize(
    ("task", "settings"),
    [
        ("sum-rate", {"utility": "log"}),
        ("sum-rate", {"scenario": {"utility": "log"}}),
        ("sum-rate", {"tolerance": 1.0}),
        ("sum-rate", {"target_swing": 0.1}),
        ("efficiency", {"utility": "linear"}),
    ],
)
def test_a_setting_that_the_task_does_not_use_is_refused(task, settings):
    with pytest.raises(InputError, match=next(iter(settings.get("scenario", settings)))):
        mxl_gym.build_world(task=task, **settings)
