"""`CellModel` against its formula written out, against every pattern, and against water-filling."""

import itertools

import numpy as np
import pytest

from mxl_gym import InputError
from mxl_gym.control import CellModel, Stations

STATIONS = Stations((2, 0, 0, 3, 2, 0, 3), count=4, power_w=22.0)  # the second serves nobody


def problem(stations=STATIONS, frames=3, subbands=11):
    rng, users = np.random.default_rng(0), len(stations.of)
    gains = 10 ** rng.uniform(-2, 1.5, (frames, users, stations.count, subbands))
    gains[:, np.arange(users), stations.of] *= 8
    return gains, rng.uniform(0.3, 2, (frames, users))


def literal(gains, weights, powers_w, cap=np.inf, stations=STATIONS):
    """Each user's weighted rate if its station served it, (T, U, K), and the sum of the best, (T, K)."""
    received = gains * powers_w[:, None]
    signals = received[:, np.arange(len(stations.of)), stations.of]
    values = weights[..., None] * np.log1p(np.minimum(signals / (1 + received.sum(axis=2) - signals), cap))
    return values, sum(values[:, np.equal(stations.of, own)].max(axis=1) for own in set(stations.of))


@pytest.mark.parametrize("cap", [np.inf, 5.0])
def test_a_schedule_has_the_best_users_and_their_rates(cap):
    (gains, weights), powers_w = problem(), np.random.default_rng(1).uniform(0.1, 2, (3, 4, 11))
    found = CellModel(gains, weights, STATIONS, cap).schedule(powers_w)
    (values, sums) = literal(gains, weights, powers_w, cap)
    np.testing.assert_allclose(found.weighted_nats.sum(axis=1), sums, rtol=1e-8)
    picked = np.take_along_axis(values, found.users[:, [0, 2, 3]], axis=1)
    np.testing.assert_allclose(picked, found.weighted_nats[:, [0, 2, 3]], rtol=1e-8)
    assert (found.users[:, 1] == -1).all()


def test_benefits_minus_prices_are_the_gradient():
    (gains, weights), powers_w = problem(), np.random.default_rng(1).uniform(0.1, 2, (3, 4, 11))
    found = CellModel(gains, weights, STATIONS).schedule(powers_w)
    for station, step_w in enumerate(1e-6 * np.eye(4)[..., None]):
        above, below = (literal(gains, weights, powers_w + way * step_w)[1] for way in (1, -1))
        np.testing.assert_allclose(
            (found.benefits - found.prices)[:, station], (above - below) / 2e-6, atol=1e-6
        )


def test_few_stations_get_the_best_of_all_patterns():
    gains, weights = problem()
    patterns = [np.zeros((3, 4, 11)) + np.c_[on,] for on in itertools.product([0, 2.0], repeat=4)]
    best = np.max([literal(gains, weights, powers_w, 30.0)[1] for powers_w in patterns], axis=0)
    found_w = CellModel(gains, weights, STATIONS, 30.0).best_switching()
    np.testing.assert_allclose(literal(gains, weights, found_w, 30.0)[1], best, rtol=1e-8)


def test_many_stations_get_a_pattern_that_no_switch_improves():
    stations = Stations(tuple(np.repeat(range(13), 2)), 13, power_w=11.0)
    gains, weights = problem(stations)
    model = CellModel(gains, weights, stations)

    def sums(powers_w):
        return literal(gains, weights, powers_w, stations=stations)[1]

    one_w, many_w = model.best_switching(1), model.best_switching(8)
    assert set(np.unique(many_w)) == {0.0, 1.0}
    for switch in np.eye(13)[..., None]:
        assert (sums(np.abs(many_w - switch)) <= 1.0002 * sums(many_w)).all()
    assert (sums(many_w) >= sums(one_w) - 1e-9).all()
    assert sums(many_w).sum() > sums(one_w).sum()


def test_a_lone_station_fills_water():
    gains = np.array([4.0, 1.0, 0.5, 0.01]).reshape(1, 1, 1, 4)
    model = CellModel(gains, [[3.0]], Stations((0,), 1, power_w=4.25))
    found_w = model.priced_filling([np.ones((1, 1, 4))], 1)
    np.testing.assert_allclose(found_w.ravel(), [2.25, 1.5, 0.5, 0.0], atol=0.003)


def test_priced_filling_climbs_to_a_stationary_point_within_the_budgets():
    gains, weights = problem()
    model, even_w = CellModel(gains, weights, STATIONS), np.full((3, 4, 11), 2.0)
    found_w = model.priced_filling([even_w], 300)
    assert found_w.sum(axis=-1).max() <= 22 * (1 + 1e-12)
    assert (
        literal(gains, weights, found_w)[1].sum(axis=1) > literal(gains, weights, even_w)[1].sum(axis=1)
    ).all()
    *_, benefits, prices = model.schedule(found_w)
    slopes = np.where(found_w > 0.01, benefits - prices, np.nan)[:, [0, 2, 3]]
    assert np.max(np.nanmax(slopes, axis=-1) - np.nanmin(slopes, axis=-1)) < 0.01
    other_w = model.best_switching()
    ends = [model.priced_filling(starts) for starts in ([even_w], [other_w], [even_w, other_w])]
    first, second, both = (literal(gains, weights, end_w)[1].sum(axis=1) for end_w in ends)
    np.testing.assert_allclose(both, np.maximum(first, second), rtol=1e-5)


def test_bad_arguments_are_refused():
    gains, weights = problem()
    model = CellModel(gains, weights, STATIONS)
    for call, words in (
        (lambda: CellModel(-gains, weights, STATIONS), "gains"),
        (lambda: CellModel(gains[:, 1:], weights[:, 1:], STATIONS), "do not fit"),
        (lambda: CellModel(gains, weights[1:], STATIONS), "do not fit"),
        (lambda: CellModel(gains, weights, Stations(STATIONS.of, 4)), "power_w"),
        (lambda: model.schedule(np.ones((3, 4, 8))), "shape"),
        (lambda: model.priced_filling(np.ones((3, 4, 11))), "list"),
        (lambda: model.priced_filling([np.full((3, 4, 11), 3.0)]), "budget"),
        (lambda: model.best_switching(0), "starts"),
    ):
        with pytest.raises(InputError, match=words):
            call()
