"""The base of the built-in agents: Stable-Baselines3's `predict`, batched, with a memory for each row."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Generic, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import TypeVar

from mxl_gym import (
    FEEDBACK_KINDS,
    TASK_IDS,
    CellFeedback,
    Cells,
    Feedback,
    InputError,
    Seat,
    StationSeat,
    Team,
    TeamFeedback,
    registered_tasks,
)
from mxl_gym.compiled import copied
from mxl_gym.control import identity, project_scaled
from mxl_gym.support import Array, Numbers, one_blas_thread

__all__ = ["Agent", "Memory", "Policy", "pushed", "rows", "spread", "where", "zero_blocks"]

Memory = dict[str, Any]  # arrays, or named tuples of them; each array has one row for each environment
# A central agent is an `Agent[Team, TeamFeedback]`.
SeatKind = TypeVar("SeatKind", Seat, Team, default=Seat)
FeedbackKind = TypeVar("FeedbackKind", bound=Feedback | TeamFeedback | CellFeedback, default=Feedback)
_FEW_NUMBERS = 1000  # observed; for so few, BLAS starts no threads


def _tasks_with(info_key: str) -> str:
    """In the words by which a user chooses them."""
    tasks = [name for name, task in registered_tasks().items() if info_key in task.info_keys]
    ids = [TASK_IDS[name] for name in tasks if name in TASK_IDS]
    return ", or ".join([*ids, *(f"--task {name}" for name in tasks)]) or "a task that has it"


class Policy(Protocol):
    """Any agent that `evaluate` accepts: `predict` returns an action, or an action and a state."""

    def predict(self, observation: Any, /) -> Any:
        """The action for an `observation`. `state`, `episode_start` and `deterministic` are optional."""


def rows(values: Numbers) -> Array:
    """The `values`, one for each of E rows, shaped (E, 1, 1, 1) to scale that row's matrices."""
    return np.asarray(values)[..., None, None, None]


def where(mask: Array, chosen: Numbers, other: Array) -> Array:
    """`chosen` in the rows that `mask` (E,) marks, and `other` (E, ...) in the rest."""
    return np.where(mask.reshape(-1, *[1] * (other.ndim - 1)), chosen, other)


def pushed(history: Array, newest: Array) -> Array:
    """A `history` (E, length, ...) with `newest` (E, ...) first and the oldest entry dropped."""
    return np.concatenate([np.asarray(newest, history.dtype)[:, None], history[:, :-1]], axis=1)


def editable(memory: Memory, name: str) -> Any:
    """For a kernel to edit: a copy of the entry with this `name`, which replaces it in the `memory`."""
    memory[name] = entry = copied(memory[name])
    return entry


def for_each_array(function: Callable[..., Array], *entries: Any) -> Any:
    """The `function` of each array in an entry of a memory, or of the like arrays in several `entries`."""
    if isinstance(first := entries[0], tuple):
        return type(first)(*[for_each_array(function, *parts) for parts in zip(*entries, strict=True)])
    return None if first is None else function(*entries)


def _row_count(memory: Memory) -> int:
    entry = next(iter(memory.values()))
    while isinstance(entry, tuple):
        entry = entry[0]
    return len(entry)


def by_row(values: Numbers) -> Array:
    """A parameter as a kernel takes it: (E,), or (1,) for all rows."""
    return np.array(values, float, ndmin=1)


def spread(seat: Seat, power_w: Array) -> Array:
    """Covariances (E, K, M, M) that spend `power_w` (E,) evenly, as far as the `seat`'s limits allow."""
    identities = np.zeros((len(power_w), seat.subcarriers, 1, 1)) + identity(seat.tx_antennas)
    return project_scaled(identities, np.minimum(power_w, seat.max_power_w), seat.caps_w)


def zero_blocks(seat: Seat, feedback: Feedback) -> Array:
    """Complex zeros (E, K, M, M) for this `seat`, with a row for each observation in `feedback`."""
    return np.zeros((len(feedback.frames), seat.subcarriers, seat.tx_antennas, seat.tx_antennas), complex)


def require_papers_gradient(seat: Seat) -> None:
    """For an agent that reads the channel or the target out of the gradient."""
    if seat.gradient_of:
        raise InputError(
            f"takes the gradient to be of the paper's loss, and the {seat.gradient_of} task has its own"
        )


def _opens_any(feedback: Feedback | TeamFeedback | CellFeedback) -> bool:
    return np.count_nonzero(feedback.frames) < feedback.frames.size


def _is_asked_again(
    feedback: Feedback | TeamFeedback | CellFeedback, memory: Memory, observations: Array
) -> bool:
    """The same report must not be taken in twice."""
    last = memory.get("observations")
    if last is None or last.shape != observations.shape or _opens_any(feedback):
        return False
    return not np.count_nonzero(last != observations)


