"""Training `learned-sum-rate` through the gradient of the sum rate on each frame's true links.

No action changes the links, so frames are collected in silence, and each serves one update.
"""

from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch

from mxl_agents import layers
from mxl_agents.agent import Memory
from mxl_agents.baselines.link_forecast import LinkForecast, forecast_links
from mxl_agents.evaluation.loop import batch_rows, play
from mxl_agents.evaluation.stages import task_stage
from mxl_agents.learned.graph_agent import GraphAgent, Streams, stream_covariances
from mxl_agents.learned.graph_network import Graph, initial_graph_weights, power_shares
from mxl_agents.learned.policy_files import StoredPolicy
from mxl_agents.training.muon import Muon
from mxl_agents.training.shared_policy import TORCH_OPS
from mxl_agents.training.trainer import Job, Parts, episode_seeds, restore_torch_state, to_array, torch_state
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
_MOST_GRADIENT = 0.05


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


class GraphTrainer:
    """A `Trainer` whose updates take turns among the job's worlds. A step is a frame that is trained on."""

    def __init__(self, job: Job) -> None:
        self._recipe, self._total_steps, self.steps = job.recipe, job.total_steps, job.steps
        self._stream, self._rng = job.stream, np.random.default_rng(job.stream.spawn(1)[0])
        self._device = torch.device(job.device)
        first = initial_graph_weights(self._rng)
        self._network = torch.nn.ParameterDict({name: torch.tensor(own) for name, own in first.items()})
        self._network.to(self._device)
        matrices, biases = ([p for p in self._network.parameters() if p.ndim == ndim] for ndim in (2, 1))
        self._optimisers = {"matrices": Muon(matrices), "biases": torch.optim.Adam(biases, fused=True)}
        self._parts: Parts = {"network": self._network, **self._optimisers}
        self._watchers = [_Watcher(team_of(world), {}) for world in job.worlds]
        self._sources = list(map(self._batches, job.worlds, self._watchers))
        self._turn = 0
        self._losses: dict[str, float] = {}

    def _collect(self, world: World, watcher: _Watcher) -> _Frames:
        """Some frames of each of a batch of episodes."""
        is_brief = watcher.seat.seats[0].csi == "current" and not world.reading
        stage = task_stage(world, _KEPT_FRAMES if is_brief else _MOST_FRAMES, with_links=True)
        seeds = episode_seeds(self._stream.spawn(1)[0], min(self._recipe.envs, batch_rows(world)))
        chosen = self._rng.random((stage.episode_frames, len(seeds))).argsort(axis=0) < _KEPT_FRAMES
        parts = []
        for frame, rows in zip(play([watcher], stage, seeds), chosen, strict=True):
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

    def _update(self, frames: _Frames, watcher: _Watcher) -> None:
        *of_graph, beams, links = (torch.as_tensor(values).to(self._device) for values in frames)
        direct, cross, weights, doubts = (values.flatten(0, 1) for values in of_graph)
        graph = Graph(direct, cross, weights, doubts, watcher.sinr_cap)
        covariances = stream_covariances(beams, power_shares(dict(self._network.items()), graph, GRAPH_OPS))
        rates_nats = layers.rates(links, covariances, watcher.sinr_cap_db)
        mean_nats = (rates_nats * rates_nats.new_tensor(watcher.weights)).sum(-1).mean()
        self._losses = {"train/sum_rate_nats": mean_nats.item()}
        self._network.zero_grad()
        (-torch.log(mean_nats + 1e-9)).backward()  # so that a share of the sum counts alike in every world
        torch.nn.utils.clip_grad_norm_(self._network.parameters(), _MOST_GRADIENT)
        for optimiser in self._optimisers.values():
            optimiser.param_groups[0]["lr"] = self._recipe.learning_rate * (
                1 - self.steps / self._total_steps
            )
            optimiser.step()

    def advance(self, until_steps: int, progress: Callable[[int], None]) -> None:
        while self.steps < until_steps:
            place = self._turn % len(self._sources)
            frames = next(self._sources[place])
            self._update(frames, self._watchers[place])
            self._turn, self.steps = self._turn + 1, self.steps + len(frames.links)
            progress(self.steps)

    def losses(self) -> dict[str, float]:
        return self._losses

    def policy(self) -> StoredPolicy:
        return StoredPolicy({"kind": "graph"}, {name: to_array(own) for name, own in self._network.items()})

    def state(self) -> dict[str, Array]:
        return torch_state(self._parts) | {"turn": np.array(self._turn)}

    def restore(self, arrays: dict[str, Array]) -> None:
        restore_torch_state(self._parts, arrays)
        self._turn = int(arrays["turn"])
