"""The sum-rate task's agents, its learned policy and its reports."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import mxl_agents
from helpers import SUM_RATE_ID, TEAM_ID, assert_feasible, play, rayleigh
from literal import exponential_map, rates_nats
from mxl_agents import SUM_RATE_AGENTS, difference, evaluate, layers
from mxl_agents.baselines.link_forecast import empty_memory, forecast_links
from mxl_agents.learned.graph_network import ROUNDS, Graph, power_shares
from mxl_agents.learned.policy_files import load_policy, shipped_path
from mxl_agents.training.graph import GRAPH_OPS
from mxl_gym import InputError, InputWarning, build_world, team_of
from mxl_gym.control import sum_rate

AXES = "time,receiver,transmitter,subcarrier,rx,tx"


def played_on(links, name, **settings):
    """The covariances that an agent plays on these links, at a limit of 1 W."""
    env = gym.make(SUM_RATE_ID, trace=links, axes=AXES, max_power_w=1.0, **settings)
    return play(env, agent=mxl_agents.make(name, env))["covariance"]


def results(names, seeds, **settings):
    world = build_world(task="sum-rate", **settings)
    return [evaluate(mxl_agents.make(name, world), world, seeds) for name in names]


def test_fractional_programming_is_shen_and_yus_iteration():
    links, weights = 3 * rayleigh(2, 5, 5, 1, 1, 1), np.linspace(1, 2, 5)
    gains, powers_w = np.abs(links[1, ..., 0, 0, 0]) ** 2, np.ones(5)
    for _ in range(7):
        signals, received = np.diag(gains) * powers_w, 1 + gains @ powers_w
        gamma = signals / (received - signals)
        y = np.sqrt(weights * (1 + gamma) * signals) / received
        powers_w = np.minimum(1, y**2 * weights * (1 + gamma) * np.diag(gains) / (y**2 @ gains) ** 2)
    found = played_on(links, "fractional-programming:iterations=7", weights=weights)
    np.testing.assert_allclose(found[1].real.ravel(), powers_w, atol=1e-5)


def test_zero_forcing_reaches_no_other_receiver_and_water_fills():
    links = 3 * rayleigh(2, 3, 3, 2, 1, 4)
    covariances = played_on(links, "zero-forcing")
    heard = (links @ covariances[:, None] @ links.conj().mT).real[..., 0, 0]
    assert np.abs(heard[:, ~np.eye(3, dtype=bool)]).max() < 1e-5
    others = links[0, 1:, 0, :, 0].swapaxes(0, 1)  # (K, other receivers, M), of the first transmitter
    nulled = np.eye(4) - np.linalg.pinv(others) @ others
    floors_w = 1 / np.sum(np.abs(links[0, 0, 0] @ nulled) ** 2, axis=(1, 2))
    np.testing.assert_allclose(heard[0, 0, 0], ((1 + floors_w.sum()) / 2 - floors_w) / floors_w, rtol=1e-4)


def test_mmse_is_the_regularised_inverse():
    links = rayleigh(2, 3, 3, 2, 1, 2)
    covariances = played_on(links, "mmse")
    for k in range(2):
        stacked = links[0, :, 1, k, 0]  # from the second transmitter to every receiver
        beam = (stacked.conj().T @ np.linalg.inv(stacked @ stacked.conj().T + 2 * np.eye(3)))[:, 1]
        np.testing.assert_allclose(
            covariances[0, 1, k], np.outer(beam, beam.conj()) / np.vdot(beam, beam) / 2, atol=1e-5
        )


def test_mxl_sum_rate_is_its_recursion():
    links, sums = 2 * rayleigh(3, 3, 3, 2, 2, 2), np.zeros((3, 2, 2, 2), complex)

    def covariances():
        return np.array([exponential_map(0.7 * own - np.eye(2), 1.0) for own in sums])

    for frame, found in zip(
        links, played_on(links, "mxl-sum-rate:eta=0.7,discount=0.4,quiet=1,iterations=3"), strict=True
    ):
        sums *= 0.6
        for _ in range(3):
            _, (benefit,), (harm,) = sum_rate(frame[None], covariances())
            sizes = [np.sqrt(np.mean(np.linalg.eigvalsh(own) ** 2, axis=(1, 2))) for own in (benefit, harm)]
            sums += (benefit - harm) / sum(sizes)[:, None, None, None]
        np.testing.assert_allclose(found, covariances(), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("users", [2, 3])
def test_the_agents_come_near_a_grid_search(users):
    links = 2 * rayleigh(150, users, users, 1, 1, 1)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 5)] * users), axis=-1).reshape(-1, users, 1, 1, 1)
    best = rates_nats(links[:, None], grid).sum(axis=-1).max(axis=1).mean()
    least = {"wmmse:starts=30": 0.9995, "forecast-ascent": 0.98, "greedy": 0.995, "learned-sum-rate": 0.99}
    for name, share in (
        least | {"fractional-programming": 0.95, "mxl-sum-rate:eta=3,discount=1,quiet=4": 0.95}
    ).items():
        assert share < rates_nats(links, played_on(links, name)).sum(axis=-1).mean() / best < 1.001, name


@pytest.mark.parametrize(
    "settings",
    [
        {
            "scenario": "masked",
            "connections": 3,
            "tx_antennas": [1, 3, 2],
            "rx_antennas": [2, 1, 2],
            "csi": "last",
        },
        {
            "scenario": "downlink",
            "connections": 4,
            "tx_antennas": 2,
            "subcarriers": 2,
            "weights": [0, 1, 2, 3],
        },
        {
            "connections": 3,
            "mean_off_frames": 2,
            "mean_on_frames": 2,
            "update_probability": 0.6,
            "feedback_delay_frames": 2,
            "csi": "last",
            "projection": "euclidean",
        },
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_every_agent_is_feasible_in_awkward_networks(settings):
    env = gym.make(SUM_RATE_ID, episode_frames=8, **settings)
    observations, team = play(env)["observation"], team_of(env)
    for name in SUM_RATE_AGENTS:
        agent = mxl_agents.make(name, env)
        memory = agent.start(team.decode(observations[:1]))
        for observation in observations:
            covariances = agent.covariances(team.decode(observation[None]), memory)[0]
            for own, seat in zip(covariances, team.seats, strict=True):
                assert_feasible(own, seat.max_power_w, seat.caps_w)
                assert np.abs(own[:, seat.tx_antennas :]).max(initial=0) < 1e-12, name


@pytest.mark.parametrize("delay", [0, 2])
def test_the_forecast_is_about_that_of_the_true_first_order_model(delay):
    settings = {"fading": "first-order", "speed_kmh": 15.0, "csi": "last", "feedback_delay_frames": delay}
    env = gym.make(SUM_RATE_ID, scenario="gaussian-ic", episode_frames=300, **settings)
    team, observations = team_of(env), play(env)["observation"]
    memory = empty_memory(team, team.decode(observations[:1]))
    forecast, *_ = [forecast_links(team, feedback := team.decode(own[None]), memory) for own in observations][
        ::-1
    ]
    rho = 0.7236 ** (1 + delay)  # J0(2 pi x 34.7 Hz x 5 ms)
    assert np.mean(np.abs(forecast.links - rho * feedback.links) ** 2) < 0.02
    assert forecast.variances.mean() == pytest.approx(1 - rho**2, rel=0.07)


def test_the_forecast_wins_back_what_late_links_lose():
    current, late = (
        results(["wmmse", "forecast-ascent"], range(4), episode_frames=30, connections=3, csi=csi)
        for csi in ("current", "last")
    )
    blind, forecast = (
        np.mean((a.score_curve - b.score_curve)[:, 5:]) for a, b in zip(current, late, strict=True)
    )
    assert forecast < 0.25 * blind


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "least_share"),
    [
        ({"scenario": "gaussian-ic", "episode_frames": 50}, 1.01),
        ({"scenario": "gaussian-ic", "connections": 20, "episode_frames": 20}, 0.98),
        ({"scenario": "downlink"}, 1.0),
        ({"scenario": "downlink", "connections": 80}, 0.98),
        ({"scenario": "downlink", "csi": "last", "episode_frames": 8}, 1.0),
        ({"scenario": "d2d"}, 1.0),
        ({"scenario": "d2d", "connections": 100}, 0.98),
    ],
)
def test_the_shipped_policy_reaches_its_share_of_wmmse(settings, least_share):
    learned, wmmse = results(["learned-sum-rate", "wmmse"], range(40), **{"episode_frames": 1} | settings)
    lead = difference(learned, wmmse)
    assert 1 + (lead.mean - lead.half_width) / wmmse.score.mean() > least_share
    assert ROUNDS <= 12


@pytest.mark.slow
@pytest.mark.parametrize(("links", "full_power", "wmmse"), [(40, 0.60, 2.09), (100, 0.17, 1.23)])
def test_the_downlink_gives_nasir_and_guos_figures(links, full_power, wmmse):
    found = results(
        ["full-power", "wmmse"], range(150), scenario="downlink", connections=links, episode_frames=1
    )
    assert [own.estimate_of("per_link").mean for own in found] == pytest.approx([full_power, wmmse], rel=0.04)


def test_the_policy_does_not_depend_on_the_order_of_the_links():
    links, order = 5 * rayleigh(3, 9, 9, 1, 1, 1), np.random.default_rng(0).permutation(9)
    weights = np.linspace(1, 2, 9)
    shuffled = played_on(links[:, order][:, :, order], "learned-sum-rate", weights=weights[order])
    np.testing.assert_allclose(
        shuffled, played_on(links, "learned-sum-rate", weights=weights)[:, order], atol=1e-3
    )


def test_the_network_is_the_same_in_numpy_and_torch():
    weights, gains = load_policy(shipped_path("learned-sum-rate")).arrays, np.abs(4 * rayleigh(2, 6, 6)) ** 2
    parts = np.einsum("buu->bu", gains), gains * (1 - np.eye(6)), np.ones((2, 6)), np.zeros((2, 6))
    as_tensors = {name: torch.tensor(own).double() for name, own in weights.items()}
    in_torch = power_shares(as_tensors, Graph(*map(torch.tensor, parts), 10.0), GRAPH_OPS)
    np.testing.assert_allclose(in_torch, power_shares(weights, Graph(*parts, 10.0)), atol=1e-9)


def test_the_layer_has_the_environments_cap():
    env = gym.make(
        SUM_RATE_ID, scenario="downlink", tx_antennas=2, subcarriers=2, sinr_cap_db=0, episode_frames=2
    )
    played = play(env)
    links = env.unwrapped.decode(played["observation"][:-1]).links
    np.testing.assert_allclose(layers.rates(links, played["covariance"], 0.0), played["rate_nats"], atol=1e-5)
    assert played["rate_nats"].max() == pytest.approx(2 * np.log(2))
    with pytest.raises(InputError, match="MIMO link"):
        layers.rates(rayleigh(2, 2, 1, 2, 2), np.zeros((2, 1, 2, 2)), 30.0)


def test_training_passes_the_untrained_network_and_the_run_plays_more_links(cli, monkeypatch):
    monkeypatch.setattr("mxl_agents.training.run._CHECKPOINTS", 1)
    options = "--scenario gaussian-ic --connections 16 --episode-frames 2 --steps 3000 --episodes 2 --out run"
    assert cli("train", "--algorithm", "learned-sum-rate", *options.split())[0] == 0
    before, after = np.loadtxt("run/learning_curve.csv", delimiter=",", skiprows=1, usecols=1)
    assert after > 1.05 * before
    trained, wmmse = results(
        ["run", "wmmse"], range(20), scenario="gaussian-ic", connections=20, episode_frames=5
    )
    assert trained.score.mean() > 0.92 * wmmse.score.mean()


def test_a_curve_over_the_number_of_links_shows_the_sum_rate():
    env = gym.make(SUM_RATE_ID, scenario="gaussian-ic", episode_frames=2)
    with pytest.warns(InputWarning, match="connections"):
        curves = mxl_agents.vary("connections", [2, 3], ["wmmse"], env, range(3), tune=False, jobs=1)
    (axes,) = curves.plot().axes
    assert axes.lines[0].get_ydata() == pytest.approx(
        [own.of_reference.score.mean() for own in curves.comparisons]
    )
    assert all(tick.is_integer() for tick in axes.get_xticks())
    assert "a team of" not in str(curves)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("wmmse", {"id": TEAM_ID, "feedback": "links"}, "needs MXLPowerControlSumRate-v0"),
        ("learned-sum-rate", {"id": "MXLPowerControl-v0"}, "needs MXLPowerControlSumRate-v0"),
        ("wmmse:starts=2.5", {"id": SUM_RATE_ID}, "starts = 2.5: must be a whole number"),
        ("zero-forcing", {"id": SUM_RATE_ID, "scenario": "d2d"}, "antennas to spare"),
    ],
)
def test_an_agent_that_cannot_play_says_why(name, settings, message):
    with pytest.raises(InputError, match=message):
        mxl_agents.make(name, gym.make(**settings))
