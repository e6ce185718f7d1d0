"""`learned-sum-rate` on matrix links: a few iterations of `dual_link` as layers, with learned steps."""

from collections.abc import Mapping

import numpy as np

from mxl_agents.agent import Memory
from mxl_agents.baselines.link_forecast import empty_memory, forecast_links
from mxl_agents.baselines.sum_rate import LinkAgent
from mxl_gym import Team, TeamFeedback
from mxl_gym.control import dual_link_steps
from mxl_gym.support import Array

LAYERS = 16
STEP_WEIGHTS = ("momentum", "exponent", "harm", "noise")  # in the order of the columns of `dual_link_steps`
_FACTORS = slice(2, None)  # the columns whose logarithms are learned
_BOUNDS = np.array([2.0, 2.0, 10.0, 10.0])
_SCALE = 15.0  # of a weight, so that the learning rate of the graph network suits it too


def initial_step_weights() -> dict[str, Array]:
    """Each is (layers,). With these, the layers are the plain iteration."""
    steps = dual_link_steps(LAYERS)
    steps[:, _FACTORS] = np.log(steps[:, _FACTORS])
    return dict(zip(STEP_WEIGHTS, np.array(steps.T / _SCALE, np.float32, order="C"), strict=True))


def steps_of(weights: Array) -> Array:
    """Tables for `dual_link`, from the `STEP_WEIGHTS` as the columns of (..., layers, 4)."""
    steps = (_SCALE * weights).clip(-_BOUNDS, _BOUNDS)
    steps[..., _FACTORS] = np.exp(steps[..., _FACTORS])
    return steps


class UnfoldedAgent(LinkAgent):
    """The layers, on the same forecast as `forecast-ascent`.

    Args:
        seat: the team that it plays, of any size.
        network_weights: as `initial_step_weights` names them.
    """

    def __init__(self, seat: Team, network_weights: Mapping[str, Array]) -> None:
        super().__init__(seat)
        self._steps = steps_of(np.column_stack([network_weights[name] for name in STEP_WEIGHTS]))

    def start(self, feedback: TeamFeedback) -> Memory:
        return empty_memory(self.seat, feedback)

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        links = forecast_links(self.seat, feedback, memory).links
        return self.at_stations(
            feedback, lambda rows, stations: self.dual_link(links[rows], stations, steps=self._steps)
        )
