"""Training the graph network of `learned-sum-rate`, through the gradient of the sum rate."""

from collections.abc import Iterable, Iterator
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch

from mxl_agents import layers
from mxl_agents.learned.graph_agent import GraphAgent, Streams, stream_covariances
from mxl_agents.learned.graph_network import Graph, initial_graph_weights, power_shares
from mxl_agents.training.link_frames import link_frames
from mxl_agents.training.shared_policy import TORCH_OPS
from mxl_agents.training.trainer import Job
from mxl_gym import World, team_of
from mxl_gym.support import Array

GRAPH_OPS = SimpleNamespace(
    **vars(TORCH_OPS),
    **{
        name: getattr(torch, name)
        for name in ("asinh", "cat", "detach", "full_like", "log", "log1p", "stack")
    },
)


class _Frames(NamedTuple):
    """B frames, each with what the network was shown before it."""

    direct: Array  # those of `Graph`, with the subcarriers on an axis after the first
    cross: Array
    weights: Array
    doubts: Array
    beams: Array
    links: Array  # the truth


def _frames(streams: Streams, links: Array) -> _Frames:
    graph, beams = streams
    by_frame = [values.reshape(len(links), -1, *values.shape[1:]) for values in graph[:-1]]
    if links.shape[-2:] == (1, 1):  # no phase matters
        return _Frames(*by_frame, *(np.abs(values).astype(np.float32) for values in (beams, links)))
    return _Frames(*by_frame, *(values.astype(np.complex64) for values in (beams, links)))


class FreshFrames:
    """Its `Lessons`. A step is a frame that is trained on."""

    kind, most_gradient = "graph", 0.05

    def __init__(self, job: Job, rng: np.random.Generator) -> None:
        self._job, self._rng = job, rng
        first = initial_graph_weights(rng)
        self.weights = torch.nn.ParameterDict({name: torch.tensor(own) for name, own in first.items()})
        self.network: torch.nn.Module = self.weights
        self._agents = [GraphAgent(team_of(world), {}) for world in job.worlds]
        self._sources = list(map(self._batches, job.worlds, self._agents))

    def _batches(self, world: World, agent: GraphAgent) -> Iterator[_Frames]:
        """They hold about the same work in any world."""
        while True:
            parts = [
                _frames(agent.streams(seen), links)
                for seen, links, _ in link_frames(world, self._job, self._rng)
            ]
            frames = _Frames(*map(np.concatenate, zip(*parts, strict=True)))
            _, count, streams = frames.direct.shape
            size = max(round(self._job.recipe.arguments["batch_work"] / (count * streams**1.5)), 1)
            order = self._rng.permutation(len(frames.direct))
            for places in np.array_split(order, max(len(order) // size, 1)):
                yield _Frames(*(values[places] for values in frames))

    def turn(self, place: int) -> tuple[int, Iterable[tuple[torch.Tensor, dict[str, float]]]]:
        frames, agent = next(self._sources[place]), self._agents[place]
        *of_graph, beams, links = (torch.as_tensor(values).to(self._job.device) for values in frames)
        direct, cross, weights, doubts = (values.flatten(0, 1) for values in of_graph)
        graph = Graph(direct, cross, weights, doubts, agent.sinr_cap)
        covariances = stream_covariances(beams, power_shares(dict(self.weights.items()), graph, GRAPH_OPS))
        rates_nats = layers.rates(links, covariances, agent.sinr_cap_db)
        mean_nats = (rates_nats * rates_nats.new_tensor(agent.weights)).sum(-1).mean()
        objective = -torch.log(mean_nats + 1e-9)  # so that a share of the sum counts alike in every world
        return len(links), [(objective, {"train/sum_rate_nats": mean_nats.item()})]
