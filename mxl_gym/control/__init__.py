"""The paper's mathematics on NumPy arrays: rate, loss, gradient, projections, MXL and the oracles.

A connection has K subcarriers, M transmit and N receive antennas, and `...` stands for any leading axes.
Channels are scaled to a noise power of 1. An argument of the wrong shape or type raises `InputError`.
"""

from mxl_gym.control.ascent import ratio_ascent, wmmse
from mxl_gym.control.cell_model import CellModel, Schedule
from mxl_gym.control.coordination import Coordination, coordinate
from mxl_gym.control.dual_solver import dual_link, dual_link_steps
from mxl_gym.control.efficiency import efficient_powers, most_efficient
from mxl_gym.control.exponential_ascent import mxl_ascent
from mxl_gym.control.hermitian import from_coordinates, from_spectrum, identity, spectrum, to_coordinates
from mxl_gym.control.hindsight import BestFixed, best_fixed, best_fixed_of_episodes
from mxl_gym.control.mcs import block_error_rate, mcs_table
from mxl_gym.control.mxl import bound_minimising_eta, learning_rate, mxl_covariance, regret_bound, warm_prior
from mxl_gym.control.priced_filling import priced_water_fill
from mxl_gym.control.prices import interference_prices
from mxl_gym.control.projection import EXPONENT_RANGE, project_euclidean, project_scaled
from mxl_gym.control.queueing import QueuePlan, queue_plan
from mxl_gym.control.rate import effective_channels, loss_and_gradient, rate_and_gradient, total_power_w
from mxl_gym.control.stations import Stations, end_counts, ends_of, full_powers_w
from mxl_gym.control.utility import Objective, Utility
from mxl_gym.control.waterfilling import Allocation, mode_powers, oracle, water_fill
from mxl_gym.control.weighted_sum import SumRate, checked_sinr_cap, greedy_switching, sum_rate

__all__ = [
    "EXPONENT_RANGE",
    "Allocation",
    "BestFixed",
    "CellModel",
    "Coordination",
    "Objective",
    "QueuePlan",
    "Schedule",
    "Stations",
    "SumRate",
    "Utility",
    "best_fixed",
    "best_fixed_of_episodes",
    "block_error_rate",
    "bound_minimising_eta",
    "checked_sinr_cap",
    "coordinate",
    "dual_link",
    "dual_link_steps",
    "effective_channels",
    "efficient_powers",
    "end_counts",
    "ends_of",
    "from_coordinates",
    "from_spectrum",
    "full_powers_w",
    "greedy_switching",
    "identity",
    "interference_prices",
    "learning_rate",
    "loss_and_gradient",
    "mcs_table",
    "mode_powers",
    "most_efficient",
    "mxl_ascent",
    "mxl_covariance",
    "oracle",
    "priced_water_fill",
    "project_euclidean",
    "project_scaled",
    "queue_plan",
    "rate_and_gradient",
    "ratio_ascent",
    "regret_bound",
    "spectrum",
    "sum_rate",
    "to_coordinates",
    "total_power_w",
    "warm_prior",
    "water_fill",
    "wmmse",
]
