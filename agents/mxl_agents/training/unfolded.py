"""Training the unfolded layers of `learned-sum-rate`, and the choice between them and its graph network.

The layers are the compiled solver, which has no gradient. They have few weights, so it is estimated from
random changes: each frame is solved with its own change, and with the opposite.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import torch

from mxl_agents.baselines.handovers import at_stations
from mxl_agents.baselines.sum_rate import LinkAgent
from mxl_agents.learned.unfolded import STEP_WEIGHTS, initial_step_weights, steps_of
from mxl_agents.training.gradient import GradientTrainer
from mxl_agents.training.graph import FreshFrames
from mxl_agents.training.link_frames import link_frames
from mxl_agents.training.trainer import Job, to_array
from mxl_gym import team_of
from mxl_gym.control import Stations
from mxl_gym.support import Array

_CHANGE = 0.01  # the standard deviation of a weight's; chosen on validation seeds


class ChangedSteps:
    """The layers' `Lessons`. A step is a frame that is trained on."""

    kind, most_gradient = "unfolded", 10.0

    def __init__(self, job: Job, rng: np.random.Generator) -> None:
        self._job, self._rng = job, rng
        self.weights = torch.nn.ParameterDict(
            {name: torch.tensor(own) for name, own in initial_step_weights().items()}
        )
        self.network: torch.nn.Module = self.weights
        self._solvers = [LinkAgent(team_of(world)) for world in job.worlds]

    def turn(self, place: int) -> tuple[int, Iterable[tuple[torch.Tensor, dict[str, float]]]]:
        solver, parts = self._solvers[place], list(link_frames(self._job.worlds[place], self._job, self._rng))
        seen = np.concatenate([forecast.links for forecast, _, _ in parts])
        links, station_of = (np.concatenate(own) for own in list(zip(*parts, strict=True))[1:])
        weights = torch.stack([self.weights[name] for name in STEP_WEIGHTS], dim=1)  # (layers, 4)
        changes = _CHANGE * self._rng.standard_normal((len(links), *weights.shape))

        def nats(way: int, rows: Any, stations: Stations | None) -> Array:
            steps = steps_of(to_array(weights) + way * changes[rows])
            return solver.sum_rate(
                links[rows], stations, solver.dual_link(seen[rows], stations, steps=steps)
            ).nats

        above_nats, below_nats = (
            at_stations(solver.seat.stations, station_of, partial(nats, way)) for way in (1, -1)
        )
        mean_nats = float(np.mean(above_nats + below_nats)) / 2
        # That of the logarithm, so that a share of the sum counts alike in every world.
        gradient = np.tensordot(above_nats - below_nats, changes, 1) / (
            2 * len(links) * _CHANGE**2 * (mean_nats + 1e-9)
        )
        objective = -(weights * weights.new_tensor(gradient)).sum()
        return len(links), [(objective, {"train/sum_rate_nats": mean_nats})]


def trainer(job: Job) -> GradientTrainer:
    return GradientTrainer(job, ChangedSteps if job.features == ChangedSteps.kind else FreshFrames)
