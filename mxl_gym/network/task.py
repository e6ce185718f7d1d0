"""What a task is: who plays, what it adds to the network, and its loss."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

from numpy.typing import ArrayLike

from mxl_gym.compiled.arguments import OwnsArrays
from mxl_gym.support.arrays import Array, Numbers
from mxl_gym.support.validation import Validated

if TYPE_CHECKING:
    from mxl_gym.network.connection import Connection
    from mxl_gym.network.simulator import Network
    from mxl_gym.network.state import Share, State
    from mxl_gym.network.world import World

Info: TypeAlias = Mapping[str, Any] | Array  # a step's info, or the simulator's records with those keys


class Task:
    """A problem on the network. Subclass it with a `name` and a `loss`, and call `register_task`.

    Its methods are given a `frame`: the keys of a step's `info`, and `active`, as arrays with a leading axis
    of E episodes. For a team, an axis of U connections follows it.

    Attributes:
        name: for `task=` and `--task`.
        team: False where the agent plays the focal connection, and True where it plays them all.
        higher_is_better: tables show the mean reward as the score, and not the mean loss.
        has_targets: False where the rate targets mean nothing, so that `render` leaves them out.
        takes_sinr_cap: False refuses `sinr_cap_db`, for a task whose oracle does not allow for it.
        preset: the default scenario.
        trace_defaults: the settings of a trace for which no scenario is given.
        settings: its own settings with their defaults, as an instance of a `mxl_gym.support.Validated`
            subclass. Each field becomes a keyword and an option. An environment has a copy of the task, with
            the values that it was given.
        scenario_settings: the fields of `Scenario` that only this task takes.
        unused_settings: the fields of `Scenario` that leave its reward alone. They are refused as keywords.
        info_keys: what its `new_state` adds to a step's `info`.
        is_compiled: the simulator's kernels give its loss, so `loss` is not called.
    """

    name = ""
    team = False
    higher_is_better = False
    has_targets = True
    takes_sinr_cap = True
    preset = "mobile"
    trace_defaults: ClassVar[dict[str, Any]] = {}
    settings = Validated()
    scenario_settings: tuple[str, ...] = ()
    unused_settings: tuple[str, ...] = ()
    info_keys: tuple[str, ...] = ()
    is_compiled = False

    def loss(self, frame: Mapping[str, Array]) -> ArrayLike:
        """The loss of a `frame`: (E,), or for a team (E, U). `frame["loss"]` is the single task's."""
        raise NotImplementedError

    def slopes(self, frame: Mapping[str, Array]) -> tuple[ArrayLike, ArrayLike]:
        """Optional: the derivatives of a `frame`'s loss by `power_w` and by `rate_nats`.

        With them, the observation holds the gradient of this loss, so MXL minimises it. Each derivative is a
        number, or has the loss's shape. For a team, differentiate its mean loss by each connection's own
        power and rate. The gradient leaves out the harm that a connection does to the others. Slopes
        that differ from the loss's numerical derivatives are refused.
        """
        raise NotImplementedError

    @property
    def has_slopes(self) -> bool:
        """Whether it defines `slopes`."""
        return type(self).slopes is not Task.slopes

    def final_loss(self, frame: Info) -> Numbers:
        """What an evaluation adds to the loss of an episode's last `frame`. The reward does not have it."""
        return 0.0

    def score_divisor(self, frame: Info) -> Numbers:
        """What a `frame`'s loss is divided by to give the score. It is positive, and fixed for an episode."""
        return 1.0

    def score(self, frame: Info) -> Numbers:
        """What tables report of a `frame`: the loss over `score_divisor`, and for a team the mean of that."""
        scores = (-frame["loss"] if self.higher_is_better else frame["loss"]) / self.score_divisor(frame)
        return scores.sum(axis=-1) / scores.shape[-1] if self.team else scores

    def reward(self, frame: Info) -> Numbers:
        """Minus the `frame`'s loss, and for a team the mean of that."""
        return -frame["loss"].mean(axis=-1) if self.team else -frame["loss"]

    def prepare(self, world: "World") -> list["Connection"]:
        """Refuse a `world` whose settings do not suit this task, or return its connections."""
        return world.connections

    def new_state(self, network: "Network") -> "TaskState | None":
        """The state that it keeps from frame to frame in the simulator's `network`, or None."""
        return None

    def is_random(self, world: "World") -> bool:
        """Whether its state draws random numbers in this `world`."""
        return False

    def settings_in_effect(self, world: "World") -> dict[str, Any]:
        """This task's settings in a `world`, with the defaults written out."""
        return dict(self.settings)


class TaskState(OwnsArrays):
    """What a task keeps in E networks. Each of the simulator's threads has a `share` of them."""

    def start(self, env: int, episode_key: int) -> None:
        """Begin an episode in one network. Random numbers must follow from `episode_key`."""

    def before_frame(self, played_frames: Array) -> None:
        """Prepare the next frame of every network."""

    def after_frame(self, state: "State", playing: Array, share: "Share") -> None:
        """Move on, and perhaps replace the loss in `state.status`."""

    def observe(self, observations: Array, chosen: Array, share: "Share") -> None:
        """Write the connections' `extra_entries` into `observations`, (E, seats, size)."""

    def info(self, env: int | slice, connection: int) -> dict[str, Any]:
        """The last frame's `Task.info_keys`: Python floats for one network, arrays for a slice of them."""
        return {}
