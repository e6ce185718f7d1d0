"""The batched interface for any number of seats."""

import gymnasium as gym
import numpy as np
import pytest

import mxl_agents
import mxl_gym
from helpers import ID, QUEUE_ID, TEAM_ID, make, play
from mxl_gym import Episodes, InputError


def test_each_row_and_seat_is_the_games_episode_of_its_seed():
    settings = {"scenario": "churn", "mean_on_frames": 2, "tx_antennas": [1, 2, 3, 2], "episode_frames": 6}
    game, order = mxl_gym.parallel_env(**settings), [2, 0, 3, 1]
    episodes, rng = Episodes(game, order), np.random.default_rng(0)
    ours, theirs = episodes.reset([8, 5]), game.reset(seed=5)[0]
    while episodes.running:
        assert all(np.array_equal(ours[place][1], theirs[f"connection_{u}"]) for place, u in enumerate(order))
        actions = [rng.uniform(-1, 1, (2, *seat.new_action_space().shape)) for seat in episodes.seats]
        ours, frame = episodes.step(actions)
        theirs, *_, infos = game.step({f"connection_{u}": a[1] for u, a in zip(order, actions, strict=True)})
        for info, u in zip(frame.infos, order, strict=True):
            assert info.keys() == infos[f"connection_{u}"].keys()
            assert all(np.array_equal(info[key][1], value) for key, value in infos[f"connection_{u}"].items())
    assert (game.agents, frame.played.tolist()) == ([], [6, 6])


def test_misuse_is_named():
    for seats, cause in [([0, 0], "each once"), ([], "one or more"), ([4], "0 to 3")]:
        with pytest.raises(InputError, match=cause):
            Episodes(make(), seats)
    episodes = Episodes(make(), most_frames=1)
    episodes.reset([0, 1])
    with pytest.raises(InputError, match="one for each of `seats`"):
        episodes.step(np.zeros((2, 33)))
    episodes.step([np.zeros((2, 33))])
    with pytest.raises(InputError, match="single episode"):
        episodes.links()
    with pytest.raises(gym.error.ResetNeeded):
        episodes.step([np.zeros((2, 33))])


def test_watch_collects_frames_only_while_it_is_open():
    env = make()
    with mxl_gym.watch(env) as frames:
        losses = play(env, frames=3)["loss"]
    play(env, frames=2)
    assert [frame.infos[0]["loss"][0] for frame in frames] == losses.tolist()


@pytest.mark.parametrize(
    ("make_env", "frames"),
    [
        (lambda: gym.make(ID), 200),
        (lambda: gym.make(ID, episode_frames=30, max_episode_steps=30), 30),
        (lambda: gym.wrappers.ClipAction(gym.make(QUEUE_ID, max_episode_steps=9)), 9),
        (lambda: gym.make_vec(TEAM_ID, 2, max_episode_steps=8), 8),
        (lambda: mxl_gym.SharedVectorEnv(1, max_episode_steps=7), 7),
        (lambda: mxl_agents.make_vec_env(2, max_episode_steps=6), 6),
        (lambda: mxl_gym.parallel_env(episode_frames=5), 5),
        (lambda: mxl_gym.build_world().shortened(4), 4),
    ],
)
def test_a_seat_knows_how_long_the_episode_is(make_env, frames):
    env = make_env()
    assert mxl_gym.seat_of(env).episode_frames == frames
    assert {seat.episode_frames for seat in mxl_gym.team_of(env).seats} == {frames}
    assert mxl_agents.make("uniform", env, 0).seat.episode_frames == frames


def test_the_seats_of_a_batch_know_its_step_limit():
    assert gym.make_vec(ID, 2, max_episode_steps=8).seat.episode_frames == 8
    assert mxl_gym.Episodes(mxl_gym.build_world(), most_frames=3).seats[0].episode_frames == 3
