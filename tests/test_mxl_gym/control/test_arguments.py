"""Every public function of `control` refuses an argument of the wrong shape or type, and names it."""

import numpy as np
import pytest

from helpers import covariance, hermitian, rayleigh
from mxl_gym import InputError, control
from mxl_gym.control import Objective

H, Q, OBJECTIVE = rayleigh(5, 4, 3, 2), covariance(4, 2, 1.0), Objective(3.0, 1.0)
LINKS = rayleigh(5, 2, 2, 4, 3, 2)
LIMITS = {"max_power_w": 2.0, "caps_w": np.ones(4)}
STATIONS = control.Stations((0, 0), 1, power_w=1.0)
GOOD = {
    "best_fixed": {"channels": H, "objective": OBJECTIVE, **LIMITS},
    "best_fixed_of_episodes": {"channels": np.array([H, H]), "objective": OBJECTIVE, **LIMITS},
    "block_error_rate": {"sinr_db": np.ones(5), "mcs": np.arange(5), "block_bits": 500, "table": 1},
    "mcs_table": {"table": 1},
    "bound_minimising_eta": {"dimensions": 8, "gradient_norm": 1.0},
    "efficient_powers": {"gains": np.ones((5, 4, 2)), "circuit_power_w": 0.1, **LIMITS},
    "most_efficient": {"gram": H.conj().mT @ H, "circuit_power_w": 0.1, **LIMITS},
    "effective_channels": {
        "links": LINKS,
        "covariances": np.array([Q, Q]),
        "noise": 1.0,
    },
    "from_coordinates": {"coordinates": Q.real},
    "from_spectrum": {"values": np.ones((4, 2)), "vectors": Q},
    "identity": {"m": 2},
    "checked_sinr_cap": {"sinr_cap_db": 3.0},
    "sum_rate": {"links": LINKS, "covariances": np.array([Q, Q]), "weights": 1.0},
    "greedy_switching": {"links": LINKS, "covariances": np.array([Q, Q]), "weights": 1.0},
    "wmmse": {
        "links": LINKS,
        "weights": 1.0,
        "first": np.array([Q, Q]),
        "iterations": 2,
        "starts": 2,
        **LIMITS,
    },
    "dual_link": {"links": LINKS, "weights": 1.0, "iterations": 3, "starts": 2, "stations": None, **LIMITS},
    "dual_link_steps": {"iterations": 3},
    "mxl_ascent": {
        "links": LINKS,
        "eta": 1.0,
        "quiet": 2.0,
        "sums": Q,
        "tx_antennas": 2,
        "iterations": 2,
        **LIMITS,
    },
    "ends_of": {"stations": STATIONS, "connections": 2},
    "end_counts": {"stations": STATIONS, "connections": 2},
    "full_powers_w": {"stations": STATIONS, "max_power_w": np.ones(2)},
    "ratio_ascent": {"links": LINKS[..., :1, :1, :1], "max_power_w": 2.0, "sinr_cap_db": 3.0, "seed": 1},
    "coordinate": {
        "links": LINKS,
        "objective": OBJECTIVE,
        "nominal_power_w": 1.0,
        **LIMITS,
        "accuracy": 0.01,
    },
    "interference_prices": {"links": LINKS, "covariances": np.array([Q, Q]), "nat_costs": 1.0, "noise": 1.0},
    "priced_water_fill": {
        "gram": H.conj().mT @ H,
        "metric": np.eye(2) + [Q] * 5,
        "objective": OBJECTIVE,
        **LIMITS,
    },
    "learning_rate": {"eta": 1.0, "updates": np.arange(5), "exponent": np.full(5, 0.5)},
    "loss_and_gradient": {"channel": H, "covariance": Q, "objective": OBJECTIVE},
    "mode_powers": {"gains": np.ones((5, 4, 2)), "objective": OBJECTIVE, **LIMITS},
    "mxl_covariance": {"score": hermitian(5, 4, 2), **LIMITS},
    "oracle": {"channel": H, "objective": OBJECTIVE, **LIMITS},
    "project_euclidean": {"matrices": hermitian(5, 4, 2), **LIMITS},
    "project_scaled": {"matrices": hermitian(5, 4, 2), "power_w": 2.0, "caps_w": np.ones(4)},
    "queue_plan": {
        "gains": np.ones((5, 4, 2)),
        "arrived_nats": np.ones(5),
        "tolerance": 1.0,
        "holding_cost": 0.1,
        "buffer_nats": 9.0,
        **LIMITS,
    },
    "rate_and_gradient": {"channel": H, "covariance": Q},
    "regret_bound": {
        "frames": np.arange(1, 6),
        "max_power_w": 2.0,
        "dimensions": 8,
        "eta": 1.0,
        "gradient_norm": np.ones(5),
    },
    "spectrum": {"matrices": Q},
    "to_coordinates": {"matrices": Q},
    "total_power_w": {"covariance": Q},
    "warm_prior": {"nominal_power_w": np.ones(5), "max_power_w": np.full(5, 9.0), "dimensions": 8},
    "water_fill": {"gram": H.conj().mT @ H, "objective": OBJECTIVE, **LIMITS},
}
ARGUMENTS = [(function, name) for function, arguments in GOOD.items() for name in arguments]


