"""The team task's agents that pay for their interference, its central controller, and its comparator."""

from typing import Any

import numpy as np

from mxl_agents.agent import Agent, Memory, rows, spread, where, zero_blocks
from mxl_agents.baselines.gradient import WarmMXL
from mxl_agents.baselines.handovers import at_stations, of_rows, seen_stations
from mxl_agents.baselines.simple import WaterFilling
from mxl_gym import Feedback, InputError, Seat, Team, TeamFeedback
from mxl_gym.control import (
    Coordination,
    Objective,
    Stations,
    coordinate,
    from_spectrum,
    identity,
    priced_water_fill,
)
from mxl_gym.support import Array, Numbers

_KEPT_SHARE = 0.6  # of the subcarriers, in the thinned start


def require_built_in(seat: Seat) -> None:
    if not isinstance(seat.utility, str):
        raise InputError("knows the built-in utilities only, and not a Utility")


def shared_utility(team: Team) -> str | None:
    """The one built-in utility that all connections have, if they do."""
    first = team.seats[0].utility
    return first if isinstance(first, str) and all(seat.utility == first for seat in team.seats) else None


def team_limits_w(team: Team) -> tuple[Array, Array | None]:
    """The power limits, (U,), and the spectral masks, (U, K) or None."""
    masks_w = [seat.caps_w for seat in team.seats]
    return np.array([seat.max_power_w for seat in team.seats]), None if masks_w[0] is None else np.array(
        masks_w
    )


class PricedMXL(WarmMXL):
    """Warm MXL on the gradient of the team's loss: its own, plus the price."""

    needs = "prices"

    def score(self, feedback: Feedback, memory: Memory, gradient: Array) -> Array:
        return super().score(feedback, memory, gradient + feedback.metric - identity(self.seat.tx_antennas))


