"""The drops of a scenario, and the nominal powers that meet its targets on them."""

from collections.abc import Sequence

import numpy as np

from mxl_gym.compiled.arguments import OwnsArrays
from mxl_gym.control.rate import sinr_cap_of
from mxl_gym.control.stations import by_connection, ends_of, full_powers_w
from mxl_gym.radio.cells import image_shifts_m, mast_positions_m
from mxl_gym.radio.drop import Drop
from mxl_gym.radio.drops import DropRules, draw_drop, with_nominal_powers
from mxl_gym.radio.fading import random_words
from mxl_gym.radio.nominal import (
    Limits,
    even_share_w,
    mean_rates_nats,
    nominal_sinr,
    raise_shares,
    tabled_sinr,
    water_level_w,
)
from mxl_gym.radio.path_loss import MODELS
from mxl_gym.radio.placement import placed_drop, shared_drop
from mxl_gym.scenario import TABLE_MODES, TABLE_TARGET_NATS, Scenario
from mxl_gym.support.arrays import Array
from mxl_gym.worlds.channels import jammer_to_noise
from mxl_gym.worlds.connection import Connection
from mxl_gym.worlds.propagation import layout_of, propagation_of

_UNADMITTED_HEADROOM_DB = (0.0, 300.0)


def targets_nats_of(scenario: Scenario) -> list[float]:
    """Each connection's. The default ones grow with its eigenmodes."""
    users = scenario.connections
    targets_nats = scenario.each("target_nats", users, TABLE_TARGET_NATS)
    if scenario.target_nats is not None:
        return targets_nats
    streams = map(min, scenario.each("rx_antennas", users), scenario.each("tx_antennas", users))
    shares = [scenario.subcarriers * count / TABLE_MODES for count in streams]
    return [nats * share for nats, share in zip(targets_nats, shares, strict=True)]


