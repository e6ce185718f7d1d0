"""Training `learned-cells` through the gradient of the weighted rates that its stations expect.

It plays whole episodes itself, because the users' weights follow from whom it has served.
"""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import torch

from mxl_agents.agent import Memory
from mxl_agents.baselines.cells import Model
from mxl_agents.evaluation.arenas import task_arena
from mxl_agents.evaluation.loop import play
from mxl_agents.evaluation.players import Player
from mxl_agents.learned.cell_network import LearnedCells, initial_cell_weights, power_shares
from mxl_agents.training.gradient import GradientTrainer
from mxl_agents.training.graph import GRAPH_OPS
from mxl_agents.training.trainer import Job, episode_seeds, to_array
from mxl_gym import CellFeedback, team_of
from mxl_gym.control import Stations
from mxl_gym.support import Array

_MOST_FRAMES = 200  # of an episode
_USUAL_LINKS = 196  # larger networks get fewer episodes and smaller batches
_LEAST_SHARE = 1e-6  # as in `CellModel`


class TorchModel:
    """`CellModel.schedule` with a gradient: `gains` (B, U, S, K) at the even power, `weights` (B, U)."""

    def __init__(
        self, gains: torch.Tensor, weights: torch.Tensor, stations: Stations, sinr_cap: float
    ) -> None:
        users = np.full(
            (stations.count, stations.places.max() + 1), -1
        )  # a place without a user has no weight
        users[stations.of, stations.places] = np.arange(len(stations.of))
        is_own = torch.eye(stations.count, device=gains.device)[:, None, :, None]
        by_station = gains[:, users]  # (B, S, place, S, K)
        self._direct, self._cross = (by_station * is_own).sum(3), by_station * (1 - is_own)
        self._weights = (weights[:, users] * weights.new_tensor(users >= 0))[..., None]
        self._cap = min(sinr_cap, 1e30)

    def measure(self, shares: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """A `Measure`."""
        with torch.no_grad():
            noises = 1 + (self._cross * shares[:, None, None]).sum(3)
            sinrs = self._direct * shares[:, :, None].clip(_LEAST_SHARE) / noises
            picks = (self._weights * sinrs.clip(max=self._cap).log1p()).argmax(2, keepdim=True)
        cross = self._cross.take_along_dim(picks[:, :, :, None], 2)[:, :, 0]  # (B, S, S, K)
        direct, weights = (own.take_along_dim(picks, 2)[:, :, 0] for own in (self._direct, self._weights))
        noises = 1 + (cross * shares[:, None]).sum(2)
        sinrs = direct * shares / noises
        slopes = weights / (noises * (1 + sinrs))
        prices = ((slopes * sinrs * (sinrs <= 2 * self._cap))[:, :, None] * cross).sum(1)
        return (
            sinrs,
            weights * sinrs.clip(max=self._cap).log1p(),
            slopes * direct * (sinrs <= self._cap),
            prices,
        )


class _OpenAgent(LearnedCells):
    """Keeps what it was shown last."""

    def powers_w(self, feedback: CellFeedback, memory: Memory, model: Model) -> Array:
        self.feedback, self.last_shares = feedback, memory["shares"]
        return super().powers_w(feedback, memory, model)


class OwnFrames:
    """Its `Lessons`. A step is a frame that is played."""

    kind, most_gradient = "cells", 0.3

    def __init__(self, job: Job, rng: np.random.Generator) -> None:
        self._job, self._rng = job, rng
        self.weights = torch.nn.ParameterDict(
            {name: torch.tensor(own) for name, own in initial_cell_weights(rng).items()}
        )
        self.network: torch.nn.Module = self.weights

    def _updates(
        self, agent: _OpenAgent, frames: list[Array], size: int
    ) -> Iterator[tuple[torch.Tensor, dict[str, float]]]:
        order = np.concatenate(
            [self._rng.permutation(len(frames[0])) for _ in range(self._job.recipe.arguments["reuse"])]
        )
        for places in filter(len, np.array_split(order, max(len(order) // size, 1))):
            gains, weights, last = (
                torch.as_tensor(own[places], dtype=torch.float32).to(self._job.device) for own in frames
            )
            model = TorchModel(gains, weights, agent.stations, agent.service.sinr_cap)
            shares = power_shares(dict(self.weights.items()), last, model.measure, GRAPH_OPS)
            sums = model.measure(shares)[1].sum((1, 2))
            # The logarithm, so that a share of the sum counts alike in every frame.
            yield -(sums + 1e-9).log().mean(), {"train/weighted_nats": sums.mean().item()}

    def turn(self, place: int) -> tuple[int, Iterable[tuple[torch.Tensor, dict[str, float]]]]:
        world, recipe = self._job.worlds[place], self._job.recipe
        agent = _OpenAgent(team_of(world), {name: to_array(own) for name, own in self.weights.items()})
        share = min(_USUAL_LINKS / np.prod(world.link_shape[:2]), 1.0) ** 0.5
        seeds = episode_seeds(self._job.stream.spawn(1)[0], max(round(share * recipe.envs), 1))
        arena, kept = task_arena(world, _MOST_FRAMES), []
        for _ in play([Player(agent)], arena, seeds):
            gains, weights = agent.planned(agent.feedback)
            has_bits = weights.any(axis=1)  # an idle frame teaches nothing
            kept.append((gains[has_bits] * agent.even_w, weights[has_bits], agent.last_shares[has_bits]))
        frames = list(map(np.concatenate, zip(*kept, strict=True)))
        size = max(round(share * recipe.arguments["batch_size"]), 1)
        return len(seeds) * arena.episode_frames, self._updates(agent, frames, size)


trainer = partial(GradientTrainer, lessons=OwnFrames)
