"""From the frames of a team's episodes to one `Result`, beside the clairvoyant local optimum."""

from collections.abc import Callable, Sequence

import numpy as np

from mxl_agents.baselines.cooperative import shared_utility, team_limits_w
from mxl_agents.evaluation.recorder import Recorder
from mxl_agents.evaluation.team_optimum import TeamOptimum
from mxl_agents.result import Result
from mxl_gym import Frame, Team
from mxl_gym.control import Objective
from mxl_gym.support import Array


class TeamRecorder:
    """As `Recorder`. The comparator is the `TeamOptimum` of each true frame.

    It is NaN unless it is wanted, the frames hold their links, and all share a built-in utility.
    """

    def __init__(
        self, team: Team, seeds: Sequence[int], most_frames: int, with_optimum: bool, record: bool
    ) -> None:
        self._utility = shared_utility(team) if with_optimum else None
        self._recorders = [
            Recorder(seat, seat.index, seeds, most_frames, False, record) for seat in team.seats
        ]
        self._solver = TeamOptimum(*team_limits_w(team))

    def _optimum(self, frame: Frame) -> tuple[Array, Array]:
        """Its losses and powers, (E, U)."""
        active, target_nats, tolerance, nominal_w = (
            np.stack([info[name] for info in frame.infos], axis=-1)
            for name in ("active", "target_nats", "tolerance", "nominal_power_w")
        )
        if self._utility is None or frame.links is None:
            return np.full(active.shape, np.nan), np.full(active.shape, np.nan)
        objective = Objective(target_nats, tolerance * active, self._utility)
        found = self._solver.solve(frame.links, objective, nominal_w)
        return found.loss * active, found.power_w * active

    def add(self, frame: Frame) -> None:
        """Take in the next frame."""
        losses, powers_w = self._optimum(frame)
        infos = [
            info | {"oracle_loss": losses[:, u], "oracle_power_w": powers_w[:, u]}
            for u, info in enumerate(frame.infos)
        ]
        for recorder in self._recorders:
            recorder.add(frame._replace(infos=infos, links=None))

    def result(self, advance: Callable[[float], None]) -> Result:
        """What was measured. `advance` hears when it is done."""
        parts = [recorder.result(lambda _: None) for recorder in self._recorders]
        advance(1.0)
        return Result.of_team(parts)
