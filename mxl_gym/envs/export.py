"""A simulated episode as a trace that replays with the same losses."""

import json
import os
from typing import Any

import numpy as np

from mxl_gym.envs.arguments import EnvLike, episode_frames_of, world_of
from mxl_gym.envs.batch import Batch
from mxl_gym.errors import InputError
from mxl_gym.settings import Settings
from mxl_gym.support.limits import require_memory
from mxl_gym.support.stored import atomic_file, user_path
from mxl_gym.support.validation import whole_number
from mxl_gym.traces.axes import CANONICAL
from mxl_gym.traces.sources import EXPORT_SETTINGS_KEY, Exported

_CALIBRATED = ("max_power_w", "target_nats", "nominal_power_w", "tolerance")


def _replay_settings(batch: Batch) -> dict[str, Any]:
    """The settings under which a trace is the problem of the episode that has just started."""
    world, status = batch.world, batch.network.state.status[0]
    shared = Settings(**{name: getattr(world.settings, name) for name in Settings.model_fields})
    of_task = world.task_object.settings.model_dump(mode="json")
    return {
        **dict(Exported(task_settings=of_task)),
        **shared.storable(),
        "frame_duration_s": dict(world.settings)["frame_duration_s"],
        "key": "links",
        "axes": ",".join(CANONICAL),
        **{name: status[name].tolist() for name in _CALIBRATED},
        "rx_antennas": [c.rx_antennas for c in world.connections],
        "tx_antennas": [c.tx_antennas for c in world.connections],
    }


def export_episode(env: EnvLike, path: str | os.PathLike[str], seed: int) -> None:
    """Write an episode as a trace that replays with the same losses.

    The file holds `links`, (time, receiver, transmitter, K, N, M) at a noise power of 1, and the settings.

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
    batch = Batch(world_of(env), [0])
    world = batch.world
    require_memory(frames * world.shape.link_bytes, "the episode", "lower episode_frames")
    batch.start({0: np.random.default_rng(whole_number("seed", seed, 2**64, least=0))})
    settings = json.dumps(_replay_settings(batch))
    users, *block = world.shape
    links = np.empty((frames, users, users, *block), complex)
    for frame in links:
        batch.play(batch.everyone)
        frame[...] = batch.network.last_links()
    arrays: dict[str, Any] = {"links": links, "seed": np.uint64(seed), EXPORT_SETTINGS_KEY: settings}
    with atomic_file(path) as file:
        np.savez(file, **arrays)
