"""The optimisation problem: rate, loss, gradient, projections, MXL and the two comparators."""

from mxl_gym.control.hindsight import BestFixed, best_fixed
from mxl_gym.control.mxl import bound_minimising_eta, mxl_covariance, regret_bound, warm_prior
from mxl_gym.control.projection import project_euclidean
from mxl_gym.control.rate import effective_channels, loss_and_gradient, rate_and_gradient, total_power_w
from mxl_gym.control.utility import Objective, Utility
from mxl_gym.control.waterfilling import Allocation, oracle, water_fill

__all__ = [
    "Allocation",
    "BestFixed",
    "Objective",
    "Utility",
    "best_fixed",
    "bound_minimising_eta",
    "effective_channels",
    "loss_and_gradient",
    "mxl_covariance",
    "oracle",
    "project_euclidean",
    "rate_and_gradient",
    "regret_bound",
    "total_power_w",
    "warm_prior",
    "water_fill",
]
