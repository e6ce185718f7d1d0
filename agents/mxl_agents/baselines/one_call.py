"""The base of the agents whose whole decision is one compiled call."""

import numpy as np

from mxl_agents.agent import Agent, Memory
from mxl_gym import Seat
from mxl_gym.support import Array

_SECOND_CLOCK = 0.8  # the clock, 1 / sqrt(1 + frames), is below this from an episode's second frame on


def suits_one_call(seat: Seat) -> bool:
    """Other utilities and projections need Python."""
    return seat.utility == "target" and seat.projection == "scaled"


class OneCallAgent(Agent):
    """Goes from observations to actions in one kernel, `_play`, where it can, and otherwise through `act`.

    Both ways call the same compiled parts. A class sets `_is_one_call` for itself alone, since `_play` would
    go past the methods of a subclass.
    """

    _is_one_call = False

    def _play(self, memory: Memory, seen: Array) -> Memory:
        """A new memory with the "actions" for these observations, which are doubles (E, size)."""
        raise NotImplementedError

    def _answer(self, observations: Array, memory: Memory) -> Memory:
        if not self._is_one_call or observations.ndim > 2:
            return super()._answer(observations, memory)
        seen, last = observations.astype(float), memory.get("observations")
        if last is None or last.shape != seen.shape or np.count_nonzero(seen[:, 0] > _SECOND_CLOCK):
            memory = self.recall(self.seat.decode(seen), memory)
        elif not np.count_nonzero(last != observations):  # the same report must not be taken in twice
            return memory
        return self._play(memory, seen) | {"observations": observations}
