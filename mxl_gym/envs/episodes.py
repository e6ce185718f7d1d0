"""Seeded episodes beneath the interfaces: played in a batch, watched, or exported as a trace."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from mxl_gym.envs.arguments import EnvLike, episode_frames_of, played_connections, seat_of, world_of
from mxl_gym.envs.batch import Batch, Frame
from mxl_gym.envs.seat import Seat
from mxl_gym.errors import InputError
from mxl_gym.settings import Settings
from mxl_gym.support.arrays import Array
from mxl_gym.support.limits import MAX_CONNECTIONS, MAX_ENVIRONMENTS, require_memory
from mxl_gym.support.stored import atomic_file, user_path
from mxl_gym.support.validation import at_most, whole_number
from mxl_gym.traces.axes import CANONICAL
from mxl_gym.traces.sources import EXPORT_SETTINGS_KEY, EXPORT_STATIONS_KEY, Exported

_CALIBRATED = ("max_power_w", "target_nats", "nominal_power_w", "tolerance")


class Episodes:
    """Plays one episode for each seed, all at once, with your actions in any of the connections.

    The episode of a seed is the one that `env.reset(seed=seed)` starts. Connections that are not in `seats`
    run MXL, or the environment's `others`.

    Args:
        env: any environment of mxl_gym, or its `World`. Only its settings are used, not its wrappers
            or step limit, and it is left as it is.
        seats: the numbers of the connections that you play; by default the focal one, or all of a team.
            In the cells task they are all the stations.
        most_frames: ends the episodes early.
        with_links: for a team, each `Frame` holds the true links.

    Attributes:
        seats: the `Seat` of each of those connections. Every list below is in this order.
        episode_frames: how many steps an episode has, unless its task ends it.
    """

    def __init__(
        self,
        env: EnvLike,
        seats: Sequence[int] | None = None,
        most_frames: int | None = None,
        with_links: bool = False,
    ) -> None:
        self.world, self._with_links = world_of(env), with_links
        seats = played_connections(self.world) if seats is None else at_most("seats", seats, MAX_CONNECTIONS)
        self.episode_frames = self.world.episode_frames
        if most_frames is not None:
            self.episode_frames = min(self.episode_frames, whole_number("most_frames", most_frames, 2**63))
        self.seats: list[Seat] = [
            seat_of(self.world.shortened(self.episode_frames), index) for index in seats
        ]
        if not seats or len(set(seats)) < len(seats):
            raise InputError(f"seats = {seats}: name one or more connections, each once")
        if self.seats[0].service and list(seats) != played_connections(self.world):
            raise InputError("no station plays by itself, so leave seats out and give each one's actions")
        self._batch: Batch | None = None
        self._playing: Any = np.zeros(0, bool)
        self._frames_left = 0

    @property
    def running(self) -> bool:
        """Whether there are frames left to play in any episode."""
        return self._frames_left > 0 and bool(self._playing.any())

    def reset(self, seeds: Sequence[int]) -> list[Array]:
        """Start an episode for each of E `seeds`. Returns (E, observation size) for each of `seats`."""
        seeds = at_most("seeds", seeds, MAX_ENVIRONMENTS)
        generators = [np.random.default_rng(whole_number("seed", seed, 2**64, least=0)) for seed in seeds]
        if not generators:
            raise InputError("seeds must hold at least one seed, as in range(100)")
        if self._batch is None or self._batch.network.envs != len(generators):
            self._batch = None  # so that two batches never take memory at once
            self._batch = Batch(self.world, [seat.index for seat in self.seats], len(generators))
            if self._with_links:
                self._batch.keep_links()
        self._batch.start(dict(enumerate(generators)))
        self._frames_left, self._playing = self.episode_frames, self._batch.everyone
        return self._observations(self._batch)

    def step(self, actions: Sequence[ArrayLike]) -> tuple[list[Array], Frame]:
        """Play a frame.

        Args:
            actions: (E, action size) for each of `seats`.

        Returns:
            Each connection's next observations, (E, observation size), and the frame's true values. An
            episode that its task has ended ignores its actions, and is no longer `playing`.
        """
        batch = self._batch
        if batch is None or not self.running:
            raise ResetNeeded("no episode is running; call reset()")
        if not isinstance(actions, Sequence) or len(actions) != len(self.seats):
            raise InputError(
                f"step takes a list of {len(self.seats)} arrays of actions, one for each of `seats`"
            )
        for place, (own, seat) in enumerate(zip(actions, batch.seats, strict=True)):
            batch.network.actions[:, place, : seat.action_size] = seat.checked_action(
                own, (batch.network.envs,)
            )
        batch.play(self._playing)
        frame = batch.frame(self._playing)
        self._frames_left -= 1
        if frame.ended is not None:
            self._playing = ~frame.ended.all(axis=1)
        return self._observations(batch), frame

    def links(self) -> Array:
        """The channels of the last frame, at a noise power of 1, if only one episode is played.

        Returns:
            Complex (receiver, transmitter, K, N, M), with antennas padded to the largest counts.
        """
        if self._batch is None or self._batch.network.envs != 1 or self._frames_left == self.episode_frames:
            raise InputError("links are kept only after a step of a single episode")
        return self._batch.network.last_links()

    def _observations(self, batch: Batch) -> list[Array]:
        return [batch.observations(slice(None), place) for place in range(len(self.seats))]


@contextmanager
def watch(env: EnvLike, with_links: bool = False) -> Iterator[list[Frame]]:
    """Collect the true values of every frame that `env` plays, whatever its wrappers skip or change.

    Args:
        env: any environment of mxl_gym, wrapped or not.
        with_links: for a team, each `Frame` holds the true links. Later steps stay a little slower.

    Yields:
        A list that grows by a `Frame` for each frame played. Empty it as you go.
    """
    batch = getattr(getattr(env, "unwrapped", env), "batch", None)
    if not isinstance(batch, Batch):
        raise InputError(f"expected an environment of mxl_gym, not {type(env).__name__}")
    if with_links:
        batch.keep_links()
    frames: list[Frame] = []
    before = batch.watchers
    batch.watchers = (*before, frames)
    try:
        yield frames
    finally:
        batch.watchers = before


def _replay_settings(batch: Batch) -> dict[str, Any]:
    """The settings under which a trace is the problem of the episode that has just started."""
    world, status = batch.world, batch.network.state.status[0]
    played, drawn = batch.network.episode_channels(0).settings, batch.drawn_settings(0)
    shared = Settings(**{name: getattr(played, name) for name in Settings.model_fields})
    of_task = world.task_object.settings.model_dump(mode="json")
    of_task |= {name: drawn[name] for name in of_task if name in drawn}
    calibrated = {name: status[name].tolist() for name in _CALIBRATED}
    if stations := world.stations:
        calibrated["serving" if stations.is_uplink else "station_of"] = stations.of
    if shared.station_power_w and shared.max_power_w is None:  # so that it still follows the station's
        del calibrated["max_power_w"]
    return {
        **dict(Exported(task_settings=of_task)),
        **shared.storable(),
        "frame_duration_s": dict(world.settings)["frame_duration_s"],
        "key": "links",
        "axes": ",".join(CANONICAL),
        **calibrated,
        "rx_antennas": [c.rx_antennas for c in world.connections],
        "tx_antennas": [c.tx_antennas for c in world.connections],
    }


def export_episode(env: EnvLike, path: str | os.PathLike[str], seed: int) -> None:
    """Write an episode as a trace that replays with the same losses.

    The file holds `links`, (time, receiver, transmitter, K, N, M) at a noise power of 1, and the settings.
    Where shared stations hand over, it also holds who served whom in each frame.

    Args:
        env: any environment of mxl_gym. Its step limit holds, and it is left as it is.
        path: of the .npz file. It cannot be the trace that `env` plays.
        seed: the episode is the one that `env.reset(seed=seed)` starts. Feedback noise and other
            disturbances come from the seed too, so reset the replay with the same one.
    """
    if world_of(env).others is not None:
        raise InputError(
            "a file cannot hold the agents of `others`; export without, and give them to the replay"
        )
    source, frames = world_of(env).channels.trace_path, episode_frames_of(env)
    if source and source.exists() and user_path(path).exists() and source.samefile(user_path(path)):
        raise InputError(f"{path} is the trace that is played; an export must not overwrite its source")
    batch = Batch(world_of(env), played_connections(world_of(env)) if seat_of(env).service else [0])
    world = batch.world
    require_memory(frames * world.channels.link_bytes, "the episode", "lower episode_frames")
    batch.start({0: np.random.default_rng(whole_number("seed", seed, 2**64, least=0))})
    settings = json.dumps(_replay_settings(batch))
    links = np.empty((frames, *world.link_shape), complex)
    stations = np.empty((frames, len(world.connections)), np.int32)
    for frame in range(frames):
        batch.play(batch.everyone)
        links[frame], stations[frame] = batch.network.last_links(), batch.network.state.status["station"][0]
    arrays: dict[str, Any] = {"links": links, "seed": np.uint64(seed), EXPORT_SETTINGS_KEY: settings}
    if world.connections[0].hands_over:
        arrays[EXPORT_STATIONS_KEY] = stations
    with atomic_file(path) as file:
        np.savez(file, **arrays)
