"""What the single, vector and multi-agent interfaces share: seats on a network, their inputs and outputs."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled.arguments import OwnsArrays
from mxl_gym.envs.cell_observations import CellObserver
from mxl_gym.envs.cells import StationSeat, seat_at, seat_count, team_from
from mxl_gym.envs.fixed import check_options
from mxl_gym.envs.observing import Observer
from mxl_gym.envs.policies import Caller, other_agent, other_indices
from mxl_gym.envs.rewards import COST, Reward
from mxl_gym.errors import InputError
from mxl_gym.radio.drop import Drop
from mxl_gym.simulator.cells.network import CellNetwork
from mxl_gym.simulator.network import Network
from mxl_gym.simulator.state import MEASURES
from mxl_gym.support.arrays import Array
from mxl_gym.world import World


class Frame(NamedTuple):
    """The true values of one frame in E episodes. They are for measurement, and not for agents.

    Attributes:
        infos: for each controlled connection (in the cells task, each user), a step's `info` with the episode
            axis first. It adds `active`, which is False while that connection has left the network.
        playing: (E,) which episodes played this frame; the other rows mean nothing.
        played: (E,) how many frames each episode has played, this one included.
        trace_starts: (E,) where in the trace each episode began; None unless they are parts of one recording.
        links: for a team, (E, receiver, transmitter, K, N, M), scaled so that noise plus any jammer is 1.
        drawn_settings: what each of the E episodes has drawn from its `episode_settings`.
        ended: if the task can end episodes, (E, controlled connections): whose it has ended by now.
    """

    infos: list[dict[str, Array]]
    playing: Array
    played: Array
    trace_starts: Array | None
    links: Array | None = None
    drawn_settings: tuple[dict[str, Any], ...] = ()
    ended: Array | None = None


class Batch(OwnsArrays):
    """Seats are numbered as in `seated`. Everything that it returns is a fresh copy.

    Attributes:
        controller: whose observations, actions and infos an interface passes on: here, the first seat.
        episode_frames: the world's, or `most_frames` if that is less.
        reward: what the interface pays.
    """

    def __init__(
        self,
        world: World,
        seated: list[int],
        envs: int = 1,
        threads: int = 1,
        most_frames: int | None = None,
        reward: str = "loss",
    ) -> None:
        self.reward = Reward(reward, world)
        others = other_indices(world, seated)
        self.episode_frames = min(world.episode_frames, most_frames or world.episode_frames)
        self.seats, self._other_seats = (
            [seat_at(world.connections, index, self.episode_frames) for index in indices]
            for indices in (seated, others)
        )
        self.controller: Any = self.seats[0]
        self.action_sizes = [seat.action_size for seat in self.seats]
        needs = world.task_object.needs(world.channels, seated + others)
        self.network: Network
        self._observer: Observer | CellObserver
        if world.connections[0].service:
            self.network = CellNetwork(
                world.channels, list(range(len(world.connections))), needs, envs, threads
            )
            self._observer = CellObserver(self.network, self.seats)
        else:
            self.network = Network(world.channels, seated + others, needs, envs, threads)
            self._observer = Observer(self.network)
        self.world, self._given_world = world.on(self.network.channels), world
        self._choose_stages()
        self.can_terminate = world.task_object.can_terminate
        self._tells_station = world.task_object.team or world.stations is not None or world.hands_over
        self.everyone = np.ones(envs, bool)
        self.watchers: tuple[list[Frame], ...] = ()
        self._other_callers: list[Caller] = []  # made at the first start, when a model in training exists

    def _choose_stages(self) -> None:
        self._opening_stages = self.network.preview_stages() + self._observer.stages(is_opening=True)
        self._frame_stages = self.network.frame_stages() + self._observer.stages(is_opening=False)

    def keep_links(self) -> None:
        """From now on, a team's `frame` holds the true links."""
        self.network.keep_links()
        self._choose_stages()

    def _start_others(self, chosen: Array) -> None:
        if not self._other_callers:
            self._other_callers = [Caller(other_agent(self._given_world, seat)) for seat in self._other_seats]
        if chosen.all():
            for caller in self._other_callers:
                caller.reseed(self.network.episode_keys.tolist())

    def _ask_others(self) -> None:
        envs, opening = len(self.everyone), self.network.state.frames == 0
        for place, (seat, caller) in enumerate(
            zip(self._other_seats, self._other_callers, strict=True), len(self.seats)
        ):
            try:
                actions = caller.call_rows(Batch.observations(self, slice(None), place), opening)
                self.network.actions[:, place, : seat.action_size] = seat.checked_action(actions, (envs,))
            except InputError as error:
                raise InputError(f"the agent of connection {seat.index}: {error}") from None

    def put_actions(self, env: int | slice, actions: Array) -> None:
        """The controller's, for the next frame."""
        self.network.actions[env, 0, : self.action_sizes[0]] = actions

    def pinned_drops(
        self, options: Mapping[str, Any] | None, known: Sequence[str] = ("drop",), must_accept: bool = False
    ) -> list[Drop | None]:
        """For each network, the drop that a reset's `options` ask for: one for all, or a list."""
        check_options(options, known, must_accept)
        given, envs = (options or {}).get("drop"), len(self.everyone)
        if given is None:
            return [None] * envs
        if not isinstance(given, list):
            return [self.world.checked_drop(given)] * envs
        if len(given) != envs:
            raise InputError(f"drop has {len(given)} values for {envs} environments")
        return [None if drop is None else self.world.checked_drop(drop) for drop in given]

    def start(self, generators: dict[int, np.random.Generator], drops: Sequence[Drop | None] = ()) -> None:
        """Begin an episode in each of these networks."""
        chosen = np.zeros_like(self.everyone)
        for env, rng in generators.items():
            self.network.start(env, rng, drops[env] if drops else None)
            chosen[env] = True
        self.network.run(self._opening_stages, chosen)
        if self._other_seats:
            self._start_others(chosen)

    def play(self, playing: Array) -> None:
        """Play `network.actions` for a frame."""
        if self._other_seats:
            self._ask_others()
        self.network.run(self._frame_stages, playing)
        for frames in self.watchers:
            frames.append(self.frame(playing))

    def frame(self, playing: Array) -> Frame:
        """The truth of the frame that these networks have just played."""
        if isinstance(self.network, CellNetwork):  # whose seats are not its connections
            whole = self.whole_info(slice(None))
            infos = [
                {key: own[:, u] for key, own in whole.items()} for u in range(len(self.world.connections))
            ]
        else:
            infos = [
                Batch.info(self, slice(None), seat) | {"active": self.status(seat)["active"] != 0}
                for seat in range(len(self.seats))
            ]
        links = self.network.links() if self.world.task_object.team else None
        played, drawn = self.network.state.frames.copy(), tuple(self.network.drawn_settings)
        return Frame(
            infos,
            playing.copy(),
            played,
            self.world.trace_starts(),
            links,
            drawn,
            self.ended() if self.can_terminate else None,
        )

    def ended(self) -> Array:
        """(E, seats), whose episodes the task has ended."""
        if not (held := self.network.own_state):
            return np.zeros((len(self.everyone), len(self.seats)), bool)
        return held.ended[:, [held.holder_of(seat.index) for seat in self.seats]]

    def drawn_settings(self, env: int) -> dict[str, Any]:
        return copy.deepcopy(self.network.drawn_settings[env])

    def observations(self, env: int | slice | Array, seat: int = 0) -> Array:
        return self._observer.outputs.observations[env, seat, : self._observer.sizes[seat]].copy()

    def status(self, seat: int = 0) -> Array:
        """A view of the seat's record in every network."""
        return self.network.state.status[:, self.seats[seat].index]

    def whole_info(self, env: int | slice) -> dict[str, Any]:
        """Of all connections, if all are seated: with their axis, after that of a slice of networks."""
        status = self.network.state.status[env]
        info = {name: status[name].copy() for name in MEASURES} | {
            "covariance": self._observer.outputs.covariances[env].copy(),
            "effective_channel": self._observer.outputs.channels[env].copy(),
            "active": status["active"] != 0,
            "station": status["station"].copy(),
        }
        info |= self.network.motion_info(env)
        if self.seats[0].state_shapes and self.network.own_state:
            info |= self.network.own_state.info(env)
        return info | self.network.info(env) if isinstance(self.network, CellNetwork) else info

    def info(self, env: int | slice, seat: int = 0) -> dict[str, Any]:
        """The truth of the last frame: Python floats for one network, arrays for a slice of them."""
        spec = self.seats[seat]
        if isinstance(spec, StationSeat):
            return spec.own_info(self.whole_info(env))
        status, n, m = self.network.state.status[env, spec.index], spec.rx_antennas, spec.tx_antennas
        values = [status[name].copy() for name in MEASURES] if isinstance(env, slice) else status.item()
        info = dict(zip(MEASURES, values, strict=False))
        if (task := self.network.task_state) and task.connection == spec.index:
            info |= task.info(env)
        if spec.state_shapes and self.network.own_state:
            info |= self.network.own_state.info(env, spec.index)
        if self._tells_station:
            info["station"] = status["station"].copy() if isinstance(env, slice) else int(status["station"])
        if self.world.channels.moves:
            for key, values in self.network.motion_info(env).items():
                own = values[:, spec.index] if isinstance(env, slice) else values[spec.index]
                info[key] = own if own.ndim else own.item()
        info["covariance"] = self._observer.outputs.covariances[env, seat, :, :m, :m].copy()
        info["effective_channel"] = self._observer.outputs.channels[env, seat, :, :n, :m].copy()
        return info

    def step_info(self, env: int | slice, seat: int = 0) -> dict[str, Any]:
        """`info`, with any cost that the reward leaves out. That is 0 before an episode's first frame."""
        info = self.info(env, seat)
        if self.reward.has_cost:
            info[COST] = self._costs(seat) if isinstance(env, slice) else float(self._costs(seat)[env])
        return info

    def _costs(self, seat: int) -> Array:
        if not self.network.state.frames.any():
            return np.zeros(len(self.everyone))
        if self.world.task_object.team:
            return self.reward.cost(self.whole_info(slice(None)))
        status = self.status(seat)
        of_frame = {"active": status["active"] != 0, "station": status["station"].copy()}
        return self.reward.cost(self.info(slice(None), seat) | of_frame)

    def encode(self, covariance: ArrayLike, env: int | slice, seat: int = 0) -> Array:
        self.network.require_started()
        if isinstance(spec := self.seats[seat], StationSeat):
            return spec.encode(covariance)
        return spec.encode(covariance, self.status(seat)["nominal_power_w"][env])


