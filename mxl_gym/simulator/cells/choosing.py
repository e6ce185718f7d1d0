"""From each kind of action to the users' covariances."""

import math

from mxl_gym.compiled import packs
from mxl_gym.compiled.jit import helper, kernel
from mxl_gym.compiled.linalg import clear, diagonalise, gram, squared_norm
from mxl_gym.compiled.packs import LANES, load, read, repeated, store, write
from mxl_gym.control.interference import follow_handovers, keep_budgets
from mxl_gym.control.projection import scaled_power_w
from mxl_gym.control.scheduling import NOBODY, Gains, noise_at, pick_users, weighted_rate
from mxl_gym.simulator.cells.state import CellState, CellWork, LinkRules
from mxl_gym.simulator.frame import project_actions
from mxl_gym.simulator.state import Rules, Share, State
from mxl_gym.support.arrays import Array


@helper
def _find_modes(link: Array, work: CellWork) -> None:
    """The eigenvalues of H^H H go on the diagonals of `work.modes`."""
    _, n, m = link.shape
    for group in range(len(link)):
        gram(link[group], work.modes[group], n, m)
    diagonalise(work.modes, work.vectors, m)


@helper
def _expect_gains(rules: Rules, link: LinkRules, cells: CellState, env: int, work: CellWork) -> None:
    """A station beams to its own user's strongest mode. The others' beams are not known yet."""
    users, stations, groups, n, m = cells.seen.shape[1:]
    for u in range(users):
        user, own, seen = cells.users[env, u], cells.stations[env, u], cells.seen[env, u]
        work.weights[u] = (user.sendable_bits > 0.0) / (1.0 + user.known_bits)
        if not work.weights[u]:
            continue
        trust, entries = 10.0 ** ((user.offset_db - link.gap_db) / 10.0), rules.users[u].n * m
        if min(n, m) > 1:
            _find_modes(seen[own], work)
        for group in range(groups):
            for station in range(stations):
                gain = squared_norm(seen[station, group]) * (1.0 / entries) + cells.variances[env, u, station]
                store(work.cross[u, station], LANES * group, gain * (0.0 if station == own else 1.0))
            strongest = squared_norm(seen[own, group]) if min(n, m) == 1 else repeated(0.0)
            for i in range(m if min(n, m) > 1 else 0):
                strongest = packs.maximum(strongest, work.modes[group, i, i])
            store(work.direct[u], LANES * group, (strongest + cells.variances[env, u, own]) * trust)


@helper
def _send_beams(cells: CellState, env: int, work: CellWork, covariances: Array) -> None:
    """Each station's `work.powers_w` go to the strongest modes of the users in `work.picks`."""
    m = covariances.shape[2]
    for u in range(len(covariances)):
        clear(covariances[u])
        if not cells.users[env, u].sendable_bits:
            continue
        own, has_modes = cells.stations[env, u], m == 1
        for k in range(cells.layers.shape[2]):
            power_w = work.powers_w[own, k]
            if work.picks.users[own, k] != u or power_w == 0.0:
                continue
            if not has_modes:
                _find_modes(cells.seen[env, u, own], work)
                has_modes = True
            top = 0
            for i in range(1, m):
                top = i if read(work.modes, k, i, i).real > read(work.modes, k, top, top).real else top
            for i in range(m):
                for j in range(m):
                    beam = read(work.vectors, k, i, top) * read(work.vectors, k, j, top).conjugate()
                    write(covariances[u], k, i, j, power_w * (beam if m > 1 else 1.0 + 0.0j))


@helper
def _has_bits(cells: CellState, env: int, station: int) -> bool:
    bits = 0.0
    for u in cells.holders[env, station]:
        bits += cells.users[env, u].sendable_bits if u != NOBODY else 0.0
    return bits > 0.0


@helper
def _pass_on_spare_subbands(
    link: LinkRules, cells: CellState, env: int, gains: Gains, work: CellWork
) -> None:
    """Subband by subband: when a user has enough for its backlog, the best of the others gets the next."""
    for u in range(len(work.unplaced_bits)):
        work.unplaced_bits[u] = cells.users[env, u].sendable_bits
    for station in range(len(work.powers_w)):
        for k in range(cells.layers.shape[2]):
            best, value = int(work.picks.users[station, k]), work.picks.values[station, k]
            if best != NOBODY and work.unplaced_bits[best] <= 0.0:
                best, value, first = NOBODY, -1.0, k - k % LANES
                for u in cells.holders[env, station]:
                    if u != NOBODY and work.unplaced_bits[u] > 0.0:
                        noise = noise_at(gains, u, work.powers_w, first)
                        rates = weighted_rate(gains, u, load(work.powers_w[station], first), noise, first)
                        if packs.lane(rates, k - first) > value:
                            best, value = u, packs.lane(rates, k - first)
                work.picks.users[station, k] = best
            if best != NOBODY:
                work.unplaced_bits[best] -= link.symbols * value / (gains.weights[best] * math.log(2.0))


@kernel
def from_powers(
    rules: Rules,
    state: State,
    link: LinkRules,
    cells: CellState,
    actions: Array,
    playing: Array,
    share: Share,
    work: CellWork,
) -> None:
    """control="power": `actions` (E, S, K) are levels, and the stations schedule proportionally fairly."""
    count, powers_w = actions.shape[2], work.powers_w
    for env in range(share.first, share.stop):
        if not playing[env]:
            continue
        for station in range(len(powers_w)):
            asked_w = 0.0
            for k in range(count):
                level = min(max(actions[env, station, k], -1.0), 1.0)
                powers_w[station, k] = scaled_power_w(level, link.power_w / count, link.power_w)
                asked_w += powers_w[station, k]
            granted = link.power_w / max(asked_w, link.power_w) if _has_bits(cells, env, station) else 0.0
            for k in range(count):
                powers_w[station, k] *= granted
        _expect_gains(rules, link, cells, env, work)
        gains = Gains(work.direct, work.cross, work.weights, cells.stations[env], link.sinr_cap)
        pick_users(gains, powers_w, 0.0, work.picks)
        if cells.users[env, 0].sendable_bits < math.inf:
            _pass_on_spare_subbands(link, cells, env, gains, work)
        _send_beams(cells, env, work, state.covariances[env])


@kernel
def from_schedule(
    rules: Rules,
    state: State,
    link: LinkRules,
    cells: CellState,
    actions: Array,
    playing: Array,
    share: Share,
    work: CellWork,
) -> None:
    """control="schedule": `actions` (E, S, K) count each station's places from 1, and 0 is nobody."""
    _, stations, count = actions.shape
    for env in range(share.first, share.stop):
        if not playing[env]:
            continue
        for station in range(stations):
            for k in range(count):
                place = int(actions[env, station, k]) - 1
                work.picks.users[station, k] = cells.holders[env, station, place] if place >= 0 else NOBODY
                work.powers_w[station, k] = link.power_w / count
        _send_beams(cells, env, work, state.covariances[env])


@kernel
def from_covariances(
    rules: Rules, state: State, cells: CellState, actions: Array, playing: Array, share: Share
) -> None:
    """control="covariances": `actions` has a row for each user, as in the team task."""
    for env in range(share.first, share.stop):
        if not playing[env]:
            continue
        project_actions(rules, state, env, actions, share.work)
        for u in range(len(rules.users)):
            if not cells.users[env, u].sendable_bits:
                clear(state.covariances[env, u])
        follow_handovers(share.work.sharing, state.status[env])
        keep_budgets(share.work.sharing, state.covariances[env])
