"""The packets of the queue task and the files of the cells task: their settings, and their arrivals."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from mxl_gym.control.rate import effective_channels
from mxl_gym.control.utility import Objective
from mxl_gym.control.waterfilling import oracle
from mxl_gym.errors import InputError, InputWarning
from mxl_gym.settings import Settings
from mxl_gym.support.arrays import Array, Numbers
from mxl_gym.support.validation import as_rows, is_table
from mxl_gym.worlds.channels import Channels, Sample
from mxl_gym.worlds.connection import Connection, Queue

_DEFAULTS = {
    "load": 0.6,
    "buffer_frames": 20.0,
    "holding_cost": 1 / 80,
    "burst_frames": 10.0,
    "burst_share": 0.25,
}
_BURST_SETTINGS = ("burst_frames", "burst_share")
_SOURCE_SETTINGS = ("load", "traffic", *_BURST_SETTINGS)
QUEUE_SETTINGS = (*_SOURCE_SETTINGS, "buffer_frames", "holding_cost", "arrivals")
_LEAST_TELLING_RISES = 8  # a load may well step up a few times
_ANY_RATE = Objective(target_nats=1e9, tolerance=1e30)
_MOST_OVERLOADED_SHARE = 0.15  # of the sampled episodes: a few frames tell each one's mean rate only roughly


def _value(settings: Settings, name: str) -> float:
    given = getattr(settings, name)
    return _DEFAULTS[name] if given is None else given


def given_among(settings: Settings, names: tuple[str, ...]) -> list[str]:
    return [name for name in names if getattr(settings, name) is not None]


def _refuse_rising_counts(arrivals: Sequence[float]) -> None:
    rises = np.diff(arrivals)
    if np.count_nonzero(rises) >= _LEAST_TELLING_RISES and rises.min() >= 0:
        raise InputError(
            "arrivals only rise, as timestamps and cumulative counts do; give timestamps as arrival_times_s, "
            "and of cumulative counts the differences; if the load does rise throughout, append a 0"
        )


def _own_arrivals(world: Channels) -> list[Any]:
    """The rows of `arrivals`, or its only one, each cut to an episode's frames."""
    rows = as_rows(world.settings.arrivals)
    for row in rows:
        if not world.is_exported:
            _refuse_rising_counts(row)
        if len(row) < world.episode_frames:
            raise InputError(
                f"arrivals has {len(row)} frames, and an episode has {world.episode_frames}; "
                "give more, or lower episode_frames"
            )
    return [row[: world.episode_frames] for row in rows]


def _check_source(settings: Settings) -> None:
    if settings.traffic == "files" or is_table(settings.arrivals):
        what = "traffic='files'" if settings.traffic == "files" else "a list of arrivals for each user"
        raise InputError(f"{what} is for the cells task, and the queue task has one buffer")
    if settings.arrivals is not None:
        if given := given_among(settings, _SOURCE_SETTINGS):
            raise InputError(f"give arrivals or {given[0]}, not both")
    elif settings.traffic != "bursty":
        if given := given_among(settings, _BURST_SETTINGS):
            raise InputError(f"{given[0]} needs traffic='bursty'")
    elif _switch_probabilities(settings)[0] > 1:
        raise InputError(
            "a pause between bursts would last under a frame; lower burst_share or raise burst_frames"
        )


def queue_of(world: Channels) -> Queue:
    """The focal connection's, if the settings make sense for one."""
    _check_source(settings := world.settings)
    own, frame_duration_s = settings.arrivals, dict(settings)["frame_duration_s"]
    if frame_duration_s is None:
        raise InputError("a queue's delays need the time between the trace's frames; give frame_duration_s")
    return Queue(
        load=_value(settings, "load") if own is None else float(np.mean(_own_arrivals(world))),
        buffer_frames=_value(settings, "buffer_frames"),
        holding_cost=_value(settings, "holding_cost"),
        frame_duration_s=frame_duration_s,
    )


