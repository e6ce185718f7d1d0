"""The single environment's physics and contract."""

import copy
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import literal
from helpers import assert_feasible, covariance, make, play, raw_links, rayleigh
from mxl_gym import PRESETS, InputError, Utility

PROJECTIONS = ("scaled", "euclidean", "exponential")


@pytest.mark.parametrize(
    "settings",
    [
        {"rx_antennas": n, "tx_antennas": m}
        for n, m in [(1, 1), (2, 2), (4, 2), (2, 4), ([1, 3, 2, 4], [3, 1, 2, 2])]
    ]
    + [
        {"subcarriers": 11, "focal": 2, "correlation": "high"},
        {"connections": 2, "positions_m": [[90, 0], [0, 700]]},
    ],
)
def test_rate_is_the_log_det_formula_with_explicit_interference(settings):
    env = make(**settings)
    seats, focal = env.unwrapped.world.connections, env.unwrapped.seat
    for links, covariances, info in zip(*raw_links(env, 3, 4), strict=True):
        pairs = [
            (
                links[focal.index, c.index, :, : focal.rx_antennas, : c.tx_antennas],
                covariances[c.index, :, : c.tx_antennas, : c.tx_antennas],
            )
            for c in seats
        ]
        own, q = pairs.pop(focal.index)
        rate = literal.rate(own, q, pairs)
        assert info["rate_nats"] == pytest.approx(rate, rel=1e-9)
        assert literal.rate(info["effective_channel"], info["covariance"]) == pytest.approx(rate, rel=1e-9)
        assert info["rate_bps"] == pytest.approx(rate * 10_937.5 / np.log(2))
        shortfall = max(info["target_nats"] - rate, 0.0)
        assert info["loss"] == pytest.approx(np.einsum("kii->", q).real + info["tolerance"] * shortfall)


@pytest.mark.parametrize(
    "settings", [{}, {"scenario": "noisy", "render_mode": "ansi"}, {"trace": 9 * rayleigh(30, 4, 2, 2)}]
)
def test_the_ecosystems_checkers_pass_without_warnings(settings):
    from stable_baselines3.common.env_checker import check_env as check_sb3_env

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make(**settings).unwrapped, skip_render_check="trace" in settings or bool(settings))
        check_sb3_env(make(**settings))


@pytest.mark.parametrize("name", PRESETS)
def test_every_preset_stays_in_its_spaces(name):
    env = make(scenario=name, sinr_cap_db=None)
    assert all(map(env.observation_space.contains, play(env, frames=8, spread=1.0)["observation"]))


@pytest.mark.parametrize("projection", PROJECTIONS)
@pytest.mark.parametrize("scenario", ["mobile", "masked"])
def test_every_action_is_feasible(projection, scenario):
    env, rng = make(scenario=scenario, projection=projection, tx_antennas=3), np.random.default_rng(0)
    env.reset(seed=0)
    size, seat = env.action_space.shape, env.unwrapped.seat
    for action in [
        np.ones(size),
        -np.ones(size),
        *rng.uniform(-1, 1, (40, *size)),
        *rng.choice([-1, 0, 1], (40, *size)),
    ]:
        assert_feasible(env.step(action)[4]["covariance"], seat.max_power_w, seat.caps_w)


@pytest.mark.parametrize("projection", PROJECTIONS)
@pytest.mark.parametrize("m", [1, 2, 4])
def test_encode_round_trips(projection, m):
    env = make(projection=projection, tx_antennas=m)
    env.reset(seed=0)
    max_w = env.unwrapped.seat.max_power_w
    for seed, (share, rank) in enumerate((s, r) for s in (0.0, 1e-4, 0.03, 0.6, 1.0) for r in (1, m)):
        wanted = covariance(8, m, 1.0, rank, seed) * (np.arange(8) >= seed % 8)[:, None, None]
        wanted *= share * max_w / np.einsum("kii->", wanted).real
        action = env.unwrapped.encode(wanted)
        assert env.action_space.contains(action)
        assert np.abs(env.step(action)[4]["covariance"] - wanted).max() <= 1e-5 * max_w
    for bad, cause in [
        (covariance(8, m, 2 * max_w), "max_power_w"),
        (-covariance(8, m, 1.0), "semidefinite"),
    ]:
        with pytest.raises(InputError, match=cause):
            env.unwrapped.encode(bad)


def test_the_zero_action_is_nominal_and_the_reward_is_minus_the_loss():
    env = make(episode_frames=2)
    env.reset(seed=0)
    _, reward, terminated, truncated, info = env.step(np.zeros(33, np.float32))
    np.testing.assert_allclose(
        info["covariance"], np.tile(np.eye(2), (8, 1, 1)) * info["nominal_power_w"] / 16
    )
    assert type(reward) is float
    assert (reward, terminated, truncated) == (-info["loss"], False, False)
    assert info["tolerance"] == pytest.approx(2 * info["nominal_power_w"] / 16 * (1 + 2 / 10**1.58), rel=1e-3)
    assert env.step(np.zeros(33))[2:4] == (False, True)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros(33))


