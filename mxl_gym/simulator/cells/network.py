"""The simulator's back end for the cells task. Its seats are the stations."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled.jit import CheckedOnce, kernel
from mxl_gym.radio.drop import Drop
from mxl_gym.radio.fading import advance
from mxl_gym.simulator.cells import choosing
from mxl_gym.simulator.cells.blocks import adapt_links, deliver, hear_outcome
from mxl_gym.simulator.cells.reports import (
    TAPS,
    Reports,
    as_numbers,
    ring_frames,
    take_in,
    write_forecast,
    write_report,
)
from mxl_gym.simulator.cells.state import INFO_KEYS, NO_BLOCK, CellState, CellWork, LinkRules, link_numbers
from mxl_gym.simulator.exchange import keep_links
from mxl_gym.simulator.frame import load_channels, receive
from mxl_gym.simulator.network import Network
from mxl_gym.simulator.stages import Stage
from mxl_gym.simulator.state import Disturbances, Inputs, Rules, Share, State
from mxl_gym.support.arrays import Array
from mxl_gym.support.limits import require_memory
from mxl_gym.worlds.channels import Channels


class _Reporting(NamedTuple):
    """What one thread needs for the reports."""

    keys: Array  # (E,) which the random numbers follow from
    true_links: Array  # `Work.links` as numbers
    parts: Array  # scratch for the numbers of one link
    is_sent: bool  # False where the stations see the current links


@kernel
def _transmit(
    rules: Rules,
    state: State,
    inputs: Inputs,
    link: LinkRules,
    cells: CellState,
    reports: Reports,
    kept: Array,
    playing: Array,
    share: Share,
    work: CellWork,
    reporting: _Reporting,
) -> None:
    """On the true channels: rates, blocks, and the reports that set out. `kept` is `Exchange.links`."""
    for env in range(share.first, share.stop):
        if not playing[env]:
            continue
        frame, key = state.frames[env], reporting.keys[env]
        load_channels(inputs, env, share.work, share.work.links)
        receive(rules, state, env, share.work)
        deliver(state, link, cells, env, key, share.work, work)
        for u in range(len(rules.users) if reporting.is_sent else 0):
            error = rules.users[u].estimation_error
            write_report(reports, env, u, frame, reporting.true_links[u], error, key, reporting.parts)
        if kept.shape[1]:
            keep_links(share.work.links, state.noise[env], kept[env, 0])
        state.frames[env] += 1
        if not len(inputs.links):
            advance(inputs.fading, env)


@kernel
def _hear(
    rules: Rules,
    state: State,
    link: LinkRules,
    cells: CellState,
    reports: Reports,
    taps: int,
    seen: Array,
    playing: Array,
    share: Share,
    root: Array,
    total: Array,
) -> None:
    """The outcomes and the reports that are due. `seen` is `cells.seen` as numbers, from so many `taps`."""
    for env in range(share.first, share.stop):
        for u in range(len(rules.users)):
            ahead = 1 + rules.users[u].delay_frames
            frame = state.frames[env] - ahead
            if not playing[env] or frame < 0:
                continue
            hear_outcome(link, cells, env, u, frame)
            if taps > 1:
                take_in(reports, env, u, frame, ahead, rules.users[u].estimation_error, root)
            if taps:
                write_forecast(reports, env, u, frame, taps, total, seen[env, u], cells.variances[env, u])


@kernel
def _see_current_links(inputs: Inputs, cells: CellState, chosen: Array, share: Share) -> None:
    for env in range(share.first, share.stop):
        if chosen[env]:
            load_channels(inputs, env, share.work, cells.seen[env])


def cell_bytes(channels: Channels) -> int:
    """What one network of the cells task takes beyond its channels; 0 in any other task."""
    if (service := channels.connections[0].service) is None:
        return 0
    users, stations = channels.link_shape[:2]
    ring = ring_frames(channels, service.csi == "forecast")
    return users * (stations * link_numbers(channels) * (4 * ring + 32) + 8 * TAPS * (ring + TAPS + 4))


class CellNetwork(Network):
    """Its `actions` are (E, S, the largest action of a station)."""

    def _choose_back_end(self, slots: int) -> None:
        channels, service = self.channels, self.channels.connections[0].service
        assert service
        what = f"keeping the reports of {self.envs} networks"
        require_memory(self.envs * cell_bytes(channels), what, "use fewer, or make them smaller")
        self.is_scalar = False
        self.sees_current_links = service.csi == "current"
        self._control = service.control
        self._taps = {"forecast": TAPS, "last": 1, "current": 0}[service.csi]
        self.link = LinkRules.of(channels, service)
        self.cells = CellState.allocate(self.envs, slots, channels)
        self._reports = Reports.allocate(self.envs, channels, self._taps > 1)
        self._work = {share.first: CellWork.allocate(channels) for share in self._shares}
        self._no_links = np.zeros((self.envs, 0, *channels.link_shape), complex)

        counts, most = np.bincount(self.link.station_of), self.link.places.max() + 1
        self._even_shares_w = self.link.power_w / counts[self.link.station_of]
        self.rules.users["seat"] = most * self.link.station_of + self.link.places
        size = (
            most * self.actions.shape[-1] if service.control == "covariances" else channels.shape.subcarriers
        )
        self.actions = np.zeros((self.envs, channels.link_shape[1], size))
        choosers = {"power": choosing.from_powers, "schedule": choosing.from_schedule}
        self._chooser = CheckedOnce(choosers.get(service.control, choosing.from_covariances))
        self._adapt_links, self._transmit = CheckedOnce(adapt_links), CheckedOnce(_transmit)
        self._hear, self._see_current_links = CheckedOnce(_hear), CheckedOnce(_see_current_links)

    def _allocate_disturbances(self) -> Disturbances:
        """None: its random numbers are found from their place in the episode."""
        return Disturbances.allocate(self.envs, self.channels.shape, False, False, False)

    def frame_stages(self) -> list[Stage]:
        stages = [Stage(self._load_links)] if len(self.channels.links) and not self.sees_current_links else []
        kernels = (self._choose, self._adapt, self._play_blocks, self._hear_reports)
        return stages + list(map(partial(Stage, is_split=True), kernels)) + self.preview_stages()

    def _choose(self, playing: Array, share: Share) -> None:
        if self._control == "covariances":
            _, count, _, m = self.channels.shape
            self._chooser(
                self.rules, self.state, self.actions.reshape(self.envs, -1, 1 + count * m * m), playing, share
            )
        else:
            work = self._work[share.first]
            self._chooser(self.rules, self.state, self.link, self.cells, self.actions, playing, share, work)

    def _adapt(self, playing: Array, share: Share) -> None:
        self._adapt_links(
            self.rules, self.state, self.link, self.cells, playing, share, self._work[share.first]
        )

    def _play_blocks(self, playing: Array, share: Share) -> None:
        parts = np.empty(self._reports.is_real.shape[1])
        reporting = _Reporting(self.episode_keys, as_numbers(share.work.links), parts, self._taps > 0)
        kept, work = self.exchange.links if self.exchange else self._no_links, self._work[share.first]
        self._transmit(
            self.rules,
            self.state,
            self._inputs(),
            self.link,
            self.cells,
            self._reports,
            kept,
            playing,
            share,
            work,
            reporting,
        )

    def _hear_reports(self, playing: Array, share: Share) -> None:
        scratch = np.empty((TAPS, TAPS)), np.empty(self._reports.history.shape[-1], np.float32)
        seen = as_numbers(self.cells.seen)
        self._hear(
            self.rules,
            self.state,
            self.link,
            self.cells,
            self._reports,
            self._taps,
            seen,
            playing,
            share,
            *scratch,
        )

    def _preview_links(self, playing: Array, share: Share) -> None:
        self._see_current_links(self._inputs(), self.cells, playing, share)

    def info(self, env: int | slice) -> dict[str, Array]:
        """The task's own keys of the last frame, with the users' axis after that of a slice of networks."""
        users = self.cells.users[env]
        return {name: users[name].copy() for name in INFO_KEYS}

    def start(self, env: int, rng: np.random.Generator, drop: Drop | None = None) -> None:
        """Until its first report, a link is taken to be as strong as the noise at an even power."""
        super().start(env, rng, drop)
        cells, reports = self.cells, self._reports
        self.state.status["nominal_power_w"][env] = self._even_shares_w
        for values in (
            cells.users,
            cells.layers,
            cells.seen,
            reports.mean_squares,
            reports.sums,
            reports.samples,
            reports.errors,
        ):
            values[env] = 0
        cells.users["mcs"][env], reports.filters[env] = NO_BLOCK, np.eye(1, TAPS)
        cells.variances[env] = 0.0 if self.sees_current_links else cells.layers.shape[2] / self.link.power_w
