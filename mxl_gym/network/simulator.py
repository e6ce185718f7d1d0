"""E networks that step together. A single environment is a batch of one."""

import copy
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from gymnasium.error import ResetNeeded

from mxl_gym.compiled import packs
from mxl_gym.compiled.arguments import OwnsArrays
from mxl_gym.compiled.jit import CheckedOnce
from mxl_gym.control.mxl import unchecked_warm_prior
from mxl_gym.control.utility import Utility
from mxl_gym.errors import InputError
from mxl_gym.network.disturbances import Disturbances
from mxl_gym.network.exchange import Exchange, look_ahead, play_exchanging_frame
from mxl_gym.network.frame import REPORT, TRANSMIT, play_frame, start_episode
from mxl_gym.network.own_loss import apply_own_loss
from mxl_gym.network.scalar_frame import play_scalar_frame
from mxl_gym.network.state import Inputs, Rules, Share, State, Work
from mxl_gym.network.threads import Threads
from mxl_gym.network.world import World
from mxl_gym.radio.drop import Drop
from mxl_gym.radio.fading import random_words
from mxl_gym.support.arrays import Array
from mxl_gym.support.limits import MAX_ENVIRONMENTS, require_memory
from mxl_gym.support.validation import whole_number

Observe = Callable[[Array, Share], None]  # is given which networks, (E,), and one thread's share of them
_MOST_THREADS = 1024


