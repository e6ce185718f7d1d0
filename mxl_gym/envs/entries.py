"""Where each named entry lies in an observation."""

import math

import numpy as np

from mxl_gym.envs.cell_observations import user_entries
from mxl_gym.envs.cells import Cells, StationSeat
from mxl_gym.envs.observations import HEADER_NAMES, PART_NAMES, PARTS, links_shape
from mxl_gym.envs.seat import Seat
from mxl_gym.envs.team import Team
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array

PADDING = -1  # in place of an index, where a connection has fewer antennas than another


def _of_connection(seat: Seat) -> dict[str, Array]:
    blocks = seat.subcarriers, seat.tx_antennas, seat.tx_antennas
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(HEADER_NAMES, ())
    shapes |= dict.fromkeys(PART_NAMES[: PARTS[seat.feedback]], blocks)
    if seat.has_links:
        shapes |= {"links": links_shape(seat)} | ({"station": ()} if seat.hands_over else {})
    of_task = dict(seat.state_shapes) or dict.fromkeys(seat.task_entries, ())
    if taken := shapes.keys() & of_task:
        raise InputError(
            f"an observation has an entry {min(taken)!r} already; rename that of the task's state"
        )
    places, first = {}, 0
    for name, shape in (shapes | of_task).items():
        places[name] = first + np.arange(math.prod(shape)).reshape(shape)
        first += math.prod(shape)
    return places


def _of_team(team: Team) -> dict[str, Array]:
    each = list(map(_of_connection, team.seats))
    firsts = np.cumsum([0, *(seat.observation_size for seat in team.seats)])
    places = {}
    for name in each[0]:
        largest = np.max([own[name].shape for own in each], axis=0).astype(int)
        places[name] = np.full((len(each), *largest), PADDING)
        for u, own in enumerate(each):
            places[name][u, ...][tuple(map(slice, own[name].shape))] = firsts[u] + own[name]
    return places


def _of_cells(cells: Cells) -> dict[str, Array]:
    places, names = cells.places, user_entries(cells.seats[0])
    return (
        {"clock": places.clocks}
        | {name: places.firsts + offset for offset, name in enumerate(names)}
        | {"variances": places.variances, "links": places.links}
    )


def entry_places(controller: Seat | Team) -> dict[str, Array]:
    """Indices into its observation, in each entry's shape. A number has the shape (1,)."""
    if isinstance(controller, StationSeat):
        controller = Cells([controller])
    if isinstance(controller, Team):
        return _of_cells(controller) if isinstance(controller, Cells) else _of_team(controller)
    return {name: np.atleast_1d(places) for name, places in _of_connection(controller).items()}
