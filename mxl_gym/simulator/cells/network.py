"""The simulator's back end for the cells task. Its seats are the stations."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mxl_gym.compiled.jit import CheckedOnce, kernel
from mxl_gym.control.interference import follow_handovers
from mxl_gym.control.scheduling import NOBODY
from mxl_gym.radio.drop import Drop
from mxl_gym.radio.fading import advance
from mxl_gym.simulator.buffers import BLOCK_FRAMES, DrawnPackets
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
from mxl_gym.simulator.cells.state import (
    FILE_KEYS,
    INFO_KEYS,
    NO_BLOCK,
    CellState,
    CellWork,
    LinkRules,
    even_shares_w,
    link_numbers,
)
from mxl_gym.simulator.cells.users import seat_users, serve_files
from mxl_gym.simulator.exchange import keep_links
from mxl_gym.simulator.frame import load_channels, receive
from mxl_gym.simulator.network import Network
from mxl_gym.simulator.stages import Stage
from mxl_gym.simulator.state import Disturbances, Inputs, Rules, Share, State, conditions_in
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
        follow_handovers(share.work.sharing, state.status[env])
        receive(rules, state, env, share.work)
        deliver(state, link, cells, env, key, share.work, work)
        for u in range(len(rules.users) if reporting.is_sent else 0):
            error = conditions_in(rules, env, u).estimation_error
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
            ahead = 1 + conditions_in(rules, env, u).delay_frames
            frame = state.frames[env] - ahead
            if not playing[env] or frame < 0:
                continue
            hear_outcome(link, cells, env, u, frame)
            if taps > 1:
                take_in(reports, env, u, frame, ahead, conditions_in(rules, env, u).estimation_error, root)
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
    each_user = 8 * TAPS * (ring + TAPS + 4) + 8 * BLOCK_FRAMES * bool(service.file_bits)
    observed = max(users, stations * (service.places or 0))
    return stations * link_numbers(channels) * (users * (4 * ring + 16) + 16 * observed) + users * each_user


class CellNetwork(Network):
    """Its `actions` are (E, S, the largest action of a station)."""

    def _choose_back_end(self, slots: int) -> None:
        channels, service = self.channels, self.channels.connections[0].service
        assert service
        assert channels.stations
        what = f"keeping the reports of {self.envs} networks"
        require_memory(self.envs * cell_bytes(channels), what, "use fewer, or make them smaller")
        self.is_scalar = False
        self.sees_current_links = service.csi == "current"
        self._control = service.control
        self._taps = {"forecast": TAPS, "last": 1, "current": 0}[service.csi]
        self.link = LinkRules.of(channels, service)
        places = service.places or channels.most_served
        self.cells = CellState.allocate(self.envs, slots, channels, places)
        self._reports = Reports.allocate(self.envs, channels, self._taps > 1, service.frame_duration_s)
        self._work = {share.first: CellWork.allocate(channels) for share in self._shares}
        self._no_links = np.zeros((self.envs, 0, *channels.link_shape), complex)
        self._stations, self._file_bits = channels.stations, float(service.file_bits or 0)
        self._even_shares_w = even_shares_w(self._stations)
        new_files = self.needs.new_files
        self._files = DrawnPackets(self.envs, (len(self.seated),), new_files) if new_files else None

        self._by_user = self.actions  # the rows of control="covariances", from the places that they hold
        size = (
            places * self.actions.shape[-1]
            if service.control == "covariances"
            else channels.shape.subcarriers
        )
        self.actions = np.zeros((self.envs, channels.link_shape[1], size))
        choosers = {"power": choosing.from_powers, "schedule": choosing.from_schedule}
        self._chooser = CheckedOnce(choosers.get(service.control, choosing.from_covariances))
        self._adapt_links, self._transmit = CheckedOnce(adapt_links), CheckedOnce(_transmit)
        self._hear, self._see_current_links = CheckedOnce(_hear), CheckedOnce(_see_current_links)
        self._serve_files, self._seat_users = CheckedOnce(serve_files), CheckedOnce(seat_users)

    def _allocate_disturbances(self) -> Disturbances:
        """None: its random numbers are found from their place in the episode."""
        return Disturbances.allocate(self.envs, self.channels.shape, [])

    def _playing_stages(self) -> list[Stage]:
        kernels = (self._choose, self._adapt, self._play_blocks, self._hear_reports)
        of_files = [Stage(self._draw_files), Stage(self._serve, is_split=True)] * bool(self._files)
        return [*map(partial(Stage, is_split=True), kernels), *of_files]

    def _moving_stages(self) -> list[Stage]:
        return super()._moving_stages() + [Stage(self._seat, is_split=True)] * self.channels.hands_over

    @property
    def next_stations(self) -> Array:
        return self.cells.stations

    def _choose(self, playing: Array, share: Share) -> None:
        if self._control == "covariances":
            cells, envs = self.cells, np.arange(share.first, share.stop)
            by_place = self.actions.reshape(*cells.holders.shape, -1)
            self._by_user[envs] = by_place[envs[:, None], cells.stations[envs], cells.places[envs]]
            self._chooser(self.rules, self.state, cells, self._by_user, playing, share)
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

    def _draw_files(self, playing: Array, _: Share) -> None:
        assert self._files
        self._files.draw(self.state.frames, playing)

    def _serve(self, playing: Array, share: Share) -> None:
        assert self._files
        self._serve_files(self.state, self.cells, self._files.packets, self._file_bits, playing, share)

    def _seat(self, playing: Array, share: Share) -> None:
        self._seat_users(self.cells, self.channels.next_stations, playing, share)

    def _preview_links(self, playing: Array, share: Share) -> None:
        self._see_current_links(self._inputs(), self.cells, playing, share)

    def info(self, env: int | slice) -> dict[str, Array]:
        """The task's own keys of the last frame, with the users' axis after that of a slice of networks."""
        users = self.cells.users[env]
        info = {name: users[name].copy() for name in INFO_KEYS}
        if self._files:
            info |= {key: self.cells.buffers[name][env].copy() for key, name in FILE_KEYS.items()}
        return info | {"place": users["place"].copy()} if self.channels.hands_over else info

    def _seat_first_users(self, env: int) -> None:
        cells, stations = self.cells, self._stations
        if stations.hands_over:  # a window of a trace may begin after some
            stations = stations.serving(self.channels.next_stations[env])
        cells.stations[env], cells.places[env], cells.holders[env] = stations.of, stations.places, NOBODY
        cells.holders[env, cells.stations[env], cells.places[env]] = range(len(stations.of))
        cells.users["place"][env] = stations.places
        self.state.status["nominal_power_w"][env] = self._even_shares_w[cells.stations[env]]

    def start(self, env: int, rng: np.random.Generator, drop: Drop | None = None) -> None:
        """Until its first report, a link is taken to be as strong as the noise at an even power."""
        super().start(env, rng, drop)
        cells, reports = self.cells, self._reports
        for values in (
            cells.users,
            cells.buffers,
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
        cells.users["sendable_bits"][env] = 0.0 if self._files else np.inf
        self._seat_first_users(env)
        if self._files:
            self._files.start(env, int(self.episode_keys[env]), self.drawn_settings[env])
