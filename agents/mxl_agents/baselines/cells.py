"""The classical agents of the cells task. Each plays under any kind of action that can express it."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from mxl_agents.agent import Agent, Memory, where
from mxl_agents.baselines.sum_rate import whole_count
from mxl_gym import CellFeedback, Cells, InputError, Seat, StationSeat, Team
from mxl_gym.control import CellModel, dual_link, from_spectrum, mxl_ascent, spectrum
from mxl_gym.support import Array, Numbers

Model = Callable[[], CellModel]  # made when it is first needed
_LEAST_SINR = 0.3  # a layer that is expected to have less would only lower its block's MCS
PRESSURE = 0.5  # `learned-cells` is trained with it, and keeps it
_LEAST_SCHEDULED = 0.1  # of a station's mean power; the best on validation seeds


def without_weak_subbands(powers_w: Array, model: Model) -> Array:
    """For an agent whose powers never reach 0: every subband with any power counts in its user's block."""
    return np.where(model().schedule(powers_w).sinrs > _LEAST_SINR, powers_w, 0.0)


class CellAgent(Agent[Any, CellFeedback]):
    """It chooses the stations' powers, and leaves the rest to the proportionally fair scheduler.

    It plays full power until it has seen any link.
    Under control="schedule" a station sends where it would spend over a tenth of its mean power.

    Args:
        seat: the `Cells`, or for an agent that `is_local` one `StationSeat`.
        margin_db: it plans as if each user's own link were so much weaker.
    """

    is_central = plays_stations = True
    is_local = False  # a station can play it from its own observation
    relies_on = (
        *StationSeat.SPACE_FIELDS,
        "stations",
        "service",
        "subcarrier_spacing_hz",
        "network_rx_antennas",
    )

    def __init__(self, seat: Seat | Team, margin_db: Numbers = 0.0, seed: int = 0) -> None:
        if not isinstance(seat, Cells | StationSeat):
            raise InputError("schedules users, so it needs MXLPowerControlCells-v0, or --task cells")
        if isinstance(seat, StationSeat) and not (self.is_local and seat.user_count):
            raise InputError("plays all stations together, or none that has no users; leave seat out")
        self.cells, self.margin_db = seat if isinstance(seat, Cells) else Cells([seat]), margin_db
        self.is_central = self.cells is seat
        super().__init__(seat, seed)
        self.stations, self.service, first = self.cells.stations, self.cells.service, self.cells.seats[0]
        self.subbands, self.even_w = first.subcarriers, self.stations.power_w / first.subcarriers
        self.has_beams = self.service.control == "covariances" and first.tx_antennas > 1

    def full_power_w(self, feedback: CellFeedback) -> Array:
        """(E, S, K)."""
        return np.full((len(feedback.frames), self.stations.count, self.subbands), self.even_w)

    def powers_w(self, feedback: CellFeedback, memory: Memory, model: Model) -> Array:
        """(E, S, K), within each station's budget."""
        raise NotImplementedError

    def users(self, feedback: CellFeedback, powers_w: Array, model: Model) -> Array:
        """Who gets those powers, (E, S, K)."""
        return model().schedule(powers_w).users

    def weights(self, feedback: CellFeedback) -> Array:
        """What a bit of each user is worth to it, (E, U): by default, as to the stations' scheduler."""
        return feedback.weights

    def scaled_weights(self, feedback: CellFeedback) -> Array:
        """Its `weights`, with a mean of 1 among the users that have bits."""
        weights = self.weights(feedback)
        sums, counts = weights.sum(axis=1, keepdims=True), np.count_nonzero(weights, axis=1, keepdims=True)
        return weights / np.where(counts, sums / np.maximum(counts, 1), 1.0)

    def planned(self, feedback: CellFeedback) -> tuple[Array, Array]:
        """The gains and the weights of its `CellModel`."""
        gains, weights = feedback.gains(self.margin_db), self.scaled_weights(feedback)
        if self.is_central and not weights.all():  # a station with nothing to send is silent
            gains *= (self.stations.totals(weights) > 0)[:, None, :, None]
        return gains, weights

    def _model(self, feedback: CellFeedback) -> CellModel:
        return CellModel(*self.planned(feedback), self.stations, self.service.sinr_cap)

    def shared_beams(self, feedback: CellFeedback, memory: Memory) -> Array | None:
        """Covariances (E, U, K, M, M) in place of `powers_w`, where it `has_beams` and has a use for them."""
        return None

    def covariances(self, feedback: CellFeedback, memory: Memory) -> Array:
        """The choice that `Cells.encode` takes."""
        model, knows = cache(partial(self._model, feedback)), np.any(feedback.has_links, axis=1)
        choice = self.shared_beams(feedback, memory) if self.has_beams else None
        if choice is None:
            choice = self._choice(feedback, self.powers_w(feedback, memory, model), model)
        if knows.all():
            return choice
        memory |= {name: where(knows, memory[name], first) for name, first in self.start(feedback).items()}
        return where(knows, choice, self._choice(feedback, self.full_power_w(feedback), model))

    def _choice(self, feedback: CellFeedback, powers_w: Array, model: Model) -> Array:
        played = len(self.cells.seats)
        if self.service.control == "power":
            return powers_w[:, :played]
        if self.service.control == "schedule":
            sends = powers_w > _LEAST_SCHEDULED * powers_w.mean(axis=-1, keepdims=True)
            return np.where(sends, self.users(feedback, sends * self.even_w, model), -1)[:, :played]
        own = list(self.stations.of)
        is_served = self.users(feedback, powers_w, model)[:, own] == np.arange(len(own))[:, None]
        beams = feedback.modes[1]
        return (is_served * powers_w[:, own])[..., None, None] * beams[..., None] * beams.conj()[..., None, :]

    def act(self, feedback: CellFeedback, memory: Memory) -> Array:
        return self.cells.encode(self.covariances(feedback, memory), check=not self.is_built_in)

    def beam_links(self, feedback: CellFeedback) -> Array:
        """For the matrix solvers: the links over a noise that holds what the forecast misses."""
        noises = 1 + self.even_w * feedback.variances.sum(axis=-1) * 10 ** (
            np.reshape(self.margin_db, (-1, 1)) / 10
        )
        return feedback.links / np.sqrt(noises)[..., None, None, None, None]

    def without_weak_layers(self, links: Array, covariances: Array) -> Array:
        """The matrix solvers leave a little power everywhere, and every layer counts in a block."""
        own = list(self.stations.of)
        powers_w, beams = spectrum(covariances)
        signals = (np.abs(links[:, np.arange(len(own)), own] @ beams) ** 2).sum(axis=-2) * powers_w
        sent = np.einsum("us,eukij->eskij", np.eye(self.stations.count)[own], covariances)
        heard = ((links @ sent[:, None]) * links.conj()).real.sum(axis=(2, 4, 5))
        noises = 1 + (heard - signals.sum(axis=-1)).clip(0.0) / links.shape[-2]
        return from_spectrum(np.where(signals > _LEAST_SINR * noises[..., None], powers_w, 0.0), beams)


