"""The sum-rate task's optimisers. Each plays the whole team, from the links that it is shown."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from mxl_agents.agent import Agent, Memory, spread, where
from mxl_agents.baselines import link_forecast
from mxl_agents.baselines.cooperative import team_limits_w
from mxl_agents.baselines.handovers import at_stations, of_rows, seen_stations
from mxl_gym import InputError, Team, TeamFeedback
from mxl_gym.control import (
    Stations,
    SumRate,
    dual_link,
    full_powers_w,
    greedy_switching,
    mxl_ascent,
    ratio_ascent,
    sum_rate,
    wmmse,
)
from mxl_gym.support import Array, Numbers

NO_CAP = 1e30  # finite even in single precision


def whole_count(name: str, value: Numbers) -> int:
    if not (np.ndim(value) == 0 and value >= 1 and value % 1 == 0):
        raise InputError(f"{name} = {value}: must be a whole number of at least 1")
    return int(value)


def has_scalar_links(team: Team) -> bool:
    """One antenna at each end, one subcarrier, and no shared station."""
    return team.stations is None and all(own.dimensions * own.rx_antennas == 1 for own in team.seats)


def _spread(team: Team, powers_w: Array) -> Array:
    """Covariances (U, K, M, M) that spend `powers_w`, (U,), evenly."""
    m = max(own.tx_antennas for own in team.seats)
    covariances = np.zeros((len(team.seats), team.seats[0].subcarriers, m, m), complex)
    for blocks, own, power_w in zip(covariances, team.seats, powers_w, strict=True):
        blocks[:, : own.tx_antennas, : own.tx_antennas] = spread(own, np.array([power_w]))[0]
    return covariances


class LinkAgent(Agent[Team, TeamFeedback]):
    """A controller that plays full power until it has seen any link, and then what `solve` gives."""

    needs = "links"
    is_central = True
    relies_on = (
        *Agent.relies_on,
        "weight",
        "sinr_cap_db",
        "csi",
        "feedback_delay_frames",
        "stations",
    )

    def __init__(self, seat: Team, seed: int = 0) -> None:
        if not (isinstance(seat, Team) and seat.seats[0].csi):
            raise InputError(
                "pursues the sum rate, so it needs MXLPowerControlSumRate-v0, or --task sum-rate"
            )
        super().__init__(seat, seed)
        self.weights = np.array([own.weight for own in seat.seats])
        self.sinr_cap_db = seat.seats[0].sinr_cap_db
        self.sinr_cap = NO_CAP if self.sinr_cap_db is None else 10 ** (self.sinr_cap_db / 10)
        self.max_power_w, self.caps_w = team_limits_w(seat)
        self.is_scalar, self.full_power = has_scalar_links(seat), self._full_power(seat.stations)

    def _full_power(self, stations: Stations | None) -> Array:
        """The covariances (U, K, M, M) when all send."""
        return _spread(self.seat, full_powers_w(stations, self.max_power_w))

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        """Covariances (E, U, K, M, M)."""
        raise NotImplementedError

    def covariances(self, feedback: TeamFeedback, memory: Memory) -> Array:
        covariances = self.solve(feedback, memory)
        if self.seat.seats[0].csi == "current":
            return covariances
        return where(
            np.any(feedback.links.reshape(len(covariances), -1), axis=1), covariances, self.full_power[None]
        )

    def at_stations(self, feedback: TeamFeedback, solve: Callable[[Any, Stations | None], Any]) -> Any:
        """`solve(rows, stations)`, for the rows of the `feedback` that have the same."""
        return at_stations(self.seat.stations, seen_stations(self.seat, feedback), solve)

    def wmmse(
        self,
        links: Array,
        stations: Stations | None,
        iterations: int,
        starts: int = 1,
        first: Array | None = None,
    ) -> Array:
        """`mxl_gym.control.wmmse` with the team's limits and weights, by default from full power."""
        if first is None and not self.is_scalar:
            first = self.full_power if stations is self.seat.stations else self._full_power(stations)
        return wmmse(
            links,
            self.max_power_w,
            self.weights,
            self.caps_w,
            iterations=iterations,
            starts=starts,
            first=first,
            sinr_cap_db=self.sinr_cap_db,
            seed=self._seed,
            stations=stations,
        )

    def dual_link(
        self, links: Array, stations: Stations | None, iterations: int = 1, steps: Array | None = None
    ) -> Array:
        """`mxl_gym.control.dual_link` with the team's limits and weights."""
        return dual_link(
            links,
            self.max_power_w,
            self.weights,
            self.caps_w,
            iterations=iterations,
            steps=steps,
            sinr_cap_db=self.sinr_cap_db,
            seed=self._seed,
            stations=stations,
        )

    def sum_rate(self, links: Array, stations: Stations | None, covariances: Array) -> SumRate:
        """`mxl_gym.control.sum_rate` with the team's weights."""
        return sum_rate(links, covariances, self.weights, self.sinr_cap_db, stations=stations)