class PricedWaterFilling(WaterFilling):
    """Water-fills where a watt costs I + nominal power x price.

    `patience` is the weight that past prices keep at each report, as `smoothing` is for past channels.
    """

    needs = "prices"

    def __init__(
        self,
        seat: Seat,
        margin: Numbers = 0.06,
        smoothing: Numbers = 0.0,
        patience: Numbers = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__(seat, margin, smoothing, seed)
        require_built_in(seat)
        self.patience = patience

    def start(self, feedback: Feedback) -> Memory:
        return super().start(feedback) | {
            "metric": zero_blocks(self.seat, feedback) + identity(self.seat.tx_antennas)
        }

    def fill(self, feedback: Feedback, memory: Memory, modes: tuple[Array, Array], aim: Objective) -> Array:
        weight = feedback.fresh * np.maximum(1 - self.patience, 1 / np.maximum(memory["updates"], 1))
        memory["metric"] = memory["metric"] + rows(weight) * (feedback.metric - memory["metric"])
        gram = from_spectrum(np.maximum(modes[0], 0.0), modes[1])
        return priced_water_fill(gram, memory["metric"], aim, self.seat.max_power_w, self.seat.caps_w)


def _coordinated(
    links: Array,
    objective: Objective,
    nominal_power_w: Array,
    limits_w: tuple[Array, Array | None],
    start: tuple[Array, Numbers] | None,
    serving: tuple[Stations | None, Array | None],
) -> Coordination:
    """`coordinate` for E rows, whose `serving` is as `at_stations` takes it."""

    def solve(rows: Any, stations: Stations | None) -> Coordination:
        own = Objective(
            of_rows(objective.target_nats, rows), of_rows(objective.tolerance, rows), objective.utility
        )
        begun = start and (start[0][rows], of_rows(start[1], rows))
        return coordinate(links[rows], own, nominal_power_w[rows], *limits_w, start=begun, stations=stations)

    return Coordination(*at_stations(*serving, solve))


class Central(Agent[Team, TeamFeedback]):
    """Iterates prices to convergence on a forecast of all links, for (1 + margin) times the targets.

    The forecast is the last links plus `trend` times their last change; 0 uses the last frame alone.
    """

    needs = "links"
    is_central = True

    def __init__(self, seat: Team, margin: Numbers = 0.0, trend: Numbers = 0.0, seed: int = 0) -> None:
        super().__init__(seat, seed)
        utility = shared_utility(seat)
        if utility is None:
            raise InputError("needs one built-in utility for all connections")
        self.margin, self.trend, self._utility = margin, trend, utility

    def start(self, feedback: TeamFeedback) -> Memory:
        count, users, _, subcarriers, _, m = feedback.own_links.shape
        return {
            "links": np.zeros_like(feedback.own_links),
            "change": np.zeros_like(feedback.own_links),
            "reports": np.zeros((count, users)),
            "covariances": np.zeros((count, users, subcarriers, m, m), complex),
            "nat_costs": np.zeros((count, users)),
        }

    def _forecast(self, feedback: TeamFeedback, memory: Memory, fresh: Array) -> Array:
        memory["reports"] = memory["reports"] + fresh
        has_moved = (fresh & (memory["reports"] > 1))[..., None, None, None, None]
        memory["change"] = np.where(has_moved, feedback.own_links - memory["links"], memory["change"])
        memory["links"] = feedback.own_links
        return feedback.as_links(
            memory["links"] + np.reshape(self.trend, (-1, 1, 1, 1, 1, 1)) * memory["change"]
        )

    def _nominal(self, feedback: TeamFeedback, shape: tuple[int, ...]) -> Array:
        """What a connection plays until its first report."""
        covariances = np.zeros(shape, complex)
        for u, (seat, own) in enumerate(zip(self.seat.seats, feedback.connections, strict=True)):
            covariances[:, u, :, : seat.tx_antennas, : seat.tx_antennas] = spread(seat, own.nominal_power_w)
        return covariances

    def covariances(self, feedback: TeamFeedback, memory: Memory) -> Array:
        fresh = feedback.stacked("fresh")
        links = self._forecast(feedback, memory, fresh)
        is_here = fresh | (feedback.stacked("power_w") > 0)  # nobody need make room for one that is away
        aim_nats = (1 + np.reshape(self.margin, (-1, 1))) * feedback.stacked("target_nats")
        objective = Objective(aim_nats, is_here * feedback.stacked("tolerance"), self._utility)
        start = memory["covariances"], memory["nat_costs"]
        limits_w, serving = team_limits_w(self.seat), (self.seat.stations, seen_stations(self.seat, feedback))
        found = _coordinated(links, objective, feedback.nominal_power_w, limits_w, start, serving)
        memory["covariances"], memory["nat_costs"] = found.covariances, found.nat_costs
        is_known = (memory["reports"] > 0) & is_here
        if is_known.all():
            return found.covariances
        return np.where(
            is_known[..., None, None, None],
            found.covariances,
            self._nominal(feedback, found.covariances.shape),
        )


class TeamOptimum:
    """Runs `coordinate` frame after frame, for E episodes.

    Its answer to the last frame is a good start, but stays in a basin that the fading has made a poor one.
    So it also starts from silence, and from that answer with some subcarriers silenced, both without the old
    prices. The best end is the next frame's start, so on a slow channel the starts of many frames add up.

    Args:
        max_power_w: the limits, (U,).
        caps_w: the spectral masks, (U, K) or None.
        stations: the team's.
    """

    def __init__(self, max_power_w: Array, caps_w: Array | None, stations: Stations | None = None) -> None:
        self._limits_w, self._stations = (max_power_w, caps_w), stations
        self._last: Coordination | None = None
        self._rng = np.random.default_rng(0)  # shared by the episodes, so each is the same in any batch

    def _starts(self) -> list[tuple[Array, Numbers] | None]:
        if self._last is None:
            return [None]
        covariances, nat_costs = self._last.covariances, self._last.nat_costs
        is_kept = self._rng.random((covariances.shape[2], 1, 1)) < _KEPT_SHARE
        return [(covariances, nat_costs), None, (np.where(is_kept, covariances, 0.0), 0.0)]

    def solve(
        self, links: Array, objective: Objective, nominal_power_w: Array, station_of: Array | None = None
    ) -> Coordination:
        """The next frame's optimum, for arguments as `coordinate` takes them, and `station_of`, (E, U)."""
        serving = self._stations, station_of
        best, *others = (
            _coordinated(links, objective, nominal_power_w, self._limits_w, start, serving)
            for start in self._starts()
        )
        for other in others:
            is_better = ((other.loss - best.loss) / nominal_power_w).sum(axis=1) < 0
            best = Coordination(*(where(is_better, new, old) for new, old in zip(other, best, strict=True)))
        self._last = best
        return best
