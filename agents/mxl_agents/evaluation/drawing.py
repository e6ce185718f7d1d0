"""`draw_channels`: the channels of seeded episodes, as data to train on."""

from collections.abc import Iterable, Iterator

import numpy as np

from mxl_agents.catalogue import limited_world, reference_for
from mxl_agents.evaluation.arenas import task_arena, wrappers_of
from mxl_agents.evaluation.entrants import AgentLike, lone_player
from mxl_agents.evaluation.loop import batch_rows, play
from mxl_agents.evaluation.players import Player
from mxl_agents.evaluation.recorder import side_by_side
from mxl_agents.evaluation.seeds import checked_seeds
from mxl_gym import EnvLike, InputError, World
from mxl_gym.support import Array, require_memory

TRAINING_SEEDS = range(10_000_000, 10_000_256)  # far from the test and validation seeds
_OF_A_FRAME = ("target_nats", "tolerance", "nominal_power_w", "active")


def _frames(player: Player, world: World, seeds: list[int], with_links: bool) -> Iterator[dict[str, Array]]:
    arena, keys = task_arena(world, None, with_links), (*_OF_A_FRAME, *world.task_object.info_keys)
    keys += ("station",) * world.hands_over
    seen: list[Array] = []
    for frame in play([player], arena, seeds, lambda observations: seen.append(observations[0])):
        truth = {name: side_by_side([info[name] for info in frame.infos]) for name in keys}
        truth = {"channel": side_by_side([info["effective_channel"] for info in frame.infos])} | truth
        if not arena.team:
            truth = {name: values[:, 0] for name, values in truth.items()}
        links = {"links": frame.links} if with_links and frame.links is not None else {}
        yield {"observation": seen.pop()} | truth | links


def draw_channels(
    env: EnvLike,
    seeds: Iterable[int] = TRAINING_SEEDS,
    agent: AgentLike | None = None,
    *,
    with_links: bool = False,
) -> dict[str, Array]:
    """Play an episode for each seed, and keep each frame's channel with what was observed before it.

    Args:
        env: any environment of mxl_gym, simulated or on a trace, with a step limit but no other wrappers.
        seeds: one for each episode; by default 256 that no test or tuning uses. Where all episodes are the
            same, as on a whole trace, one is drawn.
        agent: who plays meanwhile, as for `compare`; by default the task's reference. The observations hold
            its powers and rates, and the other connections react to it.
        with_links: for a team, add the cross links, which no agent changes. A jammer is part of their noise.

    Returns:
        Arrays of (episodes, frames, ...). For a team, all but the first have an axis of U connections next.

        - `observation`: what an agent chooses the frame's action from.
        - `channel`: (K, N, M), whitened against noise and interference.
        - `target_nats`, `tolerance`, `nominal_power_w`, `active` and the task's own keys, as in `info`. With
          handovers, `station` too.
        - `links`: (receiver, transmitter, K, N, M) at a noise power of 1.
    """
    if wrappers := wrappers_of(env):
        raise InputError(
            f"channels are drawn beneath any wrapper; give the environment without {wrappers[0]}"
        )
    world, checked = limited_world(env), checked_seeds(seeds)
    if with_links and not world.task_object.team:
        raise InputError('with_links needs every connection; make "MXLPowerControlTeam-v0" on this scenario')
    if world.task_object.can_terminate:
        raise InputError(f"the {world.task} task ends episodes early, so they fill no array; draw in another")
    checked = checked[:1] if world.repeats else checked
    player = lone_player(reference_for(world) if agent is None else agent, world)
    rows, shape = batch_rows(world) if player.batched else 1, (len(checked), world.episode_frames)
    drawn: dict[str, Array] = {}
    for first in range(0, len(checked), rows):
        for number, frame in enumerate(_frames(player, world, checked[first : first + rows], with_links)):
            if not drawn:
                frame_bytes = sum(values[0].nbytes for values in frame.values())
                require_memory(
                    frame_bytes * shape[0] * shape[1], "keeping these episodes", "draw fewer seeds"
                )
                drawn = {name: np.empty((*shape, *own.shape[1:]), own.dtype) for name, own in frame.items()}
            for name, values in frame.items():
                drawn[name][first : first + rows, number] = values
    return drawn