class WMMSE(LinkAgent):
    """So many `iterations` from full power, and from `starts` - 1 random points. It plays the best end."""

    def __init__(self, seat: Team, iterations: int = 100, starts: int = 1, seed: int = 0) -> None:
        super().__init__(seat, seed)
        self.iterations, self.starts = whole_count("iterations", iterations), whole_count("starts", starts)

    @property
    def fixed_rule(self) -> Hashable:
        """All that decides its play; none is tuned. Of agents that share it, a comparison plays one."""
        return type(self).solve, self.iterations, self.starts, self._seed

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        return self.at_stations(
            feedback,
            lambda rows, stations: self.wmmse(feedback.links[rows], stations, self.iterations, self.starts),
        )


class FractionalProgramming(WMMSE):
    """Shen and Yu's closed form, from full power. With g = |h|^2 and the weights w, an iteration is

        gamma_u = SINR_u
        y_u = sqrt(w_u (1 + gamma_u) g_uu p_u) / (1 + sum_v g_uv p_v)
        p_u = min(P_u, y_u^2 w_u (1 + gamma_u) g_uu / (sum_v y_v^2 g_vu)^2)

    That is a step of WMMSE in other variables, for matrices too, so one solver serves both.
    """

    def __init__(self, seat: Team, iterations: int = 100, seed: int = 0) -> None:
        super().__init__(seat, iterations, 1, seed)


class Greedy(LinkAgent):
    """From silence, switches the one link on or off that adds most, until none adds anything."""

    def __init__(self, seat: Team, seed: int = 0) -> None:
        super().__init__(seat, seed)
        self._alone = _spread(seat, self.max_power_w)

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        switch = partial(
            greedy_switching, covariances=self._alone, weights=self.weights, sinr_cap_db=self.sinr_cap_db
        )
        return self.at_stations(
            feedback, lambda rows, stations: switch(feedback.links[rows], stations=stations)
        )


class ForecastAscent(WMMSE):
    """`dual_link` on the mean links of the frame to come; for scalar links, `ratio_ascent` on their gains.

    `dual_link` makes `iterations` x `starts` iterations in all, and shares them among starts of its own.
    """

    def start(self, feedback: TeamFeedback) -> Memory:
        return link_forecast.empty_memory(self.seat, feedback)

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        forecast = link_forecast.forecast_links(self.seat, feedback, memory)
        if not self.is_scalar:
            count = self.iterations * self.starts
            return self.at_stations(
                feedback, lambda rows, stations: self.dual_link(forecast.links[rows], stations, count)
            )
        return ratio_ascent(
            np.sqrt(forecast.expected_gains()) if forecast.variances.any() else forecast.links,
            self.full_power.real.ravel(),
            self.weights,
            iterations=self.iterations,
            starts=self.starts,
            sinr_cap_db=self.sinr_cap_db,
            seed=self._seed,
        )


class SumRateMXL(LinkAgent):
    """So many `iterations` of `mxl_ascent` a frame. Between two frames, Y loses the share `discount`."""

    def __init__(
        self,
        seat: Team,
        eta: Numbers = 3.0,
        discount: Numbers = 1.0,
        quiet: Numbers = 4.0,
        iterations: int = 100,
        seed: int = 0,
    ) -> None:
        super().__init__(seat, seed)
        self.eta, self.discount, self.quiet = eta, np.reshape(discount, (-1, 1, 1, 1, 1)), quiet
        self.iterations = whole_count("iterations", iterations)

    def start(self, feedback: TeamFeedback) -> Memory:
        return {"sum": np.zeros((len(feedback.frames), *self.full_power.shape), complex)}

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        sums = (1 - self.discount) * memory["sum"]

        def ascend(rows: Any, stations: Stations | None) -> tuple[Array, Array]:
            return mxl_ascent(
                feedback.links[rows],
                self.max_power_w,
                self.weights,
                self.caps_w,
                eta=of_rows(self.eta, rows),
                quiet=of_rows(self.quiet, rows),
                iterations=self.iterations,
                sums=sums[rows],
                tx_antennas=[own.tx_antennas for own in self.seat.seats],
                sinr_cap_db=self.sinr_cap_db,
                stations=stations,
            )

        covariances, memory["sum"] = self.at_stations(feedback, ascend)
        return covariances
