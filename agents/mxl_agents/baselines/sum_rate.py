"""The sum-rate task's optimisers. Each plays the whole team, from the links that it is shown."""

from collections.abc import Hashable

import numpy as np

from mxl_agents.agent import Agent, Memory, spread, where
from mxl_agents.baselines import link_forecast
from mxl_agents.baselines.cooperative import team_limits_w
from mxl_gym import InputError, Seat, Team, TeamFeedback
from mxl_gym.control import (
    Objective,
    greedy_switching,
    identity,
    mxl_covariance,
    project_scaled,
    ratio_ascent,
    sum_rate,
    water_fill,
    wmmse,
)
from mxl_gym.support import Array, Numbers

NO_CAP = 1e30  # finite even in single precision
_ABSENT_SCORE = -1e4  # of an antenna that is only padding
_ANY_RATE = Objective(target_nats=1e9, tolerance=1e30)  # so that water-filling spends all that it may


def whole_count(name: str, value: Numbers) -> int:
    if not (np.ndim(value) == 0 and value >= 1 and value % 1 == 0):
        raise InputError(f"{name} = {value}: must be a whole number of at least 1")
    return int(value)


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
    )

    def __init__(self, seat: Team, seed: int = 0) -> None:
        if not (isinstance(seat, Team) and seat.seats[0].csi):
            raise InputError(
                "pursues the sum rate, so it needs MXLPowerControlSumRate-v0, or --task sum-rate"
            )
        super().__init__(seat, seed)
        first, m = seat.seats[0], max(own.tx_antennas for own in seat.seats)
        self.weights, self.sinr_cap_db = np.array([own.weight for own in seat.seats]), first.sinr_cap_db
        self.sinr_cap = NO_CAP if self.sinr_cap_db is None else 10 ** (self.sinr_cap_db / 10)
        self.max_power_w, self.caps_w = team_limits_w(seat)
        self.is_scalar = all(own.dimensions * own.rx_antennas == 1 for own in seat.seats)
        self.full_power = np.zeros((len(seat.seats), first.subcarriers, m, m), complex)  # (U, K, M, M)
        for blocks, own in zip(self.full_power, seat.seats, strict=True):
            blocks[:, : own.tx_antennas, : own.tx_antennas] = spread(own, np.array([own.max_power_w]))[0]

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

    def wmmse(self, links: Array, iterations: int, starts: int = 1, first: Array | None = None) -> Array:
        """`mxl_gym.control.wmmse` with the team's limits and weights, by default from full power."""
        return wmmse(
            links,
            self.max_power_w,
            self.weights,
            self.caps_w,
            iterations=iterations,
            starts=starts,
            first=self.full_power if first is None and not self.is_scalar else first,
            sinr_cap_db=self.sinr_cap_db,
            seed=self._seed,
        )


class WMMSE(LinkAgent):
    """So many `iterations` from full power, and from `starts` - 1 random points. It plays the best end."""

    def __init__(self, seat: Team, iterations: int = 100, starts: int = 1, seed: int = 0) -> None:
        super().__init__(seat, seed)
        self.iterations, self.starts = whole_count("iterations", iterations), whole_count("starts", starts)

    @property
    def fixed_rule(self) -> Hashable:
        """All that decides its play; none is tuned. Of agents that share it, a comparison plays one."""
        return "wmmse", self.iterations, self.starts, self._seed

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        return self.wmmse(feedback.links, self.iterations, self.starts)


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

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        return greedy_switching(feedback.links, self.full_power, self.weights, self.sinr_cap_db)


