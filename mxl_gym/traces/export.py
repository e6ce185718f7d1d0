"""A simulated episode as a trace that replays with the same losses."""

import json
import os
from typing import Any

import numpy as np

from mxl_gym.envs.batch import Batch
from mxl_gym.limits import require_memory
from mxl_gym.network.world import World
from mxl_gym.scenario_files import storable
from mxl_gym.settings import Settings
from mxl_gym.stored import VERSION_KEY, atomic_file
from mxl_gym.traces.axes import CANONICAL
from mxl_gym.traces.sources import EXPORT_FORMAT_VERSION, EXPORT_SETTINGS_KEY
from mxl_gym.validation import whole_number


def export_episode(env: Any, path: str | os.PathLike[str], seed: int) -> None:
    """Write all links of the episode that `env.reset(seed=seed)` starts, and its settings, as a .npz file.

    `env` itself is left as it is. Feedback noise and other disturbances come from the seed, so reset the
    replay with the same one.
    """
    batch = Batch(env.unwrapped.world, [0])
    world = batch.world
    shared = storable(Settings(**{name: getattr(world.settings, name) for name in Settings.model_fields}))
    require_memory(world.episode_frames * World.bytes_per_env(world), "the episode", "lower episode_frames")
    batch.start({0: np.random.default_rng(whole_number("seed", seed, 2**64, least=0))})
    users, *block = world.shape
    links = np.empty((world.episode_frames, users, users, *block), complex)
    status = batch.network.state.status[0]
    settings = {
        VERSION_KEY: EXPORT_FORMAT_VERSION,
        **shared,
        "key": "links",
        "axes": ",".join(CANONICAL),
        **{
            name: status[name].tolist()
            for name in ("max_power_w", "target_nats", "nominal_power_w", "tolerance")
        },
        **{name: [getattr(c, name) for c in world.connections] for name in ("rx_antennas", "tx_antennas")},
    }
    for frame in links:
        batch.play(batch.everyone)
        frame[...] = batch.network.last_links()
    arrays: dict[str, Any] = {
        "links": links,
        "seed": np.uint64(seed),
        EXPORT_SETTINGS_KEY: json.dumps(settings),
    }
    with atomic_file(path) as file:
        np.savez(file, **arrays)
