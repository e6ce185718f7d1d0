"""What becomes of the users between two frames: their files arrive and leave, and they change stations."""

import math

from mxl_gym.compiled.jit import kernel
from mxl_gym.control.scheduling import NOBODY
from mxl_gym.simulator.buffers import BLOCK_FRAMES, serve
from mxl_gym.simulator.cells.state import CellState
from mxl_gym.simulator.state import Share, State
from mxl_gym.support.arrays import Array


@kernel
def serve_files(
    state: State, cells: CellState, files: Array, file_bits: float, playing: Array, share: Share
) -> None:
    """A user's loss is the number of its files that wait. `files` is `DrawnPackets.packets`."""
    for env in range(share.first, share.stop):
        if not playing[env]:
            continue
        arrived_files = files[env, (state.frames[env] - 1) % BLOCK_FRAMES]
        for u in range(len(arrived_files)):
            user, buffer = cells.users[env, u], cells.buffers[env, u]
            serve(buffer, user.frame_bits, arrived_files[u] * file_bits, math.inf)
            user.sendable_bits = buffer.backlog - user.lost_bits
            state.status[env, u].loss = math.ceil(buffer.backlog / file_bits)


@kernel
def seat_users(cells: CellState, wanted: Array, playing: Array, share: Share) -> None:
    """Each takes the first free place at its `wanted` station, (E, U). Until there is one, it stays."""
    for env in range(share.first, share.stop):
        if not playing[env]:
            continue
        holders, stations, places = cells.holders[env], cells.stations[env], cells.places[env]
        for u in range(len(stations)):
            for place in range(holders.shape[1]):
                if stations[u] == wanted[env, u]:
                    break
                if holders[wanted[env, u], place] == NOBODY:
                    holders[stations[u], places[u]], holders[wanted[env, u], place] = NOBODY, u
                    stations[u], places[u] = wanted[env, u], place
