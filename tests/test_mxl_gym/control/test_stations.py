"""Rates, prices and solvers at shared stations, and the dual-link iteration."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from helpers import assert_feasible, covariance, hermitian, rayleigh
from literal import best_at_one_receiver, exponential_map, shared_rates_nats
from mxl_gym import InputError
from mxl_gym.control import (
    Objective,
    Stations,
    coordinate,
    dual_link,
    dual_link_steps,
    end_counts,
    greedy_switching,
    mxl_ascent,
    oracle,
    sum_rate,
    total_power_w,
    wmmse,
)

OF, WEIGHTS = (2, 0, 2, 2, 0), np.array([1.0, 2.0, 0.5, 1.5, 1.0])  # station 1 serves nobody
DOWNLINK, UPLINK = Stations(OF, 3, power_w=1.5), Stations(OF, 3, is_uplink=True)
SUCCESSIVE = replace(UPLINK, is_successive=True)
ALL = pytest.mark.parametrize("stations", [DOWNLINK, UPLINK, SUCCESSIVE], ids=["down", "up", "successive"])


def links_of(stations, frames=1, sizes=(9, 2, 4), seed=0):
    return 2 * rayleigh(frames, *end_counts(stations, len(OF)), *sizes, seed=seed)


@ALL
def test_the_sum_and_its_gradient_are_the_literal_ones(stations):
    links, played = links_of(stations), np.array([covariance(9, 4, 1.0, seed=u) for u in range(5)])
    found, change = sum_rate(links, played, WEIGHTS, stations=stations), 1e-6 * hermitian(5, 9, 4)
    at, above, below = (
        WEIGHTS @ shared_rates_nats(links[0], played + way * change, stations) for way in (0, 1, -1)
    )
    assert found.nats[0] == pytest.approx(at, rel=1e-12)
    assert np.vdot(found.benefit - found.harm, change).real == pytest.approx((above - below) / 2, rel=1e-5)


def test_a_weak_interferer_is_not_lost_beside_a_strong_signal():
    links, stations = np.array([1e9, 1.0]).reshape(1, 1, 2, 1, 1, 1), Stations((0, 0), 1, is_uplink=True)
    found = sum_rate(links, np.ones((2, 1, 1, 1)), [1, 0], stations=stations)
    assert found.nats[0] == pytest.approx(np.log(1e18 / 2))


@ALL
def test_every_solver_keeps_every_limit(stations):
    links, max_w = links_of(stations, 2), np.array([1.0, 0.2, 0.0, 2.0, 3.0])
    caps_w = np.random.default_rng(0).uniform(0, 0.3, (5, 9)) * (np.arange(9) != 4)
    shared = (links, max_w, WEIGHTS, caps_w)
    solved = {
        "dual-link": dual_link(*shared, stations=stations),
        "wmmse": wmmse(*shared, iterations=30, stations=stations),
        "mxl": mxl_ascent(*shared, eta=1, iterations=30, stations=stations)[0],
    }
    for played in solved.values():
        for u in range(5):
            assert_feasible(played[:, u], max_w[u] + 1e-12, caps_w[u])
        assert stations.totals(total_power_w(played)).max() <= stations.power_w * (1 + 1e-9)
    best, *others = (sum_rate(links, own, WEIGHTS, stations=stations).nats for own in solved.values())
    assert (best > 0.995 * np.max(others, axis=0)).all()
    assert (best < 1.25 * np.min(others, axis=0)).all()


@pytest.mark.parametrize("solve", [wmmse, dual_link])
def test_one_station_with_separate_users_water_fills_over_all_of_them(solve):
    gains, links = np.array([4.0, 1.0, 0.1]), np.zeros((1, 3, 1, 1, 1, 3))
    links[0, :, 0, 0, 0] = np.diag(np.sqrt(gains))
    played = solve(links, 2.0, iterations=300, stations=Stations((0, 0, 0), 1, power_w=2.0))
    np.testing.assert_allclose(total_power_w(played[0]), [1.375, 0.625, 0.0], atol=1e-3)


@pytest.mark.parametrize("solve", [wmmse, dual_link])
def test_at_a_low_snr_a_station_gives_all_its_power_to_its_best_user(solve):
    links, stations = 1e-2 * rayleigh(24, 5, 1, 1, 1, 4), Stations((0,) * 5, 1, power_w=1.0)
    found = sum_rate(links, solve(links, 1.0, stations=stations), stations=stations).nats
    np.testing.assert_allclose(
        found, np.log1p((np.abs(links) ** 2).sum(axis=(2, 3, 4, 5)).max(axis=1)), rtol=0.01
    )


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize("antennas", [(2, 2), (3, 1), (2, 4)])
def test_dual_link_water_fills_a_lone_link_under_a_mask(scale, antennas):
    links, caps_w = scale * rayleigh(4, 1, 1, 5, *antennas), np.array([0.05, 0.1, 1.0, 0.0, 0.5])
    best = oracle(links[:, 0, 0], Objective(1e9, 1e30), 1.0, caps_w).rate_nats
    np.testing.assert_allclose(
        sum_rate(links, dual_link(links, 1.0, 1.0, caps_w)).nats, best, rtol=3e-3 if scale >= 1 else 0.03
    )


def test_dual_link_leaves_padded_antennas_silent():
    links = 5 * rayleigh(6, 3, 3, 2, 3, 3)
    links[:, 0, :, :, 1:], links[:, :, 1, ..., 2:], links[:, :, 2, ..., 1:] = 0, 0, 0
    played = dual_link(links, 1.0)
    assert not played[:, 1, :, 2:].any()
    assert not played[:, 2, :, 1:].any()
    assert (
        sum_rate(links, played).nats.mean() > 0.99 * sum_rate(links, wmmse(links, 1.0, starts=5)).nats.mean()
    )


def test_dual_link_spends_no_power_beyond_an_sinr_cap():
    links = 10 * rayleigh(20, 3, 3, 2, 1, 2)
    capped, blind = (dual_link(links, 1.0, sinr_cap_db=cap_db) for cap_db in (3.0, None))
    ours, theirs = (sum_rate(links, own, 1.0, 3.0).nats.mean() for own in (capped, blind))
    assert 1.05 * theirs < ours <= 6 * np.log(1 + 10**0.3)


def test_under_a_low_cap_dual_link_keeps_weak_links_alive_as_mxl_does():
    links = (
        rayleigh(12, 7, 7, 4, 1, 2)
        * 10 ** np.random.default_rng(0).normal(2 + np.eye(7), 0.5, (12, 7, 7))[..., None, None, None]
    )
    rival = mxl_ascent(links, 1.0, eta=0.5, sinr_cap_db=10)[0]
    ours, theirs = (
        sum_rate(links, own, 1.0, 10).nats.mean() for own in (dual_link(links, 1.0, sinr_cap_db=10), rival)
    )
    assert ours > theirs


def test_dual_link_is_the_literal_iteration():
    """Its second iteration, from the result of its first. No limit binds but the total, which mu follows."""
    links, weights, step = 3 * rayleigh(1, 3, 3, 1, 2, 2), WEIGHTS[:3], [0.0, 0.0, 1.0, 1.0]
    unit, own = np.eye(2), np.einsum("uuij->uij", links[0, :, :, 0])
    cross = links[0, :, :, 0] * (1 - np.eye(3))[..., None, None]

    def duals(q):
        w = unit + (cross @ q @ cross.conj().mT).sum(axis=1)
        return weights[:, None, None] * (np.linalg.inv(w) - np.linalg.inv(w + own @ q @ own.conj().mT))

    def responses(d, mu):
        b = mu[:, None, None] * unit + (cross.conj().mT @ d[:, None] @ cross).sum(axis=0)
        return weights[:, None, None] * (np.linalg.inv(b) - np.linalg.inv(b + own.conj().mT @ d @ own))

    def scaled(q, least):
        return q / np.maximum(np.einsum("uii->u", q).real, least)[:, None, None]

    played = scaled(responses(np.array([unit] * 3), np.full(3, 2.0)), 0.0)
    mu = np.einsum("uii->u", duals(played)).real
    for _ in range(2):
        played = scaled(responses(duals(played), mu), 1.0)
    np.testing.assert_allclose(dual_link(links, 1.0, weights, steps=[step] * 2)[0, :, 0], played, atol=1e-10)


def test_a_table_of_steps_for_each_frame_is_followed_in_its_frame():
    links, tables = 9 * rayleigh(2, 3, 3, 2, 2, 2), [dual_link_steps(5), np.ones((5, 4))]
    together = dual_link(links, 1.0, steps=tables)
    np.testing.assert_array_equal(together[0], dual_link(links[:1], 1.0, iterations=5)[0])
    np.testing.assert_array_equal(together[1], dual_link(links[1:], 1.0, steps=tables[1])[0])


@pytest.mark.slow
def test_successive_decoding_reaches_the_sum_capacity():
    links, max_w = 30 * rayleigh(2, 1, 3, 2, 3, 2), np.array([1.0, 0.3, 2.0])
    stations = Stations((0, 0, 0), 1, is_uplink=True, is_successive=True)
    found = sum_rate(links, dual_link(links, max_w, stations=stations), stations=stations).nats
    np.testing.assert_allclose(found, [best_at_one_receiver(own[0], max_w) for own in links], rtol=0.005)


def test_a_stations_mxl_is_one_exponential_map_over_its_connections():
    sums = hermitian(1, 5, 9, 4)
    played = mxl_ascent(links_of(DOWNLINK), 9.0, eta=1, quiet=2, iterations=1, sums=sums, stations=DOWNLINK)
    (covariances,), (after,) = played
    own = [0, 2, 3]
    expected = exponential_map(np.concatenate(after[own]) - 2 * np.eye(4), DOWNLINK.power_w)
    np.testing.assert_allclose(np.concatenate(covariances[own]), expected, atol=1e-12)
    assert not np.allclose(after, sums[0])


def test_greedy_switching_shares_a_stations_power():
    links, stations = np.eye(2).reshape(1, 2, 1, 1, 1, 2) * 9, Stations((0, 0), 1, power_w=1.0)
    beams = np.array([np.diag([1.0, 0.0]), np.diag([0.0, 1.0])])[:, None]
    np.testing.assert_allclose(greedy_switching(links, beams, stations=stations)[0], beams / 2)


@pytest.mark.slow
def test_the_team_optimum_prices_a_stations_budget():
    gains, links = np.array([4.0, 1.0]), np.zeros((1, 2, 1, 1, 1, 2))
    links[0, :, 0, 0, 0] = np.diag(np.sqrt(gains))
    nominal_w, stations = np.array([1.0, 0.5]), Stations((0, 0), 1, power_w=1.0)
    found = coordinate(links, Objective(1.0, 5.0, "linear"), nominal_w, 1.0, accuracy=1e-7, stations=stations)

    def score(first_w):
        powers_w = np.array([first_w[0], 1 - first_w[0]])
        return ((powers_w - 5 * np.log1p(gains * powers_w)) / nominal_w).sum()

    assert (found.loss[0] / nominal_w).sum() == pytest.approx(
        minimize(score, [0.5], bounds=[(0, 1)]).fun, rel=1e-3
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Stations((0, 3), 3), "from 0 to 2"),
        (lambda: Stations((0,), 1, is_successive=True), "needs is_uplink"),
        (lambda: Stations((0,), 1, is_uplink=True, power_w=1.0), "for a downlink"),
        (lambda: wmmse(links_of(DOWNLINK), 1.0), "give the seat's `stations`"),
        (lambda: wmmse(links_of(DOWNLINK), 1.0, stations=UPLINK), r"have \(3, 5\) receivers"),
        (lambda: dual_link(links_of(None), 1.0, iterations=3, starts=3), "too few for 3 starts"),
        (lambda: dual_link(links_of(None), 1.0, steps=np.ones((3, 2))), r"shape \(iterations, 4\)"),
        (lambda: dual_link(links_of(None), 1.0, steps=np.zeros((3, 4))), "positive factors"),
        (lambda: mxl_ascent(links_of(None), 1.0, tx_antennas=5), "whole numbers up to 4"),
        (lambda: mxl_ascent(links_of(None), 1.0, eta=[1, 2]), "must fit 1 frames"),
    ],
)
def test_what_does_not_fit_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
