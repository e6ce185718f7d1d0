"""Power control in time-varying multi-user MIMO-OFDMA networks, as Gymnasium environments."""

from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from mxl_gym import wrappers
from mxl_gym.control.utility import Utility
from mxl_gym.envs.arguments import EnvLike, build_world, controller_of, reward_of, seat_of, team_of, world_of
from mxl_gym.envs.batch import Frame
from mxl_gym.envs.cell_observations import CellFeedback
from mxl_gym.envs.cells import Cells, StationSeat, team_from
from mxl_gym.envs.episodes import Episodes, export_episode, watch
from mxl_gym.envs.observations import Feedback
from mxl_gym.envs.policies import Caller, own_copy
from mxl_gym.envs.registration import register_task
from mxl_gym.envs.rewards import Reward
from mxl_gym.envs.seat import FEEDBACK_KINDS, Seat
from mxl_gym.envs.shared import SharedVectorEnv
from mxl_gym.envs.single import PowerControlEnv, TaskEnv, TraceEnv
from mxl_gym.envs.team import Team, TeamFeedback
from mxl_gym.envs.vector import PowerControlVectorEnv, TaskVectorEnv
from mxl_gym.errors import AmbiguousInput, InputError, InputWarning, MissingExtra, require_extra
from mxl_gym.presets import PRESETS
from mxl_gym.radio.channel_model import ChannelModel, Link
from mxl_gym.radio.drop import Drop
from mxl_gym.scenario import Scenario
from mxl_gym.scenario_files import ScenarioLike, load_scenario, scenario_text
from mxl_gym.settings import Settings
from mxl_gym.simulator.state import MEASURES
from mxl_gym.task import DEFAULT_TASK, TASK_IDS, Task, registered_tasks
from mxl_gym.tasks import TASKS
from mxl_gym.tasks.cells import CellsEnv, CellsVectorEnv
from mxl_gym.tasks.efficiency import EfficiencyEnv, EfficiencyVectorEnv
from mxl_gym.tasks.queue import QUEUE_MEASURES, QueueEnv, QueueVectorEnv
from mxl_gym.tasks.sum_rate import SumRateEnv, SumRateVectorEnv
from mxl_gym.tasks.team import TeamEnv, TeamVectorEnv
from mxl_gym.tasks.traffic import QUEUE_SETTINGS
from mxl_gym.traces.numpy_files import read_npz
from mxl_gym.traces.settings import TraceSettings
from mxl_gym.traces.trace import Reading
from mxl_gym.units import RadioUnits
from mxl_gym.world import World
from mxl_gym.worlds.connection import Queue, Service
from mxl_gym.worlds.inspection import ConnectionSummary, TraceSummary, VariableSummary, inspect_trace

if TYPE_CHECKING:
    from mxl_gym.envs.parallel import PowerControlGame

__version__ = version("mxl-gym")
__all__ = [
    "DEFAULT_TASK",
    "FEEDBACK_KINDS",
    "MEASURES",
    "PRESETS",
    "QUEUE_MEASURES",
    "QUEUE_SETTINGS",
    "TASKS",
    "TASK_IDS",
    "AmbiguousInput",
    "Caller",
    "CellFeedback",
    "Cells",
    "CellsEnv",
    "CellsVectorEnv",
    "ChannelModel",
    "ConnectionSummary",
    "Drop",
    "EfficiencyEnv",
    "EfficiencyVectorEnv",
    "EnvLike",
    "Episodes",
    "Feedback",
    "Frame",
    "InputError",
    "InputWarning",
    "Link",
    "MissingExtra",
    "PowerControlEnv",
    "PowerControlVectorEnv",
    "Queue",
    "QueueEnv",
    "QueueVectorEnv",
    "RadioUnits",
    "Reading",
    "Reward",
    "Scenario",
    "Seat",
    "Service",
    "Settings",
    "SharedVectorEnv",
    "StationSeat",
    "SumRateEnv",
    "SumRateVectorEnv",
    "Task",
    "TaskEnv",
    "TaskVectorEnv",
    "Team",
    "TeamEnv",
    "TeamFeedback",
    "TeamVectorEnv",
    "TraceEnv",
    "TraceSettings",
    "TraceSummary",
    "Utility",
    "VariableSummary",
    "World",
    "build_world",
    "controller_of",
    "export_episode",
    "inspect_trace",
    "load_scenario",
    "own_copy",
    "parallel_env",
    "read_npz",
    "register_task",
    "registered_tasks",
    "reward_of",
    "scenario_text",
    "seat_of",
    "team_from",
    "team_of",
    "watch",
    "world_of",
    "wrappers",
]


def parallel_env(scenario: ScenarioLike | World | None = None, **settings: Any) -> "PowerControlGame":
    """The PettingZoo game in which every connection is an agent. It needs the `multiagent` extra.

    Args:
        scenario: as for `PowerControlEnv`.
        **settings: its other arguments, and the `reward` and `task` of `PowerControlGame`.
    """
    require_extra("pettingzoo", "multiagent")
    from mxl_gym.envs.parallel import PowerControlGame

    return PowerControlGame(scenario, **settings)