class ProportionalFair(CellAgent):
    """Full power, spread evenly."""

    is_local = True

    def powers_w(self, feedback: CellFeedback, memory: Memory, model: Model) -> Array:
        return self.full_power_w(feedback)


class RoundRobin(ProportionalFair):
    """Those of a station's users that have bits take turns on each subband, at full power."""

    def __init__(self, seat: Seat | Team, seed: int = 0) -> None:
        super().__init__(seat, seed=seed)
        if self.service.control == "power":
            raise InputError("picks the users itself, so it needs control='schedule' or 'covariances'")

    def users(self, feedback: CellFeedback, powers_w: Array, model: Model) -> Array:
        is_own = np.equal.outer(np.arange(self.stations.count), self.stations.of)
        takes_turns = is_own & (feedback.backlog_bits > 0)[:, None]  # (E, S, U)
        counts = takes_turns.sum(axis=-1, keepdims=True)
        turns = (feedback.frames[:, None, None] + np.arange(self.subbands)) % np.maximum(counts, 1)
        in_order = np.argsort(~takes_turns, axis=-1, kind="stable")
        return np.where(counts > 0, np.take_along_axis(in_order, turns, axis=-1), -1)


class SoftReuse(CellAgent):
    """Each station has one of so many `colours`, and spends `low` times as much on the others' subbands.

    Subbands take the colours in turn. When every user has reported, the stations pick theirs one after
    another, each the colour in which it is least coupled to those before it. The pattern then stays.
    """

    def __init__(self, seat: Seat | Team, colours: Numbers = 3, low: Numbers = 0.1, seed: int = 0) -> None:
        super().__init__(seat, seed=seed)
        if np.any(np.mod(colours, 1)):
            raise InputError(f"colours = {colours}: must be a whole number")
        self.colours = np.minimum(np.reshape(colours, (-1, 1)), self.subbands).astype(int)
        self.low = np.reshape(low, (-1, 1, 1))

    def start(self, feedback: CellFeedback) -> Memory:
        return {"powers_w": self.full_power_w(feedback), "is_set": np.zeros(len(feedback.frames), bool)}

    def _pattern_w(self, feedback: CellFeedback) -> Array:
        gains, own = feedback.gains().mean(axis=-1, dtype=float), list(self.stations.of)
        ratios = gains / (gains[:, np.arange(len(own)), own, None] + gains + 1e-300)
        couplings = self.stations.totals(ratios.swapaxes(1, 2))  # (E, S, S)
        couplings += couplings.swapaxes(1, 2)
        palette = np.arange(self.colours.max())
        chosen = np.zeros((*couplings.shape[:2], len(palette)), bool)
        for station in range(self.stations.count):
            costs = (couplings[:, station, :, None] * chosen).sum(axis=1)
            chosen[:, station] = (
                np.where(palette < self.colours, costs, np.inf).argmin(axis=1)[:, None] == palette
            )
        is_own = chosen.argmax(axis=-1)[..., None] == (np.arange(self.subbands) % self.colours)[:, None]
        shares = np.where(is_own, 1.0, self.low)
        if self.service.control == "schedule":  # which knows only an even power and none
            return (shares >= 0.5) * self.even_w
        return self.stations.power_w * shares / shares.sum(axis=-1, keepdims=True)

    def powers_w(self, feedback: CellFeedback, memory: Memory, model: Model) -> Array:
        if not memory["is_set"].all():
            is_due = np.all(feedback.has_links | (feedback.users < 0), axis=1) & ~memory["is_set"]
            memory["powers_w"] = where(is_due, self._pattern_w(feedback), memory["powers_w"])
            memory["is_set"] = memory["is_set"] | is_due
        return memory["powers_w"]


