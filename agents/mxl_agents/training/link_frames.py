"""What `learned-sum-rate` is trained on: forecasts of the links, each with the true links of its frame.

No action changes the links, so frames are collected in silence, and each serves one update.
"""

from collections.abc import Iterator

import numpy as np

from mxl_agents.agent import Memory
from mxl_agents.baselines.link_forecast import LinkForecast, empty_memory, forecast_links
from mxl_agents.baselines.sum_rate import LinkAgent
from mxl_agents.evaluation.arenas import task_arena
from mxl_agents.evaluation.loop import batch_rows, play
from mxl_agents.evaluation.players import Player
from mxl_agents.training.trainer import Job, episode_seeds
from mxl_gym import TeamFeedback, World, team_of
from mxl_gym.support import Array

_KEPT_FRAMES = 8  # of an episode, whose frames share a drop
_MOST_FRAMES = 200  # of an episode, where a forecast or a trace needs more than are kept


class _Watcher(LinkAgent):
    """Stays silent, and keeps its forecast."""

    def start(self, feedback: TeamFeedback) -> Memory:
        return empty_memory(self.seat, feedback)

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        self.forecast = forecast_links(self.seat, feedback, memory)
        return np.zeros((len(feedback.frames), *self.full_power.shape))


def link_frames(
    world: World, job: Job, rng: np.random.Generator
) -> Iterator[tuple[LinkForecast, Array, Array]]:
    """Some frames of new episodes, with their stations. A connection that is away has no true links."""
    watcher = _Watcher(team := team_of(world))
    is_brief = team.seats[0].csi == "current" and not world.reading
    arena = task_arena(world, _KEPT_FRAMES if is_brief else _MOST_FRAMES, with_links=True)
    seeds = episode_seeds(job.stream.spawn(1)[0], min(job.recipe.envs, batch_rows(world)))
    # (frames, E): for each episode, so many of its frames at random.
    chosen = rng.random((arena.episode_frames, len(seeds))).argsort(axis=0) < _KEPT_FRAMES
    shared_axis = 2 if team.stations and not team.stations.is_uplink else 1
    for frame, rows in zip(play([Player(watcher)], arena, seeds), chosen, strict=True):
        if rows.any() and frame.links is not None:
            is_here, station_of = (
                np.stack([info[key][rows] for info in frame.infos], axis=1) for key in ("active", "station")
            )
            links = frame.links[rows] * np.expand_dims(is_here, (shared_axis, 3, 4, 5))
            yield LinkForecast(*(values[rows] for values in watcher.forecast)), links, station_of