def test_observations_decode_to_the_last_frames_truth():
    env = make(tx_antennas=3)
    truth = play(env, frames=30)
    feedback, channel = env.unwrapped.decode(truth["observation"][1:]), truth["effective_channel"]
    assert feedback.frames.tolist() == list(range(1, 31))
    for name in ("power_w", "rate_nats", "tolerance", "nominal_power_w", "covariance"):
        np.testing.assert_allclose(getattr(feedback, name), truth[name], rtol=1e-5, atol=1e-6)
    gram = channel.conj().mT @ channel
    assert np.abs(feedback.gram - gram).max() < 1e-5 * np.abs(gram).max()
    slope = truth["tolerance"] * (truth["rate_nats"] < truth["target_nats"])
    gradient = [
        np.eye(3) - s * literal.rate_gradient(h, q)
        for s, h, q in zip(slope, channel, truth["covariance"], strict=True)
    ]
    np.testing.assert_allclose(feedback.gradient, gradient, atol=1e-4)


def test_seeds_repeat_and_fading_ignores_the_policy():
    first, again, other = (play(make(scenario="noisy"), seed) for seed in (5, 5, 6))
    assert all(np.array_equal(first[key], again[key]) for key in first)
    assert not np.array_equal(first["loss"], other["loss"])
    calm, wild = (raw_links(make(scenario="churn"), 5, 60, spread) for spread in (0.0, 1.0))
    assert np.array_equal(calm[0], wild[0])
    assert not np.array_equal(calm[1][:, 1:], wild[1][:, 1:])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize(
    "settings", [{"scenario": "noisy"}, {"trace": 9 * rayleigh(300, 4, 2, 2), "episode_frames": 90}]
)
def test_a_copy_continues_identically(clone, settings):
    env = make(**settings)
    play(env, frames=20)
    twin, action = clone(env), np.full(env.action_space.shape, 0.1)
    for _ in range(60):
        ours, theirs = env.step(action), twin.step(action)
        assert np.array_equal(ours[0], theirs[0])
        assert ours[1] == theirs[1]
    assert np.array_equal(play(env, None, 3)["loss"], play(twin, None, 3)["loss"])


def test_an_observation_says_nothing_of_later_frames():
    trace, fixed = 9 * rayleigh(10, 4, 2, 2), {"nominal_power_w": 1.0, "target_nats": 20.0, "tolerance": 0.3}
    changed = np.concatenate([trace[:5], 3 * rayleigh(5, 4, 2, 2, seed=1)])
    ours, theirs = (play(make(trace=h, **fixed))["observation"] for h in (trace, changed))
    assert np.array_equal(ours[:6], theirs[:6])
    assert not np.array_equal(ours[6], theirs[6])


def test_actions_are_clipped_and_bad_ones_leave_the_episode_alone():
    env, twin = make(), make()
    env.reset(seed=0)
    twin.reset(seed=0)
    wild = np.linspace(-1e200, 1e200, 33)
    assert env.step(wild)[1] == twin.step(wild.clip(-1, 1).astype(np.float32))[1]
    for bad, cause in [
        (np.full(33, np.nan), "NaN"),
        (np.zeros(32), "shape"),
        (np.zeros((1, 33)), "shape"),
        ("up", "real"),
    ]:
        with pytest.raises(InputError, match=cause):
            env.step(bad)
    assert np.array_equal(env.step(np.zeros(33))[0], twin.step(np.zeros(33))[0])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"subcariers": 4}, "did you mean 'subcarriers'"),
        ({"scenario": "mobil"}, "did you mean 'mobile'"),
        ({"focal": 4}, "0 to 3"),
        ({"subcarriers": 0}, "subcarriers"),
        ({"max_power_w": [1, 2]}, "2 values for 4"),
        ({"tolerance": float("nan")}, "tolerance"),
        ({"target_nats": 764_600}, "unreachable"),
        ({"max_power_w": 1e-12}, "unreachable"),
        ({"gradient_noise": 0.5}, "leak"),
        ({"connections": 10**6}, "2048"),
        ({"connections": 256, "subcarriers": 16_384, "rx_antennas": 128}, "memory"),
    ],
)
def test_bad_settings_name_their_cause(settings, cause):
    with pytest.raises(InputError, match=cause):
        make(**settings)


def test_a_users_utility_plays_like_the_built_in_one():
    own = play(make(utility=Utility(lambda r: 0.05 * r, lambda r: 0.05), tolerance=0.05), frames=20)
    assert own["loss"] == pytest.approx(play(make(utility="linear", tolerance=0.05), frames=20)["loss"])


def test_a_users_channel_model_replaces_the_fading():
    class Flat:
        def start(self, link, rng):
            return lambda frame: np.full(link.shape, 1.0 + frame)

    env = make(channel_model=Flat(), rx_antennas=3, admission=False)
    links = raw_links(env, 0, 2)[0]
    np.testing.assert_allclose(
        links[1, :, :, 5, 2, 1], 2 * np.sqrt(env.unwrapped.world.channels.drops[0].gains)
    )


@pytest.mark.slow
def test_the_world_needs_neither_torch_nor_the_agents_nor_an_import():
    code = (
        "import sys, gymnasium; env = gymnasium.make('mxl_gym:MXLPowerControl-v0'); env.reset();"
        "env.step(env.action_space.sample()); print({'torch', 'mxl_agents', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