class DropSource(OwnsArrays):
    """Draws drops, and calibrates them.

    Attributes:
        admits: whether it turns away those whose powers do not fit `headroom_db`.
        noise: (receiver,) 1, or more under a jammer.
        level_per_watt: (U,) the water level at a nominal power of 1 W.
    """

    def __init__(self, connections: Sequence[Connection], is_variation: bool, tables_sinrs: bool) -> None:
        """One that `is_variation` gets another's drops. It `tables_sinrs` if each episode has new targets."""
        self._connections, self._is_variation = connections, is_variation
        self._stations, self._sinr_of = connections[0].stations, tabled_sinr if tables_sinrs else nominal_sinr
        sizes = [(c.rx_antennas, c.tx_antennas, c.max_power_w) for c in connections]
        self._rx, self._tx, self._max_w = np.array(sizes).T.copy()
        self.full_w = full_powers_w(self._stations, self._max_w)
        self._receivers = ends_of(self._stations, len(connections))[0]

    def follow(
        self, scenario: Scenario, targets_nats: Sequence[float], direct_shares: Sequence[float]
    ) -> None:
        """Take on these settings. `direct_shares` are of each connection's power."""
        self._scenario, self.layout = scenario, layout_of(scenario, self._stations)
        count = scenario.subcarriers
        sinr = np.array(
            [
                self._sinr_of(nats / count, c.rx_antennas, c.tx_antennas, scenario.correlation, share)
                for c, nats, share in zip(self._connections, targets_nats, direct_shares, strict=True)
            ]
        )
        self.level_per_watt = water_level_w(1.0, sinr, count, self._rx, self._tx)
        self._positions_m = None if scenario.positions_m is None else np.array(scenario.positions_m)
        can_admit = self.layout.is_papers_uplink and scenario.positions_m is None and not self._is_variation
        self.admits = scenario.admission and can_admit
        least_db, most_db = scenario.headroom_db if self.admits else _UNADMITTED_HEADROOM_DB
        self.noise = 1.0 + jammer_to_noise(scenario, self._stations, len(self._connections))
        self.rules = DropRules(
            masts_m=mast_positions_m(scenario.cell_count, scenario.cell_radius_m),
            shifts_m=image_shifts_m(scenario.cell_count, scenario.cell_radius_m, scenario.wrap_around),
            cell_radius_m=scenario.cell_radius_m,
            least_distance_m=MODELS[scenario.path_loss].least_distance_m,
            propagation=propagation_of(scenario),
            demands=count * sinr,
            noise=self.noise[self._receivers],
            subcarriers=count,
            least_power_w=self._max_w * 10 ** (-most_db / 10),
            most_power_w=self._max_w * 10 ** (-least_db / 10),
        )
        is_limited = scenario.subcarrier_cap_w is not None or scenario.sinr_cap_db is not None
        has_limits = is_limited and self._aims_at_targets
        self._limits = self._build_limits(targets_nats, direct_shares) if has_limits else None
        self._only_drop: Drop | None = None
        if scenario.layout == "symmetric" and not self.rules.propagation.shadowing_db:
            self._only_drop = self.draw(np.random.default_rng(0))

    @property
    def _aims_at_targets(self) -> bool:
        """Whether the nominal powers meet the targets. The default targets suit only an uplink."""
        return self.layout.kind == "uplink" or self._scenario.target_nats is not None

    def _build_limits(self, targets_nats: Sequence[float], direct_shares: Sequence[float]) -> Limits:
        connections, correlation = self._connections, self._scenario.correlation
        caps_w = np.array(
            [c.subcarrier_caps_w or [c.max_power_w] * c.subcarriers for c in connections], float
        )
        rates_nats = [
            mean_rates_nats(c.rx_antennas, c.tx_antennas, correlation, share, sinr_cap_of(c.sinr_cap_db))
            for c, share in zip(connections, direct_shares, strict=True)
        ]
        return Limits(
            rates_nats=np.array(rates_nats),
            targets_nats=np.array(targets_nats),
            modes=self._scenario.subcarriers * np.minimum(self._rx, self._tx),
            caps_w=caps_w,
            most_shares_w=np.array(list(map(even_share_w, self.full_w, caps_w))),
            noise=self.rules.noise,
        )

    def draw(self, rng: np.random.Generator) -> Drop:
        if self.layout.is_papers_uplink:
            return draw_drop(self.rules, rng, self.admits, self._positions_m)
        seed = random_words(rng, 1)  # so that what follows does not depend on how many it takes
        place = shared_drop if self._stations else placed_drop
        return self._only_drop or self.with_nominal_powers(
            place(self.layout, self.rules, np.random.default_rng(seed), self._positions_m)
        )

    def _gains_by_connection(self, drop: Drop) -> Array:
        return np.ascontiguousarray(by_connection(self._stations, drop.gains[None])[0])

    def with_nominal_powers(self, drop: Drop) -> Drop:
        if not self._aims_at_targets:
            return drop._replace(nominal_power_w=self.full_w / 2)
        square = drop._replace(gains=self._gains_by_connection(drop))
        return with_nominal_powers(self.rules, square, self.full_w)._replace(gains=drop.gains.copy())

    def within_limits(self, drop: Drop, level_w: Array) -> tuple[Drop, Array]:
        """With nominal powers and water levels that allow for any mask and SINR cap."""
        scenario, limits, count = self._scenario, self._limits, self._scenario.subcarriers
        if limits is None or (
            scenario.sinr_cap_db is None and (drop.nominal_power_w[:, None] / count <= limits.caps_w).all()
        ):
            return drop, level_w
        shares_w = np.minimum(drop.nominal_power_w / count, limits.most_shares_w)
        raise_shares(limits, self._gains_by_connection(drop), shares_w, sinrs := np.empty(len(shares_w)))
        nominal_w = np.minimum(np.minimum(shares_w[:, None], limits.caps_w).sum(axis=1), self.full_w)
        can_send = nominal_w > 0  # one that its mask silences still needs a scale
        if scenario.calibration == "nominal":  # an equilibrium has allowed for the mask
            raised_w = water_level_w(count * shares_w, np.maximum(sinrs, 1e-300), count, self._rx, self._tx)
            level_w = np.where(can_send, raised_w, level_w)
        return drop._replace(nominal_power_w=np.where(can_send, nominal_w, drop.nominal_power_w)), level_w