class ForecastAscent(WMMSE):
    """`ratio_ascent` on the expected gains of the frame to come; for matrices, WMMSE on its mean links."""

    def start(self, feedback: TeamFeedback) -> Memory:
        return link_forecast.empty_memory(self.seat, feedback)

    @property
    def fixed_rule(self) -> Hashable:
        is_wmmse = not self.is_scalar and self.seat.seats[0].csi == "current"
        return super().fixed_rule if is_wmmse else None

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        forecast = link_forecast.forecast_links(self.seat, feedback, memory)
        if not self.is_scalar:
            return self.wmmse(forecast.links, self.iterations, self.starts)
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
    """MXL on the gradient of the sum. With its parts from `sum_rate`, each of a frame's `iterations` is

        Y <- Y + (benefit - harm) / (|benefit| + |harm|)
        S = eta Y - quiet I,    Q = P exp S / (1 + tr exp S)

    The norms are a connection's rms eigenvalues, so that one step suits gains 100 dB apart. Between two
    frames, Y loses the share `discount`.
    """

    def __init__(
        self,
        seat: Team,
        eta: Numbers = 3.0,
        discount: Numbers = 1.0,
        quiet: Numbers = 4.0,
        iterations: int = 20,
        seed: int = 0,
    ) -> None:
        super().__init__(seat, seed)
        self.eta, self.discount, self.quiet = (
            np.reshape(own, (-1, 1, 1, 1, 1)) for own in (eta, discount, quiet)
        )
        self.iterations = whole_count("iterations", iterations)
        antennas, m = np.array([own.tx_antennas for own in seat.seats]), self.full_power.shape[-1]
        self._dimensions = seat.seats[0].subcarriers * antennas
        self._padding = _ABSENT_SCORE * (np.arange(m) >= antennas[:, None])[:, None, None] * np.eye(m)

    def start(self, feedback: TeamFeedback) -> Memory:
        return {"sum": np.zeros((len(feedback.frames), *self.full_power.shape), complex)}

    def _played(self, sums: Array) -> Array:
        scores = self.eta * sums - self.quiet * identity(sums.shape[-1]) + self._padding
        if self.caps_w is None:
            return mxl_covariance(scores, self.max_power_w)
        each = zip(scores.swapaxes(0, 1), self.max_power_w, self.caps_w, strict=True)
        return np.stack([mxl_covariance(*own) for own in each], axis=1)

    def _rms_eigenvalues(self, blocks: Array) -> Array:
        return np.sqrt((blocks.real**2 + blocks.imag**2).sum(axis=(2, 3, 4)) / self._dimensions)

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        sums = (1 - self.discount) * memory["sum"]
        for _ in range(self.iterations):
            _, benefit, harm = sum_rate(feedback.links, self._played(sums), self.weights, self.sinr_cap_db)
            sizes = self._rms_eigenvalues(benefit) + self._rms_eigenvalues(harm) + 1e-300
            sums = sums + (benefit - harm) / sizes[..., None, None, None]
        memory["sum"] = sums
        return self._played(sums)


class _Precoder(LinkAgent):
    def __init__(self, seat: Team, seed: int = 0) -> None:
        super().__init__(seat, seed)
        if self.full_power.shape[-1] == 1:
            raise InputError("needs transmitters with antennas to spare; set tx_antennas")

    def precode(self, seat: Seat, own: Array, leakage: Array) -> Array:
        """Q, (E, K, M, M), from the `own` channel (E, K, N, M) and the sum of H^H H to other receivers."""
        raise NotImplementedError

    def solve(self, feedback: TeamFeedback, memory: Memory) -> Array:
        covariances = np.zeros((len(feedback.frames), *self.full_power.shape), complex)
        for u, seat in enumerate(self.seat.seats):
            leaving = feedback.links[:, :, u, ..., : (m := seat.tx_antennas)]
            others = np.delete(leaving, u, axis=1)
            leakage = np.einsum("evkni,evknj->ekij", others.conj(), others)
            covariances[:, u, :, :m, :m] = self.precode(seat, leaving[:, u], leakage)
        return covariances


class ZeroForcing(_Precoder):
    """Block diagonalisation: it water-fills in the directions that reach no other receiver.

    With too few antennas for that, it sends one stream in the direction that leaks least.
    """

    def precode(self, seat: Seat, own: Array, leakage: Array) -> Array:
        nulls = sum(other.rx_antennas for other in self.seat.seats) - seat.rx_antennas
        basis = np.linalg.eigh(leakage).eigenvectors[..., : max(seat.tx_antennas - nulls, 1)]
        channel = own @ basis
        filled = water_fill(channel.conj().mT @ channel, _ANY_RATE, seat.max_power_w, seat.caps_w)
        return basis @ filled.covariance @ basis.conj().mT


class MMSE(_Precoder):
    """Regularised zero-forcing: V = (sum over all receivers of H^H H + K N / P x I)^-1 H_own^H.

    Every subcarrier gets the same power.
    """

    def precode(self, seat: Seat, own: Array, leakage: Array) -> Array:
        noise = seat.subcarriers * seat.rx_antennas / seat.max_power_w * np.eye(seat.tx_antennas)
        precoder = np.linalg.solve(leakage + own.conj().mT @ own + noise, own.conj().mT)
        precoder /= np.linalg.norm(precoder, axis=(-2, -1), keepdims=True) + 1e-300
        return project_scaled(precoder @ precoder.conj().mT, seat.max_power_w, seat.caps_w)