class Agent(Generic[SeatKind, FeedbackKind]):
    """The base of the built-in agents, and of yours: write `covariances`, and perhaps `start`.

    It plays E episodes at once, one in each row of its arrays, and sees observations only. A row's memory is
    reset whenever its observation is the first of an episode.

    Args:
        seat: the `mxl_gym.Seat` of the connection that it controls, from `mxl_gym.seat_of(env)`.
        seed: of `uniform_noise`.

    Attributes:
        batched: tells `evaluate` that `predict` takes a batch.
        needs: the least feedback that will do, one of `mxl_gym.FEEDBACK_KINDS`.
        relies_on: the fields of its seat that it needs to read observations. It can control any connection
            for which they are the same.
        reads: the `task_entries` that its seat must have, such as the queue's "backlog_nats".
        is_central: it plays the whole team. Its seat is then a `mxl_gym.Team`, its feedback a
            `mxl_gym.TeamFeedback`, and its covariances are (E, U, K, M, M). In the cells task its seat
            is a `mxl_gym.Cells` or a `mxl_gym.StationSeat`, its feedback a `mxl_gym.CellFeedback`, and
            `covariances` gives what their `encode` takes.
    """

    batched = True
    is_central = False
    needs = "rate"
    reads: ClassVar[tuple[str, ...]] = ()
    is_built_in = False  # then it is thread-safe, and its covariances need no check
    plays_stations = False  # a built-in one that can play the cells task
    SPACE_FIELDS: ClassVar[tuple[str, ...]] = Seat.SPACE_FIELDS
    relies_on: ClassVar[tuple[str, ...]] = (
        *SPACE_FIELDS,
        "rx_antennas",
        "max_power_w",
        "subcarrier_caps_w",
        "target_nats",
        "utility",
    )

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.is_built_in = cls.__module__.startswith("mxl_agents.")

    def __init__(self, seat: SeatKind, seed: int = 0) -> None:
        if self.is_built_in and not self.plays_stations and isinstance(seat, Cells | StationSeat):
            raise InputError(
                "is made for connections, and the cells task has stations; try proportional-fair"
            )
        if self.is_central and not isinstance(seat, Team):
            raise InputError(
                "plays the whole team, so it needs a task such as MXLPowerControlTeam-v0, or --task team"
            )
        for name in self.reads:
            if name not in getattr(seat, "task_entries", ()):
                raise InputError(f"reads {name}, so it needs {_tasks_with(name)}")
        enough = FEEDBACK_KINDS[FEEDBACK_KINDS.index(self.needs) :]
        if seat.feedback not in enough and not (self.needs == "links" and seat.has_links):
            wanted = f"'{enough[0]}'" + " or more" * (len(enough) > 1)
            raise InputError(f"needs feedback={wanted}, and the environment has feedback='{seat.feedback}'")
        self.seat: SeatKind = seat
        self._seed = seed
        self._memory: Memory = {}
        self._generators: list[np.random.Generator] = []

    def start(self, feedback: FeedbackKind) -> Memory:
        """The memory at the start of an episode.

        Args:
            feedback: E decoded observations.

        Returns:
            Named arrays, each with E rows.
        """
        return {}

    def covariances(self, feedback: FeedbackKind, memory: Memory) -> Array:
        """Decide the next frame.

        Args:
            feedback: E decoded observations.
            memory: from `start` and earlier calls. Replace its entries; do not edit them in place.

        Returns:
            Feasible covariances, (E, K, M, M) in W. Any other is refused.
        """
        raise NotImplementedError

    def act(self, feedback: FeedbackKind, memory: Memory) -> Array:
        """The actions, (E, action size), for this `feedback` and `memory`: `covariances`, encoded."""
        covariances = self.covariances(feedback, memory)
        try:
            return self.seat.encode(covariances, feedback.nominal_power_w, check=not self.is_built_in)
        except InputError as error:
            raise InputError(f"{type(self).__name__}: {error}") from None

    def predict(
        self,
        observation: ArrayLike,
        state: Memory | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Memory]:
        """Stable-Baselines3's way to ask for an action.

        Args:
            observation: (observation size,) or (E, observation size).
            state: the memory that an earlier call returned; by default the agent's own.
            episode_start: unused, because an observation shows whether it is the first of an episode.
            deterministic: unused.

        Returns:
            float32 actions with the observation's leading axes, and the memory.
        """
        given = np.array(observation)
        observations = given if given.ndim > 1 else given.reshape(1, -1)
        self._memory = memory = self._answer(observations, self._memory if state is None else state)
        return memory["actions"].reshape(*given.shape[:-1], -1).copy(), memory

    def _answer(self, observations: Array, memory: Memory) -> Memory:
        """The memory after these `observations`, (E, size). It holds them, and the "actions"."""
        feedback = cast(FeedbackKind, self.seat.decode(observations))
        if _is_asked_again(feedback, memory, observations):
            return memory
        memory = self.recall(feedback, memory)
        act = one_blas_thread(self.act) if observations.size > _FEW_NUMBERS and self.is_built_in else self.act
        memory["actions"], memory["observations"] = act(feedback, memory), observations
        return memory

    def recall(self, feedback: FeedbackKind, memory: Memory) -> Memory:
        """A copy of the `memory`, reset in the rows whose `feedback` is the first of an episode."""
        if not memory or _row_count(memory) != len(feedback.frames):
            return self.start(feedback)
        if not _opens_any(feedback):
            return dict(memory)
        reset, started = partial(where, feedback.frames == 0), self.start(feedback)
        return memory | {name: for_each_array(reset, entry, memory[name]) for name, entry in started.items()}

    def reseed(self, episode_seeds: Sequence[int]) -> None:
        """Seed each row's random numbers from `episode_seeds`, so an episode is the same in any batch."""
        place = () if isinstance(self.seat, Team) else (self.seat.index,)
        sequences = [np.random.SeedSequence([self._seed, seed], spawn_key=place) for seed in episode_seeds]
        self._generators = [np.random.default_rng(sequence) for sequence in sequences]

    def uniform_noise(self, count: int, shape: tuple[int, ...]) -> Array:
        """`count` rows of this `shape`, uniform in [-1, 1), each from its row's own stream."""
        if len(self._generators) != count:
            self.reseed(range(count))
        return 2.0 * np.array([generator.random(shape) for generator in self._generators]) - 1.0