class QueueAware(CellAgent):
    """With traffic, a user's weight is (1 + its backlog in files)^`pressure`, or 0 without a backlog.

    At 0 it seeks the highest sum rate, and at 1 it is a max-weight rule. Under control="power" the stations
    pick their users by their own weights, so at each station those are scaled to have the same largest one.
    """

    pressure: Numbers = PRESSURE

    def weights(self, feedback: CellFeedback) -> Array:
        if not self.service.file_bits:
            return feedback.weights
        files = feedback.backlog_bits / self.service.file_bits
        urgencies = np.where(files > 0, (1 + files) ** np.reshape(self.pressure, (-1, 1)), 0.0)
        if self.service.control != "power":
            return urgencies
        is_mate = np.equal.outer(self.stations.of, self.stations.of)
        most_urgent, heaviest = (
            (own[:, None] * is_mate).max(axis=-1) for own in (urgencies, feedback.weights)
        )
        return feedback.weights * most_urgent / np.where(heaviest > 0, heaviest, 1.0)


class CellMXL(QueueAware):
    """So many `iterations` of MXL a frame, on the weighted rates' gradient with its prices.

    It is `mxl_ascent`, with the users picked anew each time. Between frames Y loses the share `discount`.
    """

    def __init__(
        self,
        seat: Seat | Team,
        eta: Numbers = 3.0,
        discount: Numbers = 0.3,
        quiet: Numbers = 2.0,
        margin_db: Numbers = 0.0,
        iterations: int = 20,
        pressure: Numbers = PRESSURE,
        seed: int = 0,
    ) -> None:
        super().__init__(seat, margin_db, seed)
        self.pressure = pressure
        self.eta, self.discount, self.quiet = (np.reshape(one, (-1, 1, 1)) for one in (eta, discount, quiet))
        self.iterations = whole_count("iterations", iterations)

    def start(self, feedback: CellFeedback) -> Memory:
        m = self.cells.seats[0].tx_antennas
        blocks = np.zeros((len(feedback.frames), len(self.stations.of), self.subbands, m, m), complex)
        return {"sum": blocks if self.has_beams else 0 * self.full_power_w(feedback)}

    def _played_w(self, sums: Array) -> Array:
        scores = self.eta * sums - self.quiet
        top = scores.max(axis=-1, keepdims=True).clip(0.0)
        masses = np.exp(scores - top)
        return self.stations.power_w * masses / (np.exp(-top) + masses.sum(axis=-1, keepdims=True))

    def powers_w(self, feedback: CellFeedback, memory: Memory, model: Model) -> Array:
        sums = (1 - self.discount) * memory["sum"]
        for _ in range(self.iterations):
            *_, benefits, prices = model().schedule(self._played_w(sums))
            norms = sum(
                np.sqrt(np.einsum("esk,esk->es", one, one) / self.subbands) for one in (benefits, prices)
            )
            sums = sums + (benefits - prices) / (np.asarray(norms)[..., None] + 1e-200)
        memory["sum"] = sums
        return without_weak_subbands(self._played_w(sums), model)

    def shared_beams(self, feedback: CellFeedback, memory: Memory) -> Array:
        links, sums = self.beam_links(feedback), (1 - self.discount[..., None, None]) * memory["sum"]
        etas, quiets = (np.broadcast_to(one.ravel(), len(links)) for one in (self.eta, self.quiet))
        ascent = partial(mxl_ascent, iterations=self.iterations, stations=self.stations)
        found = [
            ascent(
                links[[row]],
                self.stations.power_w,
                weights,
                eta=etas[row],
                quiet=quiets[row],
                sums=sums[[row]],
            )
            for row, weights in enumerate(self.scaled_weights(feedback))
        ]
        covariances, memory["sum"] = map(np.concatenate, zip(*found, strict=True))
        return self.without_weak_layers(links, covariances)


