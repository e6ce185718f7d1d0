"""Nominal powers meet the targets under a spectral mask and an SINR cap, or the setting is refused."""

import gymnasium as gym
import numpy as np
import pytest

import mxl_agents
import mxl_gym
from helpers import SUM_RATE_ID, make, rayleigh
from mxl_gym import InputError, build_world

MASK_W = np.array([0, 0.01, 0.05, 9, 9, 9, 0.02, 0])
PLACED = {"connections": 2, "positions_m": [[400, 0], [1200, 600]], "shadowing_db": 0, "target_nats": 10}


def spread_w(total_w, caps_w):
    low, high = 0.0, caps_w.max()
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if np.minimum(middle, caps_w).sum() < total_w else (low, middle)
    return np.minimum(low, caps_w)


@pytest.mark.parametrize(
    ("caps_w", "cap_db", "tx"), [(MASK_W / 20, None, 2), (np.full(8, 9.0), 6, 1), (MASK_W / 20, 13, 1)]
)
def test_a_drops_nominal_powers_meet_the_targets_on_average(caps_w, cap_db, tx):
    env = gym.make(
        SUM_RATE_ID, scenario="mobile", subcarrier_cap_w=caps_w, sinr_cap_db=cap_db, tx_antennas=tx, **PLACED
    )
    env.reset(seed=0)
    drop = env.unwrapped.drop
    received = drop.gains[..., None] * [spread_w(own, caps_w) for own in drop.nominal_power_w]
    gains = np.linalg.svd(rayleigh(40_000, 2, tx, seed=1), compute_uv=False) ** 2 / tx
    for u in range(2):
        sinrs = gains[..., None] * received[u, u] / (1 + received[u, 1 - u])
        rate_nats = np.log1p(np.minimum(sinrs, 10 ** (cap_db / 10) if cap_db else np.inf)).sum() / len(gains)
        assert rate_nats == pytest.approx(10, rel=0.01)


def test_a_mask_keeps_the_drop_and_one_that_holds_nothing_back_changes_nothing():
    def info(**mask):
        env = make(**mask)
        return env.reset(seed=2)[1] | {"gains": env.unwrapped.drop.gains}

    free, loose, tight = info(), info(subcarrier_cap_w=99), info(subcarrier_cap_w=1e-4)
    assert (loose["nominal_power_w"], loose["tolerance"]) == (free["nominal_power_w"], free["tolerance"])
    assert tight["nominal_power_w"] == pytest.approx(8e-4)  # all that it can send
    assert np.array_equal(tight["gains"], free["gains"])


@pytest.mark.parametrize("target", [{}, {"target_nats": 5}])
def test_a_traces_nominal_power_meets_the_target_and_prices_a_nat(target):
    h = 3 * rayleigh(50, 8, 2, 1)
    info = make(trace=h, subcarrier_cap_w=MASK_W, **target).reset(seed=0)[1]

    def rate_nats(power_w):
        return np.log1p((abs(h) ** 2).sum(axis=(2, 3)) * spread_w(power_w, MASK_W)).sum() / len(h)

    power_w = info["nominal_power_w"]
    assert rate_nats(power_w) == pytest.approx(info["target_nats"])
    assert info["tolerance"] == pytest.approx(
        2e-6 / (rate_nats(power_w + 1e-6) - rate_nats(power_w)), rel=1e-4
    )


def test_a_traces_nominal_power_allows_for_the_sinr_cap():
    trace = np.array([9, 1j]).reshape(1, 2, 1, 1)  # the first subcarrier carries log 2 at most
    env = gym.make(SUM_RATE_ID, trace=trace, sinr_cap_db=0, target_nats=np.log(3))
    assert env.reset(seed=0)[1]["nominal_power_w"] == pytest.approx([1.0])


@pytest.mark.parametrize("task", ["single", "team", "queue", "efficiency"])
def test_a_task_with_an_oracle_refuses_the_sinr_cap(task):
    with pytest.raises(InputError, match="do not allow for sinr_cap_db"):
        build_world(task=task, tx_antennas=1, sinr_cap_db=10)


def test_a_capped_export_replays_in_any_task_but_meets_no_oracle(tmp_path):
    mxl_gym.export_episode(
        gym.make(SUM_RATE_ID, scenario="downlink", episode_frames=2), tmp_path / "a.npz", 0
    )
    with pytest.raises(InputError, match="oracle does not allow for sinr_cap_db"):
        mxl_agents.compare(["uniform"], make(trace=tmp_path / "a.npz"), tune=False)


@pytest.mark.parametrize("subcarriers", [1, 2])
def test_the_sum_rates_reference_allows_for_the_sinr_cap(subcarriers):
    """The strong link is capped at 0.1% of its power. WMMSE does not know, and silences the weak one."""
    gains = np.array([[1e4, 1.0], [1e3, 5.0]])[None, :, :, None].repeat(subcarriers, axis=-1)
    settings = {"axes": "time,receiver,transmitter,subcarrier", "form": "power", "noise_power": 1}
    env = gym.make(SUM_RATE_ID, trace=gains, sinr_cap_db=10, **settings)
    found = mxl_agents.compare(["wmmse"], env)
    assert found.results["wmmse"].score[0] == pytest.approx(np.log2(11), rel=0.01)
    assert found.of_reference.score[0] > 1.15 * np.log2(11)