class Network(OwnsArrays):
    """The `seated` connections play `actions`; the others run MXL."""

    def __init__(self, world: World, seated: list[int], envs: int = 1, threads: int = 1) -> None:
        self.world = world = copy.copy(world)  # `allocate` gives the copy a state of its own
        self.envs = whole_number("num_envs", envs, MAX_ENVIRONMENTS)
        self.threads = Threads(min(whole_number("threads", threads, _MOST_THREADS), self.envs))
        settings, (users, subcarriers, _, m) = world.settings, world.shape
        slots = 1 + max(c.feedback_delay_frames for c in world.connections)
        self._require_memory(slots, len(seated))
        world.allocate(self.envs)
        self.rules = Rules.build(world, seated)
        self.state = State.allocate(self.envs, slots, *world.shape)
        self.random = self._allocate_disturbances()
        self.actions = np.zeros((self.envs, len(seated), 1 + subcarriers * m * m))
        edges = np.linspace(0, self.envs, self.threads.count + 1).astype(int).tolist()
        self._shares = [Share(first, stop, Work.allocate(world)) for first, stop in pairwise(edges)]
        self._generators: dict[int, np.random.Generator] = {}  # of each network's disturbances
        self._drawn_until = np.zeros(self.envs, np.int64)
        self._own_utilities = {
            c.index: c.utility for c in world.connections if isinstance(c.utility, Utility)
        }
        self._dimensions = subcarriers * self.rules.users["m"]
        self._factors = np.array(settings.each("tolerance_factor", users))
        self._tolerances = (
            None if settings.tolerance is None else np.array(settings.each("tolerance", users), float)
        )
        self._start_episode, self._play_frame = CheckedOnce(start_episode), CheckedOnce(play_frame)
        self._started, self._own_loss_calls = False, 0
        self.episode_keys = np.zeros(self.envs, np.uint64)  # a number that each episode's seed decides
        self.seated, self._has_own_loss = seated, not world.task_object.is_compiled
        self.task_state = world.task_object.new_state(self)
        self.exchange: Exchange | None = None
        self._prepare_links(slots)
        self._expect_frames()
        world.require_reachable()  # last, as it runs the first kernel

    def _prepare_links(self, slots: int) -> None:
        """Choose the frame's kernel, and make room for the prices and the links that connections see."""
        world, users, first = self.world, self.rules.users, self.world.connections[0]
        self.sees_current_links = first.csi == "current"
        is_undisturbed = not (self.random.events.shape[1] or slots > 1 or users["jammer_to_noise"].any())
        self.is_scalar = (
            world.links.shape[3:] == (1, 1, 1)
            and (first.feedback, first.projection) == ("rate", "scaled")
            and first.csi is not None
            and len(self.seated) == len(users)
            and is_undisturbed
            and not (self._own_utilities or self._has_own_loss)
        )
        self._play_scalar_frame, self._look_ahead = CheckedOnce(play_scalar_frame), CheckedOnce(look_ahead)
        if self.is_scalar:
            if self.envs == 1:  # for `last_links`
                self.keep_links()
            return
        price_slots = slots * (first.feedback in ("prices", "links"))
        link_slots = slots * (first.has_links and not self.sees_current_links)
        if price_slots or link_slots:
            self._open_exchange(price_slots, link_slots)
        if self.sees_current_links:
            self._next_links = Exchange.allocate(self.envs, world.shape, 0, 1).links

    def _expect_frames(self) -> None:
        """The frame's kernel takes as long to compile as all that come before it."""
        if self.is_scalar:  # which has a small one
            return
        playing, share = np.ones(self.envs, bool), self._shares[0]
        kernel, exchange = (play_exchanging_frame, [self.exchange]) if self.exchange else (play_frame, [])
        kernel.expect(self.rules, self.state, self._inputs(), playing, share, TRANSMIT, *exchange)

    def _open_exchange(self, price_slots: int, link_slots: int) -> None:
        what = f"keeping the links of {self.envs} networks"
        require_memory(self.envs * link_slots * World.bytes_per_env(self.world), what, "use fewer")
        exchange = Exchange.allocate(self.envs, self.world.shape, price_slots, link_slots)
        self.exchange = exchange if self.exchange is None else self.exchange._replace(links=exchange.links)
        self._play_frame = CheckedOnce(play_exchanging_frame)

    def keep_links(self) -> None:
        """From now on, keep what `links` gives."""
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
            return self.world.links[:, None]
        if self.sees_current_links:
            return self._next_links
        assert self.exchange
        return self.exchange.links

    def _allocate_disturbances(self) -> Disturbances:
        users = self.rules.users
        loses_reports = users["update_probability"].min() < 1
        return Disturbances.allocate(
            self.envs,
            self.world.shape,
            events=bool(self.rules.target_swing or users["leave_probability"].any() or loses_reports),
            gradient=bool(users["noise_scale"].any()),
            estimation=bool(users["estimation_error"].any()),
        )

    def _require_memory(self, slots: int, seats: int) -> None:
        users, count, n, m = self.world.shape
        block_bytes = packs.PACK.itemsize * packs.groups(count) * max(n, m) * m
        each_env = self.world.bytes_per_env() + block_bytes * (users * (6 + 3 * slots) + 6 * seats)
        each_thread = block_bytes * (users * users + 2)
        if self.world.connections[0].has_links:  # as they are seen, and in observations and their copies
            each_env, each_thread = each_env + 2 * World.bytes_per_env(self.world), 2 * each_thread
        needed = self.envs * each_env + self.threads.count * each_thread
        what = f"{self.envs} x a network of {users} connections, {count} subcarriers and {n}x{m} antennas"
        require_memory(needed, what, "make one of these smaller")

    def start(self, env: int, rng: np.random.Generator, drop: Drop | None = None) -> None:
        """Begin an episode in one network, on its own drop or on one from `World.checked_drop`."""
        if not isinstance(rng, np.random.Generator):
            raise InputError(f"np_random must be a numpy.random.Generator, not a {type(rng).__name__}")
        disturbance_seed = int(random_words(rng, 1)[0])  # first, so that a replay draws the same one
        self.episode_keys[env] = disturbance_seed
        # One array, so that whatever a world returns has the kernel's type and length.
        nominal_w, level_w = calibration = np.empty((2, len(self._factors)))
        calibration[0], calibration[1] = self.world.start(env, rng, drop)
        tolerances = self._factors * level_w if self._tolerances is None else self._tolerances
        priors = unchecked_warm_prior(nominal_w, self.rules.users["max_power_w"], self._dimensions)
        if self.world.settings.background == "mxl":
            priors[:] = 0.0
        self._start_episode(self.rules, self.state, env, nominal_w, tolerances, priors)
        if self.task_state:
            self.task_state.start(env, disturbance_seed)
        if self.random.events.shape[1]:
            self._generators[env], self._drawn_until[env] = np.random.default_rng(disturbance_seed), 0

    def require_started(self) -> None:
        if not self._started:
            raise ResetNeeded("call reset() first")

    def observe_starts(self, chosen: Array, observe: Observe) -> None:
        """Call `observe` once for the networks, marked in `chosen`, that have just been started."""
        if self.sees_current_links:
            self._load(chosen)
        self._observe(observe, chosen, Share(0, self.envs, self._shares[0].work))
        self._started = True

    def _inputs(self) -> Inputs:
        return Inputs(self.actions, self.world.fading, self.world.links, self.random)

    def _load(self, chosen: Array) -> None:
        """The next frame's links, if Python loads them. After an episode's end a trace may have no more."""
        if len(self.world.links):
            self.world.load_all(chosen, np.minimum(self.state.frames, self.world.episode_frames - 1))

    def _observe(self, observe: Observe, chosen: Array, share: Share) -> None:
        if self.sees_current_links and not self.is_scalar:
            self._look_ahead(self.state, self._inputs(), chosen, share, self._next_links)
        observe(chosen, share)

    def play(self, playing: Array, observe: Observe) -> None:
        """Play one frame in the networks marked in `playing`, then call `observe` on each thread's share."""
        world, is_loaded = self.world, self.sees_current_links
        if not is_loaded:
            self._load(playing)
        if self._generators:
            self._draw_disturbances(playing)
        if task_state := self.task_state:
            task_state.before_frame(self.state.frames)
        inputs = self._inputs()
        halves, exchange = TRANSMIT | REPORT, () if self.exchange is None else (self.exchange,)

        def job(thread: int) -> None:
            share = self._shares[thread]
            if self.is_scalar:
                self._play_scalar_frame(
                    self.rules, self.state, self.actions, world.links[..., 0, 0, 0], playing, share
                )
            else:
                self._play_frame(self.rules, self.state, inputs, playing, share, halves, *exchange)
            if halves & REPORT:
                if task_state:
                    task_state.after_frame(self.state, playing, share)
                if not is_loaded:
                    observe(playing, share)

        if self._own_utilities or self._has_own_loss:  # Python evaluates them, between the halves
            halves = TRANSMIT
            self.threads.run(job)
            self._apply_utilities(playing)
            if self._has_own_loss:
                self._own_loss_calls += 1
                apply_own_loss(world, self.state, self.seated, playing, self._own_loss_calls)
            halves = REPORT
        self.threads.run(job)
        if self.is_scalar and self.exchange:
            self.exchange.links[playing, 0] = world.links[playing]
        if is_loaded:
            self._load(playing)
            self.threads.run(lambda thread: self._observe(observe, playing, self._shares[thread]))

    def _draw_disturbances(self, playing: Array) -> None:
        """For the networks that have used up their block of frames."""
        heavy_tails = self.world.settings.gradient_noise_tails == "heavy"
        for env in np.flatnonzero(playing & (self.state.frames == self._drawn_until)).tolist():
            self.random.refill(env, self._generators[env], heavy_tails)
            self._drawn_until[env] += self.random.events.shape[1]

    def _apply_utilities(self, playing: Array) -> None:
        for index, utility in self._own_utilities.items():
            status = self.state.status[:, index]
            status["utility_w"][playing], status["slope"][playing] = utility(status["rate_nats"][playing])

    def last_links(self) -> Array:
        """A batch of one's raw channels in its last frame: (receiver, transmitter, K, N, M)."""
        if self.is_scalar and self.exchange:
            return self.exchange.links[0, 0].copy()
        return packs.from_blocks(self._shares[0].work.links, self.world.shape.subcarriers)