class TeamBatch(Batch):
    """Every seat is taken, and the controller is their `Team`."""

    def __init__(self, world: World, *arguments: Any) -> None:
        super().__init__(world, list(range(seat_count(world.connections))), *arguments)
        self.controller = team_from(self.seats)
        # Where the concatenated numbers lie in the padded arrays; None where nothing is padded.
        self._observed = _places(self._observer.sizes, self._observer.outputs.observations.shape[-1])
        self._acted = _places(self.action_sizes, self.network.actions.shape[-1])

    def put_actions(self, env: int | slice, actions: Array) -> None:
        flat = self.network.actions.reshape(len(self.everyone), -1)
        flat[env, slice(None) if self._acted is None else self._acted] = actions

    def observations(self, env: int | slice | Array, seat: int = 0) -> Array:
        flat = self._observer.outputs.observations.reshape(len(self.everyone), -1)[env]
        return flat.copy() if self._observed is None else flat.take(self._observed, axis=-1)

    def info(self, env: int | slice, seat: int = 0) -> dict[str, Any]:
        return self.whole_info(env)

    def encode(self, covariance: ArrayLike, env: int | slice, seat: int = 0) -> Array:
        self.network.require_started()
        return self.controller.encode(covariance, self.network.state.status["nominal_power_w"][env])


def _places(sizes: list[int], padded_size: int) -> Array | None:
    if set(sizes) == {padded_size}:
        return None
    return np.concatenate([seat * padded_size + np.arange(size) for seat, size in enumerate(sizes)])


def controlled_batch(
    world: World, reward: str, envs: int = 1, threads: int = 1, most_frames: int | None = None
) -> Batch:
    """That of a Gymnasium interface, for the world's task."""
    if world.task_object.team:
        return TeamBatch(world, envs, threads, most_frames, reward)
    return Batch(world, [world.settings.focal], envs, threads, most_frames, reward)
