"""What `learned-sum-rate` is trained on: the sum rate on each frame's true links.

No action changes the links, so frames are collected in silence, and each serves one update.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch

from mxl_agents import layers
from mxl_agents.agent import Memory
from mxl_agents.baselines.link_forecast import LinkForecast, forecast_links
from mxl_agents.evaluation.arenas import task_arena
from mxl_agents.evaluation.loop import batch_rows, play
from mxl_agents.evaluation.players import Player
from mxl_agents.learned.graph_agent import GraphAgent, Streams, stream_covariances
from mxl_agents.learned.graph_network import Graph, initial_graph_weights, power_shares
from mxl_agents.training.gradient import GradientTrainer
from mxl_agents.training.shared_policy import TORCH_OPS
from mxl_agents.training.trainer import Job, episode_seeds
from mxl_gym import TeamFeedback, World, team_of
from mxl_gym.support import Array

GRAPH_OPS = SimpleNamespace(
    **vars(TORCH_OPS),
    **{
        name: getattr(torch, name)
        for name in ("asinh", "cat", "detach", "full_like", "log", "log1p", "stack")
    },
)
_KEPT_FRAMES = 8  # of an episode, whose frames share a drop
_MOST_FRAMES = 200  # of an episode, where a forecast or a trace needs more than are kept


class _Frames(NamedTuple):
    """B frames, each with what the network was shown before it."""

    direct: Array  # those of `Graph`, with the subcarriers on an axis after the first
    cross: Array
    weights: Array
    doubts: Array
    beams: Array
    links: Array  # the truth


class _Watcher(GraphAgent):
    """Stays silent, and keeps its forecast."""

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        self.forecast = forecast_links(self.seat, feedback, memory)
        return np.zeros((len(feedback.frames), *self.full_power.shape))


def _frames(streams: Streams, links: Array) -> _Frames:
    graph, beams = streams
    by_frame = [values.reshape(len(links), -1, *values.shape[1:]) for values in graph[:-1]]
    if links.shape[-2:] == (1, 1):  # no phase matters
        return _Frames(*by_frame, *(np.abs(values).astype(np.float32) for values in (beams, links)))
    return _Frames(*by_frame, *(values.astype(np.complex64) for values in (beams, links)))


class FreshFrames:
    """The `Lessons` of `learned-sum-rate`. A step is a frame that is trained on."""

    kind, most_gradient = "graph", 0.05

    def __init__(self, job: Job, rng: np.random.Generator) -> None:
        self._recipe, self._stream, self._rng, self._device = job.recipe, job.stream, rng, job.device
        first = initial_graph_weights(rng)
        self.weights = torch.nn.ParameterDict({name: torch.tensor(own) for name, own in first.items()})
        self.network: torch.nn.Module = self.weights
        self._watchers = [_Watcher(team_of(world), {}) for world in job.worlds]
        self._sources = list(map(self._batches, job.worlds, self._watchers))

    def _collect(self, world: World, watcher: _Watcher) -> _Frames:
        """Some frames of each of a batch of episodes."""
        is_brief = watcher.seat.seats[0].csi == "current" and not world.reading
        arena = task_arena(world, _KEPT_FRAMES if is_brief else _MOST_FRAMES, with_links=True)
        seeds = episode_seeds(self._stream.spawn(1)[0], min(self._recipe.envs, batch_rows(world)))
        # (frames, E): for each episode, so many of its frames at random.
        chosen = self._rng.random((arena.episode_frames, len(seeds))).argsort(axis=0) < _KEPT_FRAMES
        parts = []
        for frame, rows in zip(play([Player(watcher)], arena, seeds), chosen, strict=True):
            if rows.any() and frame.links is not None:
                forecast = LinkForecast(*(values[rows] for values in watcher.forecast))
                is_sending = np.stack([info["active"][rows] for info in frame.infos], axis=1)
                parts.append(
                    _frames(
                        watcher.streams(forecast),
                        frame.links[rows] * is_sending[:, None, :, None, None, None],
                    )
                )
        return _Frames(*map(np.concatenate, zip(*parts, strict=True)))

    def _batches(self, world: World, watcher: _Watcher) -> Iterator[_Frames]:
        """They hold about the same work in any world."""
        while True:
            frames = self._collect(world, watcher)
            _, count, streams = frames.direct.shape
            size = max(round(self._recipe.arguments["batch_work"] / (count * streams**1.5)), 1)
            order = self._rng.permutation(len(frames.direct))
            for places in np.array_split(order, max(len(order) // size, 1)):
                yield _Frames(*(values[places] for values in frames))

    def turn(self, place: int) -> tuple[int, Iterable[tuple[torch.Tensor, dict[str, float]]]]:
        frames, watcher = next(self._sources[place]), self._watchers[place]
        *of_graph, beams, links = (torch.as_tensor(values).to(self._device) for values in frames)
        direct, cross, weights, doubts = (values.flatten(0, 1) for values in of_graph)
        graph = Graph(direct, cross, weights, doubts, watcher.sinr_cap)
        covariances = stream_covariances(beams, power_shares(dict(self.weights.items()), graph, GRAPH_OPS))
        rates_nats = layers.rates(links, covariances, watcher.sinr_cap_db)
        mean_nats = (rates_nats * rates_nats.new_tensor(watcher.weights)).sum(-1).mean()
        objective = -torch.log(mean_nats + 1e-9)  # so that a share of the sum counts alike in every world
        return len(links), [(objective, {"train/sum_rate_nats": mean_nats.item()})]


trainer = partial(GradientTrainer, lessons=FreshFrames)