def file_loads(world: Channels, cell_files: float) -> Array:
    """Each user's mean files in a frame, (U,): its own, or its share of so many in its first cell."""
    given, users = world.settings.arrivals, len(world.connections)
    if given is None:
        assert world.stations
        return cell_files / np.bincount(world.stations.of)[list(world.stations.of)]
    if is_table(given) and len(given) != users:
        raise InputError(
            f"arrivals has {len(given)} lists for {users} users; give a list of frames for each, "
            "and transpose a table that has a column for each"
        )
    files = np.array(_own_arrivals(world))
    if (files % 1).any() or not files.any():
        raise InputError(
            "arrivals must count whole files, and at least one in an episode; file_kbit is their size"
        )
    return np.broadcast_to(files.mean(axis=1), users)


def _switch_probabilities(settings: Settings) -> tuple[float, float]:
    """That a bursty source turns on, and that it turns off, in one frame."""
    share, turn_off = _value(settings, "burst_share"), 1 / _value(settings, "burst_frames")
    return (1.0, 0.0) if share == 1 else (turn_off * share / (1 - share), turn_off)


class Arrivals:
    """One episode's packets, at a mean `load` in a frame: a number, or one for each user.

    They depend on `episode_key` alone, and so not on the agent.
    """

    def __init__(self, settings: Settings, load: Numbers, episode_key: int) -> None:
        self._settings, self._load, self._drawn_frames = settings, load, 0
        self._rng = np.random.default_rng([episode_key, 1])  # the key alone seeds the disturbances
        self._is_on = self._rng.random() < _value(settings, "burst_share")

    def _bursts(self, frames: int) -> Array:
        """Whether the source is on in each of the next frames: a Markov chain."""
        (turn_on, turn_off), states = _switch_probabilities(self._settings), []
        for chance in self._rng.random(frames).tolist():
            states.append(self._is_on)
            self._is_on = chance >= turn_off if self._is_on else chance < turn_on
        return np.array(states)

    def packets(self, frames: int) -> Array:
        """How many arrive in each of the next `frames`: (frames,), and then the axes of the load."""
        settings, first, shape = self._settings, self._drawn_frames, (frames, *np.shape(self._load))
        self._drawn_frames += frames
        if settings.arrivals is not None:
            rows = [row[first : first + frames] for row in as_rows(settings.arrivals)]
            padded = np.column_stack([np.pad(np.array(row, float), (0, frames - len(row))) for row in rows])
            return np.broadcast_to(padded, (frames, np.size(self._load))).reshape(shape)
        if settings.traffic == "bursty":
            return self._rng.poisson(self._load / _value(settings, "burst_share") * self._bursts(frames))
        return self._rng.poisson(self._load, shape)


def queue_arrivals(settings: Settings, load: float, episode_key: int, drawn: dict[str, Any]) -> Arrivals:
    """Those of one episode of the queue task, whose `load` holds unless it has `drawn` another."""
    if own := {name: drawn[name] for name in _SOURCE_SETTINGS if name in drawn}:
        settings = settings.model_copy(update=own)
    return Arrivals(settings, _value(settings, "load") if "load" in own else load, episode_key)


def _most_packets(sample: Sample, world: Channels, focal: Connection) -> float:
    """The mean rate of water-filling at full power, while the others spread their nominal powers."""
    count, _, m = sample.links.shape[-3:]
    mode_powers_w = sample.nominal_power_w / [c.dimensions for c in world.connections]
    covariances = mode_powers_w[:, None, None, None] * np.broadcast_to(np.eye(m), (count, m, m))
    of_all = effective_channels(sample.links, covariances, sample.noise, stations=world.first_stations)
    channels = of_all[:, focal.index]
    return oracle(channels, _ANY_RATE, focal.max_power_w, focal.caps_w).rate_nats.mean() / focal.target_nats


def warn_of_overload(load: float, world: Channels, focal: Connection) -> None:
    most = np.array([_most_packets(sample, world, focal) for sample in world.samples()])
    overloaded = np.count_nonzero(most <= load)
    if overloaded > _MOST_OVERLOADED_SHARE * len(most):
        where = f" in {overloaded} of {len(most)} sampled drops" * (len(most) > 1)
        message = (
            f"a load of {load:.3g} packets a frame is more than full power can carry{where} "
            f"(about {np.median(most[most <= load]):.2g}), so the buffer will overflow; "
            "lower load or target_nats, or raise max_power_w"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
