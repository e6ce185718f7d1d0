"""The team task: one controller plays every connection."""

from typing import Any, ClassVar

from mxl_gym.envs.registration import register_built_in
from mxl_gym.envs.single import PowerControlEnv
from mxl_gym.envs.vector import PowerControlVectorEnv
from mxl_gym.support.arrays import Numbers
from mxl_gym.task import Info
from mxl_gym.tasks.single import PowerTask


class TeamTask(PowerTask):
    """The reward is minus the score, so that a strong connection does not drown a weak one."""

    name = "team"
    team = True
    preset = "dense"
    trace_defaults: ClassVar[dict[str, Any]] = {"feedback": "prices"}

    def reward(self, frame: Info) -> Numbers:
        return -self.score(frame)


class TeamEnv(PowerControlEnv):
    """One controller chooses the covariances of every connection, to minimise their mean score.

    ## Description

    The network of `PowerControlEnv`, by default on the preset "dense": seven small cells, in which selfish
    connections drive one another to full power. The attribute `seat` is a `Team`, which has `encode` and
    `decode`.

    ## Action space

    Each connection's action in `PowerControlEnv`, concatenated.

    ## Observation space

    Each connection's observation, concatenated. Two kinds of feedback add to each:

    | entries | content |
    |---|---|
    | K M^2 | half the matrix logarithm of I + nominal power x price; with "prices" or "links" |
    | 2 U K N M | asinh of Re and Im of sqrt(nominal power / K M) x the links into its receiver; "links" |

    ## Rewards

    Minus the team's score: the mean over the connections of loss / nominal power. `info` has the usual keys
    and `active` and `station`, all with the connection axis first. Matrices are padded to the most antennas.

    ## Starting state and episode end

    As in `PowerControlEnv`: a seed has the same drop and fading in both.

    ## Arguments

    `scenario`, `render_mode` and the `settings` of `PowerControlEnv`, but no `others`. A `trace` must hold
    the cross links, and has feedback="prices" unless you say otherwise.

    ## Version history

    - v0: the first.
    """

    task = "team"


class TeamVectorEnv(PowerControlVectorEnv):
    """The vector form of `TeamEnv`. Its infos have the environment axis first, and then the connections'.

    `num_envs`, `scenario`, `autoreset_mode`, `threads`, `max_episode_steps`, `render_mode` and the `settings`
    are as for `PowerControlVectorEnv`.
    """

    task = "team"


TASK = TeamTask()
register_built_in(TASK, "MXLPowerControlTeam-v0", TeamEnv, TeamVectorEnv)
