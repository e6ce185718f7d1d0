"""Decoding and encoding inside a kernel, against the seat's own and the simulator's truth."""

import gymnasium as gym
import numpy as np
import pytest

from helpers import ID, QUEUE_ID, make
from mxl_gym import InputError, seat_of
from mxl_gym.codec import codec_of, compiled_decode, compiled_encode, reports_of
from mxl_gym.compiled import agent_kernel, copied
from mxl_gym.control import from_spectrum


@agent_kernel
def decode(codec, observations):
    return compiled_decode(codec, observations)


@agent_kernel
def encode(codec, covariances, nominal_power_w):
    return compiled_encode(codec, covariances, nominal_power_w)


@agent_kernel
def copy_in_a_kernel(arrays):
    return copied(arrays)


def after_random_play(env_id, **settings):
    envs = gym.make_vec(env_id, 3, **settings)
    seat, rng = seat_of(envs), np.random.default_rng(0)
    envs.reset(seed=0)
    for _ in range(4):
        observations, *_, info = envs.step(rng.uniform(-0.5, 0.3, (3, seat.action_size)))
    return seat, observations.astype(float), info


@pytest.mark.parametrize(
    ("env_id", "settings", "held"),
    [
        (ID, {"feedback": "rate", "update_probability": 0.5}, set()),
        (ID, {"feedback": "gradient", "target_swing": 0.3}, {"reported_gradient_modes"}),
        (ID, {"subcarriers": 11, "tx_antennas": 3}, {"modes"}),
        (ID, {"feedback": "prices", "tx_antennas": 5, "subcarriers": 2}, {"modes", "metric_modes"}),
        (QUEUE_ID, {"feedback": "gradient"}, {"reported_gradient_modes", "backlog_nats"}),
    ],
)
def test_a_kernel_decodes_what_the_seat_does(env_id, settings, held):
    seat, observations, _ = after_random_play(env_id, **settings)
    codec, feedback = codec_of(seat, prices="metric_modes" in held), seat.decode(observations)
    for reports in (decode(codec, observations), reports_of(codec, feedback)):
        for place, (name, found) in enumerate(reports._asdict().items()):
            if place >= len(reports) - 4 and name not in held:
                assert len(found[0] if name.endswith("modes") else found) == 0
                continue
            expected = getattr(feedback, name)
            if name.endswith("modes"):
                found, expected = from_spectrum(*found), from_spectrum(*expected)
            assert found.dtype == expected.dtype
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


def test_the_decoded_gradient_is_that_of_the_true_channel():
    seat, observations, info = after_random_play(QUEUE_ID, feedback="gradient")
    gram = info["effective_channel"].conj().mT @ info["effective_channel"]
    rate_gradient = np.linalg.solve(np.eye(2) + gram @ info["covariance"], gram)
    expected = np.eye(2) - info["tolerance"][:, None, None, None] * rate_gradient
    found = from_spectrum(*decode(codec_of(seat), observations).reported_gradient_modes)
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_a_kernel_encodes_what_the_seat_does():
    seat, _, info = after_random_play(ID, tx_antennas=3)
    played = np.array(info["covariance"]), np.array(info["nominal_power_w"])
    np.testing.assert_array_equal(encode(codec_of(seat), *played), seat.encode(*played))
    with pytest.raises(InputError, match="one nominal power for each"):
        encode(codec_of(seat), played[0], played[1][:2])


@pytest.mark.parametrize("projection", ["euclidean", "exponential"])
def test_a_kernel_refuses_to_encode_for_another_projection(projection):
    codec = codec_of(seat_of(make(projection=projection)))
    with pytest.raises(InputError, match="projection='scaled'"):
        encode(codec, np.zeros((1, 8, 2, 2), complex), np.ones(1))


def test_what_is_no_observation_is_refused():
    seat, observations, _ = after_random_play(ID)
    with pytest.raises(InputError, match="its size"):
        decode(codec_of(seat), observations[:, :-1])
    observations[2, -1] = np.nan
    with pytest.raises(InputError, match="normalised"):
        decode(codec_of(seat), observations)
    with pytest.raises(InputError, match="does not hold the prices"):
        codec_of(seat_of(make()), prices=True)


@pytest.mark.parametrize("copy", [copied, copy_in_a_kernel])
def test_a_copy_is_equal_and_shares_no_array(copy):
    seat, observations, _ = after_random_play(ID)
    reports = decode(codec_of(seat), observations)
    given = reports._replace(reported_gradient_modes=None, metric_modes=None)
    twin = copy(given)
    assert type(twin) is type(given)
    np.testing.assert_equal(twin, given)
    for own, other in [*zip(twin[:8], given[:8], strict=True), *zip(twin.modes, given.modes, strict=True)]:
        assert not np.shares_memory(own, other)