class CellPricing(QueueAware):
    """The best on/off pattern from so many `starts`, and then `iterations` of priced water-filling.

    It fills from the last frame's powers too, and plays the better end. Where it may choose the beams, it
    makes its iterations with `dual_link` instead.
    """

    def __init__(
        self,
        seat: Seat | Team,
        margin_db: Numbers = 0.0,
        starts: int = 5,
        iterations: int = 10,
        pressure: Numbers = PRESSURE,
        seed: int = 0,
    ) -> None:
        super().__init__(seat, margin_db, seed)
        self.pressure = pressure
        self.starts, self.iterations = whole_count("starts", starts), whole_count("iterations", iterations)

    def start(self, feedback: CellFeedback) -> Memory:
        return {"powers_w": self.full_power_w(feedback)}

    def powers_w(self, feedback: CellFeedback, memory: Memory, model: Model) -> Array:
        switched_w = model().best_switching(self.starts)
        if self.service.control == "schedule":
            return switched_w
        memory["powers_w"] = model().priced_filling([switched_w, memory["powers_w"]], self.iterations)
        return memory["powers_w"]

    def shared_beams(self, feedback: CellFeedback, memory: Memory) -> Array:
        links = self.beam_links(feedback)
        solve = partial(dual_link, iterations=self.iterations, stations=self.stations)
        found = [
            solve(links[[row]], self.stations.power_w, weights)
            for row, weights in enumerate(self.scaled_weights(feedback))
        ]
        return self.without_weak_layers(links, np.concatenate(found))
