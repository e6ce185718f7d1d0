"""Pictures, text, video and the window."""

import gymnasium as gym
import numpy as np
import pytest

from helpers import make, play, rayleigh
from mxl_gym import seat_of


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"scenario": "masked"}, {"scenario": "large"}, {"trace": 9 * rayleigh(5, 3, 1, 1)}]
)
def test_pictures_follow_the_episode(settings):
    env = make(render_mode="rgb_array", **settings)
    env.reset(seed=0)
    before = env.render()
    env.step(env.action_space.sample())
    assert (before.dtype, before.shape) == (np.uint8, env.render().shape)
    assert not np.array_equal(before, env.render())


def test_the_power_axis_suits_an_agent_far_below_the_nominal_power():
    env = make(render_mode="rgb_array")
    nominal_w = env.reset(seed=0)[1]["nominal_power_w"]
    env.step(seat_of(env).encode(np.tile(np.eye(2), (8, 1, 1)) * nominal_w / 320, nominal_w))
    picture = env.render().astype(int)
    top_right = picture[: len(picture) // 2, -picture.shape[1] // 2 :]
    assert (top_right[..., 2] - top_right[..., 0] > 40).mean() > 0.1  # blue bars


@pytest.mark.slow
def test_text_video_and_a_missing_window(tmp_path, capsys):
    env = make(render_mode="ansi")
    rate_nats = play(env, frames=3)["rate_nats"][-1]
    assert f"{rate_nats:.4g}" in env.render()
    recorded = gym.wrappers.RecordVideo(
        make(render_mode="rgb_array", episode_frames=2), str(tmp_path / "video")
    )
    play(recorded)
    recorded.close()
    assert next(tmp_path.glob("video/*.mp4")).stat().st_size > 0
    windowed = make(render_mode="human")
    play(windowed, frames=1)
    windowed.close()
    assert "no window" in capsys.readouterr().err
