"""E networks that step together. A single environment is a batch of one."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from mxl_gym.compiled import packs
from mxl_gym.compiled.arguments import OwnsArrays
from mxl_gym.compiled.jit import CheckedOnce
from mxl_gym.control.mxl import unchecked_warm_prior
from mxl_gym.control.utility import Utility
from mxl_gym.errors import InputError
from mxl_gym.radio.drop import Drop
from mxl_gym.radio.fading import random_words
from mxl_gym.simulator.exchange import Exchange, look_ahead, play_exchanging_frame
from mxl_gym.simulator.frame import REPORT, TRANSMIT, play_frame, start_episode
from mxl_gym.simulator.needs import Needs
from mxl_gym.simulator.own_loss import apply_own_loss
from mxl_gym.simulator.own_state import OwnState
from mxl_gym.simulator.scalar_frame import play_scalar_frame
from mxl_gym.simulator.stages import Stage, Threads, run_stages
from mxl_gym.simulator.state import Disturbances, Inputs, Randomness, Rules, Share, State, Work, conditions_of
from mxl_gym.support.arrays import Array
from mxl_gym.support.limits import MAX_ENVIRONMENTS, require_memory
from mxl_gym.support.validation import whole_number
from mxl_gym.worlds.channels import Channels
from mxl_gym.worlds.draws import drawing

_MOST_THREADS = 1024


class Network(OwnsArrays):
    """The `seated` connections play `actions`; the others run MXL. `frame_stages` says what a frame does."""

    def __init__(
        self, channels: Channels, seated: list[int], needs: Needs, envs: int = 1, threads: int = 1
    ) -> None:
        self.channels = channels = copy.copy(channels)  # `allocate` gives the copy a state of its own
        self.seated, self.needs = seated, needs
        self.envs = whole_number("num_envs", envs, MAX_ENVIRONMENTS)
        self.threads = Threads(min(whole_number("threads", threads, _MOST_THREADS), self.envs))
        users, subcarriers, _, m = channels.shape
        slots = 1 + channels.most_delay_frames  # of the reports' ring
        self._require_memory(slots, len(seated))
        channels.allocate(self.envs)

        self.rules = Rules.build(channels, seated, needs, self.envs)
        self.state = State.allocate(self.envs, slots, channels)
        if needs.weighs_rates:
            self.state.status["rate_slope"] = -self.rules.users["rate_weight"]
        self.task_state = needs.new_state(self.envs) if needs.new_state else None
        self.own_state = needs.own_loss and OwnState(needs.own_loss, seated, self.envs)
        self.random = self._allocate_disturbances()
        self.actions = np.zeros((self.envs, len(seated), 1 + subcarriers * m * m))
        self.episode_keys = np.zeros(self.envs, np.uint64)  # a number that each episode's seed decides
        self.drawn_settings: list[dict[str, Any]] = [{}] * self.envs  # what each episode has drawn
        self._handovers = np.zeros((self.envs, users), np.int64)  # in each episode so far
        edges = np.linspace(0, self.envs, self.threads.count + 1).astype(int).tolist()
        self._shares = [Share(first, stop, Work.allocate(channels)) for first, stop in pairwise(edges)]

        self._sources: dict[int, tuple[np.random.Generator, Randomness]] = {}  # of their disturbances
        self._drawn_until = np.zeros(self.envs, np.int64)
        self._own_utilities = {
            c.index: c.utility for c in channels.connections if isinstance(c.utility, Utility)
        }
        self._dimensions = subcarriers * self.rules.users["m"]
        self._start_episode, self._look_ahead = CheckedOnce(start_episode), CheckedOnce(look_ahead)
        self._play_frame, self._play_scalar_frame = CheckedOnce(play_frame), CheckedOnce(play_scalar_frame)
        self._started, self._own_loss_calls = False, 0
        self.exchange: Exchange | None = None
        self._choose_back_end(slots)
        channels.require_reachable()  # last, as it runs the first kernel

    def frame_stages(self) -> list[Stage]:
        """Those that this network needs, in the order in which a frame runs them."""
        stages = []
        if self.channels.hands_over:
            stages.append(Stage(self._hand_over))
        if len(self.channels.links) and not self.sees_current_links:
            stages.append(Stage(self._load_links))
        return stages + self._playing_stages() + self._moving_stages() + self.preview_stages()

    def _playing_stages(self) -> list[Stage]:
        stages = []
        if self.random.events.shape[1]:
            stages.append(Stage(self._draw_disturbances))
        if self.is_scalar:
            stages.append(Stage(self._play_scalar, is_split=True))
        elif self._own_utilities or self.needs.own_loss:
            stages.append(Stage(partial(self._play, TRANSMIT), is_split=True))
            stages.append(Stage(self._ask_python))
            stages.append(Stage(partial(self._play, REPORT), is_split=True))
        else:
            stages.append(Stage(partial(self._play, TRANSMIT | REPORT), is_split=True))
        if self.is_scalar and self.exchange:
            stages.append(Stage(self._keep_scalar_links))
        if self.task_state:
            stages.append(Stage(self._advance_task))
        if self.own_state and self.own_state.ended.shape[1] > 1:
            stages.append(Stage(self._silence_ended))
        return stages

    def _moving_stages(self) -> list[Stage]:
        return [Stage(self._move, is_split=True)] * self.channels.moves

    def preview_stages(self) -> list[Stage]:
        """Those that get the next frame's links, if the connections see them. An episode opens with them."""
        stages = []
        if self.sees_current_links and len(self.channels.links):
            stages.append(Stage(self._load_links))
        if self.sees_current_links and not self.is_scalar:  # whose kernel reads the loaded links themselves
            stages.append(Stage(self._preview_links, is_split=True))
        return stages

    def run(self, stages: Sequence[Stage], playing: Array) -> None:
        """The `stages`, in the networks marked in `playing`."""
        if self.threads.count == 1:
            run_stages(stages, playing, self._shares[0])
        else:
            self.threads.run(stages, playing, self._shares)
        self._started = True

    @property
    def next_stations(self) -> Array:
        """(E, U): who serves each connection in the frame to come."""
        return self.channels.next_stations

    def _hand_over(self, playing: Array, _: Share) -> None:
        stations = self.state.status["station"]
        is_handed_over = (stations != self.next_stations) & playing[:, None]
        self._handovers += is_handed_over
        np.copyto(stations, self.next_stations, where=is_handed_over)

    def _move(self, playing: Array, share: Share) -> None:
        self.channels.move(playing, self.state.frames, share.first, share.stop)

    def motion_info(self, env: int | slice) -> dict[str, Array]:
        """What movement adds to an info, with the connections' axis after that of a slice of networks."""
        positions_m = self.channels.positions_m(env)
        info = {} if positions_m is None else {"positions_m": positions_m}
        return info | {"handovers": self._handovers[env].copy()} if self.channels.hands_over else info

    def _load_links(self, playing: Array, _: Share) -> None:
        """After an episode's end a trace may have no more, so the last frame is loaded again."""
        self.channels.load_all(playing, np.minimum(self.state.frames, self.channels.episode_frames - 1))

    def _draw_disturbances(self, playing: Array, _: Share) -> None:
        """For the networks that have used up their block of frames."""
        for env in np.flatnonzero(playing & (self.state.frames == self._drawn_until)).tolist():
            self.random.refill(env, *self._sources[env])
            self._drawn_until[env] += self.random.events.shape[1]

    def _play(self, halves: int, playing: Array, share: Share) -> None:
        exchange = () if self.exchange is None else (self.exchange,)
        self._play_frame(self.rules, self.state, self._inputs(), playing, share, halves, *exchange)

    def _play_scalar(self, playing: Array, share: Share) -> None:
        links = self.channels.links[..., 0, 0, 0]  # (E, receiver, transmitter)
        self._play_scalar_frame(self.rules, self.state, self.actions, links, playing, share)

    def _ask_python(self, playing: Array, _: Share) -> None:
        """For a user's utilities, and then for the task's loss, which may build on them."""
        for index, utility in self._own_utilities.items():
            status = self.state.status[:, index]
            status["utility_w"][playing], status["slope"][playing] = utility(status["rate_nats"][playing])
        if (own := self.needs.own_loss) and (held := self.own_state):
            self._own_loss_calls += 1
            apply_own_loss(own, self.channels, self.state, held, self.seated, playing, self._own_loss_calls)

    def _keep_scalar_links(self, playing: Array, _: Share) -> None:
        assert self.exchange
        self.exchange.links[playing, 0] = self.channels.links[playing]

    def _advance_task(self, playing: Array, _: Share) -> None:
        status, task = self.state.status, self.task_state
        assert task
        status["loss"][:, task.connection] = task.advance(status, self.state.frames, playing)

    def _silence_ended(self, playing: Array, _: Share) -> None:
        """A connection whose episode has ended leaves the network, while the others play on."""
        assert self.own_state
        envs, holders = np.nonzero(self.own_state.ended)
        self.state.status["next_active"][envs, np.array(self.seated)[holders]] = 0

    def _preview_links(self, playing: Array, share: Share) -> None:
        self._look_ahead(self.state, self._inputs(), playing, share, self._next_links)

    def _inputs(self) -> Inputs:
        return Inputs(self.actions, self.channels.fading, self.channels.links, self.random)

    def _choose_back_end(self, slots: int) -> None:
        """Choose the frame's kernel, and make room for the prices and the links that connections see."""
        users, first = self.rules.users, self.channels.connections[0]
        self.sees_current_links = first.csi == "current"
        is_jammed = self.channels.settings.jammer_to_noise_db is not None
        is_undisturbed = not (self.random.events.shape[1] or slots > 1 or is_jammed)
        self.is_scalar = (
            self.channels.links.shape[3:] == (1, 1, 1)
            and (first.feedback, first.projection) == ("rate", "scaled")
            and self.needs.weighs_rates
            and len(self.seated) == len(users)
            and not first.stations
            and is_undisturbed
            and not self._own_utilities
        )
        if self.is_scalar:
            if self.envs == 1:  # for `last_links`
                self.keep_links()
            return
        price_slots = slots if first.feedback in ("prices", "links") else 0
        link_slots = slots if first.has_links and not self.sees_current_links else 0
        if price_slots or link_slots:
            self._open_exchange(price_slots, link_slots)
        if self.sees_current_links:
            self._next_links = Exchange.allocate(self.envs, self.channels, 0, 1).links
        # The general kernel takes as long to compile as all that run before it, so a helper starts on it now.
        playing, share = np.ones(self.envs, bool), self._shares[0]
        kernel, exchange = (play_exchanging_frame, [self.exchange]) if self.exchange else (play_frame, [])
        kernel.expect(self.rules, self.state, self._inputs(), playing, share, TRANSMIT, *exchange)

    def _open_exchange(self, price_slots: int, link_slots: int) -> None:
        what = f"keeping the links of {self.envs} networks"
        require_memory(self.envs * link_slots * self.channels.link_bytes, what, "use fewer")
        exchange = Exchange.allocate(self.envs, self.channels, price_slots, link_slots)
        self.exchange = exchange if self.exchange is None else self.exchange._replace(links=exchange.links)
        self._play_frame = CheckedOnce(play_exchanging_frame)

    def keep_links(self) -> None:
        """From now on, keep what `links` gives. That may add to the `frame_stages`."""
        if self.exchange is None or not self.exchange.links.shape[1]:
            self._open_exchange(0, 1)

    def links(self) -> Array | None:
        """The last frame's, if they are kept: (E, receiver, transmitter, K, N, M), over noise and jammer."""
        if self.exchange is None or not (slots := self.exchange.links.shape[1]):
            return None
        return self.exchange.links[np.arange(self.envs), (self.state.frames - 1) % slots]

    def seen_links(self) -> Array:
        """Those that observations show: (E, a ring of frames, receiver, transmitter, K, N, M), not a copy."""
        if self.is_scalar:
            return self.channels.links[:, None]
        if self.sees_current_links:
            return self._next_links
        assert self.exchange
        return self.exchange.links

    def last_links(self) -> Array:
        """A batch of one's raw channels in its last frame: (receiver, transmitter, K, N, M)."""
        if self.is_scalar and self.exchange:
            return self.exchange.links[0, 0].copy()
        return packs.from_blocks(self._shares[0].work.links, self.channels.shape.subcarriers)

    def _allocate_disturbances(self) -> Disturbances:
        needs = list(map(Randomness.of, self.channels.draws.all_settings))
        return Disturbances.allocate(self.envs, self.channels.shape, needs)

    def _require_memory(self, slots: int, seats: int) -> None:
        users, count, n, m = self.channels.shape
        block_bytes = packs.PACK.itemsize * packs.groups(count) * max(n, m) * m
        each_env = self.channels.bytes_per_env() + block_bytes * (users * (6 + 3 * slots) + 6 * seats)
        each_thread = block_bytes * (math.prod(self.channels.link_shape[:2]) + 2)
        if self.channels.connections[0].has_links:  # as they are seen, and in observations and their copies
            each_env, each_thread = each_env + 2 * self.channels.link_bytes, 2 * each_thread
        needed = self.envs * each_env + self.threads.count * each_thread
        what = f"{self.envs} x a network of {users} connections, {count} subcarriers and {n}x{m} antennas"
        require_memory(needed, what, "make one of these smaller")

    def start(self, env: int, rng: np.random.Generator, drop: Drop | None = None) -> None:
        """Begin an episode in one network, on its own drop or on one from `Channels.checked_drop`."""
        if not isinstance(rng, np.random.Generator):
            raise InputError(f"np_random must be a numpy.random.Generator, not a {type(rng).__name__}")
        key = int(random_words(rng, 1)[0])  # first, so that a replay draws the same one
        drawn, users = self.channels.draws.given.draw(key), len(self.rules.users)
        # One array, so that whatever a source returns has the kernel's type and length.
        nominal_w, level_w, tolerances = calibration = np.empty((3, users))
        with drawing(drawn):
            episode = self.channels.in_episode(key, drawn)
            calibration[0], calibration[1] = episode.start(env, rng, drop)
        self.episode_keys[env], self.drawn_settings[env], settings = key, drawn, episode.settings
        if drawn:
            self.rules.conditions[env] = conditions_of(episode)
        tolerances[:] = settings.tolerance or level_w * settings.tolerance_factor
        priors = unchecked_warm_prior(nominal_w, self.rules.users["max_power_w"], self._dimensions)
        if settings.background == "mxl":
            priors[:] = 0.0
        self._start_episode(self.rules, self.state, env, nominal_w, tolerances, priors)
        self.state.status["station"][env], self._handovers[env] = self.channels.next_stations[env], 0
        if self.task_state:
            self.task_state.start(env, key, drawn)
        if self.own_state:
            self.own_state.start(env, key)
        if self.random.events.shape[1]:
            self._sources[env] = np.random.default_rng(key), Randomness.of(settings)
            self._drawn_until[env] = 0

    def episode_channels(self, env: int) -> Channels:
        """With the settings of the episode that network `env` plays."""
        return self.channels.in_episode(int(self.episode_keys[env]), self.drawn_settings[env])

    def require_started(self) -> None:
        if not self._started:
            raise ResetNeeded("call reset() first")