def call(function, **changes):
    return getattr(control, function)(**GOOD[function] | changes)


def test_every_function_is_listed():
    assert set(GOOD) == {name for name in control.__all__ if name.islower()}


@pytest.mark.parametrize("function", GOOD)
def test_lists_do_as_well_as_arrays(function):
    lists = {name: value.tolist() for name, value in GOOD[function].items() if isinstance(value, np.ndarray)}
    np.testing.assert_equal(call(function, **lists), call(function))


@pytest.mark.parametrize(("function", "name"), ARGUMENTS)
def test_a_wrong_type_is_named(function, name):
    for wrong in ("2", {}, [[1.0], [1.0, 2.0]]):
        with pytest.raises(InputError, match=name):
            call(function, **{name: wrong})


@pytest.mark.parametrize(("function", "name"), ARGUMENTS)
def test_a_wrong_shape_is_refused(function, name):
    with pytest.raises(InputError):
        call(function, **{name: np.ones(7)})


@pytest.mark.parametrize(
    ("function", "changes", "cause"),
    [
        ("rate_and_gradient", {"channel": H.mT}, r"covariance must have shape \(..., 4, 3, 3\)"),
        ("rate_and_gradient", {"covariance": np.array([Q, Q])}, "do not broadcast"),
        ("rate_and_gradient", {"covariance": -100 * Q}, "positive semidefinite"),
        ("rate_and_gradient", {"channel": np.nan * H}, "NaN"),
        ("loss_and_gradient", {"objective": Objective(np.ones(4), 1.0)}, r"target_nats \(4,\)"),
        ("best_fixed", {"objective": Objective(np.ones((2, 5)), 1.0)}, "each of 5 frames"),
        ("water_fill", {"gram": H}, r"\(..., K, M, M\)"),
        ("water_fill", {"gram": H[..., :2, :]}, "not Hermitian"),
        ("mxl_covariance", {"score": Q + np.inf}, "infinite"),
        ("mxl_covariance", {"max_power_w": -1.0}, "at least 0"),
        ("oracle", {"max_power_w": np.inf}, "finite"),
        ("oracle", {"caps_w": [1, 1, np.nan, 1]}, "caps_w"),
        ("regret_bound", {"eta": 0}, "over 0"),
        ("effective_channels", {"noise": 0}, "over 0"),
    ],
)
def test_values_that_would_give_a_wrong_number_are_refused(function, changes, cause):
    with pytest.raises(InputError, match=cause):
        call(function, **changes)


@pytest.mark.parametrize(
    "arguments", [("3", 1.0), (3.0, -1.0), (3.0, 1j), (3.0, 1.0, "lin"), (3.0, 1.0, np.log)]
)
def test_a_wrong_objective_is_refused(arguments):
    with pytest.raises(InputError):
        Objective(*arguments)


@pytest.mark.parametrize("count", [1, 3, 8, 9, 40])
@pytest.mark.parametrize("wrong", [np.nan, -1.0])
def test_one_wrong_amount_is_found_at_any_place_among_few_or_many(count, wrong):
    for place in range(count):
        with pytest.raises(InputError, match=f"target_nats must be at least 0, not {wrong}"):
            control.Objective(np.where(np.arange(count) == place, wrong, 1.0), 1.0)
