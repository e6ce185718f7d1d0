"""Solving a batch whose episodes differ in who serves whom."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mxl_gym import Team, TeamFeedback
from mxl_gym.control import Stations
from mxl_gym.support import Array


def at_stations(
    stations: Stations | None, station_of: Array | None, solve: Callable[[Any, Stations | None], Any]
) -> Any:
    """What `solve(rows, stations)` gives for all E rows: an array, or a tuple of arrays.

    Where the `stations` hand over, it is called for each group of rows that agree in `station_of`, (E, U).
    """
    if stations is None or station_of is None or not stations.hands_over:
        return solve(slice(None), stations)
    kinds, kind_of = np.unique(station_of, axis=0, return_inverse=True)
    groups = [np.flatnonzero(kind_of == kind) for kind in range(len(kinds))]
    found = [solve(rows, stations.serving(of)) for rows, of in zip(groups, kinds, strict=True)]
    order = np.concatenate(groups).argsort()
    if isinstance(found[0], tuple):
        return tuple(np.concatenate(parts)[order] for parts in zip(*found, strict=True))
    return np.concatenate(found)[order]


def seen_stations(team: Team, feedback: TeamFeedback) -> Array | None:
    """The `station_of` for `at_stations`."""
    return feedback.station_of if team.seats[0].hands_over else None


def of_rows(value: Any, rows: Any) -> Any:
    """Of a parameter that is one for all rows, or has one for each on its first axis."""
    return value[rows] if np.ndim(value) and len(value) > 1 else value
