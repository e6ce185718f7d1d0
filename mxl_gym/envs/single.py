"""The Gymnasium environment: a batch of one."""

from collections.abc import Mapping
from typing import Any

import gymnasium
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from mxl_gym.envs.arguments import ANY_TASK, env_arguments, require_trace
from mxl_gym.envs.batch import controlled_batch
from mxl_gym.envs.fixed import FixedSettings, StorableSpec
from mxl_gym.envs.observations import Feedback
from mxl_gym.radio.drop import Drop
from mxl_gym.rendering.renderer import RENDER_METADATA, renderer
from mxl_gym.scenario_files import ScenarioLike
from mxl_gym.support.arrays import Array
from mxl_gym.task import DEFAULT_TASK
from mxl_gym.traces.sources import TraceLike
from mxl_gym.world import World


class PowerControlEnv(FixedSettings, StorableSpec, gymnasium.Env[Array, Array]):
    """One uplink of a MIMO-OFDMA network chooses its transmit covariances, frame after frame.

    ## Description

    The agent controls the focal connection, with K subcarriers, M transmit and N receive antennas. In each
    frame it chooses covariances Q_k and gets the rate R = sum_k log det(I + H_k Q_k H_k^H) nats, where H_k is
    its channel whitened against noise and the other connections' interference. The others adapt by matrix
    exponential learning (MXL). The aim is to meet a rate target with little power.

    ## Action space

    float32 in [-1, 1], of length 1 + K M^2; values outside are clipped. The first number sets the total
    power: -1 is silence, 0 the nominal power and 1 the maximum (linear below 0, in dB above). The rest
    are Hermitian blocks A_k, each row by row with real parts on and above the diagonal and imaginary
    parts below. I + A_k is projected onto the positive semidefinite matrices, and all blocks are scaled
    to the total power. The zero action spreads the nominal power evenly. `encode` finds the action for
    any feasible covariance, under the other `projection`s too.

    ## Observation space

    float32, about past frames only. `decode` gives it in physical units.

    | entries | content |
    |---|---|
    | 0 | 1 / sqrt(1 + frames played) |
    | 1 | 1 if a report has just arrived |
    | 2 | headroom, log(maximum / nominal power) |
    | 3 | log(tolerance x K M / nominal power) |
    | 4 | asinh(last power / nominal power) |
    | 5 | asinh(5 (reported rate / target - 1)) |
    | 6 | log(last target / target_nats) |
    | 7 | log of the divisor that normalises the gradient |
    | K M^2 | the last covariance / its mean eigenvalue, minus I |
    | K M^2 | the loss's gradient / the divisor in entry 7; not with feedback="rate" |
    | K M^2 | half the matrix logarithm of H^H H / a nominal gain; not with feedback="rate" or "gradient" |
    | more | with feedback="prices" or "links": see `TeamEnv` |

    ## Rewards

    Minus the loss tr Q - phi(R), in W. By default phi(R) = -tolerance x max(target - R, 0). A step's
    `info` holds the true values of the frame just played. They are for measurement and not for agents:
    `loss`, `power_w`, `rate_nats`, `rate_bps`, `target_nats`, `tolerance`, `max_power_w`, `nominal_power_w`,
    `covariance` (K, M, M) and `effective_channel` (K, N, M). With `moving=True` it adds `positions_m`, and in
    a downlink `station` and `handovers` (so far).

    `reward="score"`, `"regret"` or `"power"` pays another `Reward`, in which all drops count alike. With
    "power", `info["cost"]` is the share of the target that was missed.

    ## Starting state

    A new drop of the users, new subcarriers and new fading, all fixed by the seed.

    ## Episode end

    Truncated after `episode_frames` (200). Only a task of your own can terminate it.

    ## Arguments

    `scenario` is a preset's name, a `Scenario`, a dict, the path of a TOML or JSON file, or a `World`. The
    keyword `settings` are the fields of `Scenario`, and `drop` gives all episodes the same `Drop`.
    `render_mode` is "rgb_array", "human" or "ansi". For `trace`, see `TraceEnv`. One dict may hold all of
    these.

    `others` plays the other connections in place of MXL: a name such as "learned", an object with `predict`,
    a function `(env, number)` that makes one at the first reset, or a dict of these by connection.

    ## Version history

    - v0: the first.
    """

    metadata = RENDER_METADATA
    task = DEFAULT_TASK

    def __init__(
        self, scenario: ScenarioLike | World | None = None, render_mode: str | None = None, **settings: Any
    ) -> None:
        world, render_mode, reward = env_arguments(scenario, render_mode, settings, self.task)
        self.batch, self.task = controlled_batch(world, reward), world.task
        self.world, self.settings, self.seat = self.batch.world, world.settings, self.batch.controller
        self.observation_space = self.seat.new_observation_space()
        self.action_space = self.seat.new_action_space()
        self.render_mode, self._renderer = render_mode, renderer(self.world, self.batch.network, render_mode)
        self._frames_left, self.reward_name = 0, self.batch.reward.name
        self._fix_settings(self.world)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """Set `name` to `value` as Gymnasium does, with `force`, but refuse a fixed setting."""
        if not (force or hasattr(self, name)):
            self._refuse_if_fixed(name)
        return super().set_wrapper_attr(name, value, force=force)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: fixes this episode and those that follow it.
            options: `{"drop": drop}` plays this episode on a `Drop` or its file, with the seed's fading.

        Returns:
            The first observation, and an info with the same keys as after a step. Values that need a played
            frame are zero.
        """
        drops = self.batch.pinned_drops(options)
        super().reset(seed=seed)
        self.batch.start({0: self.np_random}, drops)
        self._frames_left = self.world.episode_frames
        if self._renderer:
            self._renderer.record()
        return self.batch.observations(0), self.batch.step_info(0)

    @property
    def drop(self) -> Drop | None:
        """A copy of the running episode's drop; None for a trace, or before the first reset."""
        return self.world.drop(0)

    @property
    def drawn_settings(self) -> dict[str, Any]:
        """What the running episode has drawn from `episode_settings`; empty before the first reset."""
        return self.batch.drawn_settings(0)

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Play a frame.

        Args:
            action: (1 + K M^2,), clipped to [-1, 1].

        Returns:
            The observation, the reward, terminated, truncated, and an info with the frame's true values.
        """
        batch = self.batch
        if not self._frames_left:
            raise ResetNeeded("no episode is running; call reset()")
        batch.put_actions(0, self.seat.checked_action(action))
        batch.play(batch.everyone)
        terminated, truncated = batch.can_terminate and bool(batch.ended().all()), self._frames_left == 1
        self._frames_left = 0 if terminated else self._frames_left - 1
        if self._renderer:
            self._renderer.record()
        info = batch.step_info(0)
        return batch.observations(0), float(batch.reward(info)), terminated, truncated, info

    def encode(self, covariance: ArrayLike) -> Array:
        """The action that plays a feasible `covariance`, (K, M, M) in W, in this episode."""
        return self.batch.encode(covariance, 0)

    def decode(self, observation: ArrayLike) -> Feedback:
        """An `observation` in physical units."""
        return self.seat.decode(observation)

    def render(self) -> Any:
        """The last frame, by `render_mode`: a picture as (height, width, 3) bytes, a text, or None."""
        return self._renderer.render(0) if self._renderer else None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._renderer:
            self._renderer.close()


class TaskEnv(PowerControlEnv):
    """`PowerControlEnv` in any registered task, as the ids of `register_task` make it.

    It takes that class's `scenario`, `render_mode` and `settings`, with the task's name or object as `task`.
    The reward is `Task.reward`, and a team has the spaces of `TeamEnv`.
    """

    task = ANY_TASK


class TraceEnv(PowerControlEnv):
    """`PowerControlEnv` on recorded channels: step n plays frame n.

    An episode is the whole trace, or a random window of `episode_frames`.

    Args:
        trace: a complex array, a tuple of its real and imaginary parts, or the path of a .npy, .npz, .mat
            or HDF5 file. By default its axes are (time, subcarrier, rx, tx) and its noise power is 1.
        **settings: the fields of `TraceSettings`, `render_mode`, and a `scenario` for the problem's settings.
    """

    def __init__(self, trace: TraceLike | Mapping[str, Any] | None = None, **settings: Any) -> None:
        if isinstance(trace, Mapping) and "trace" in trace:  # all keywords in one, as RLlib gives them
            settings = {**trace, **settings}
            trace = settings.pop("trace")
        super().__init__(trace=require_trace(trace), **settings)
