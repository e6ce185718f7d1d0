"""How long things wait in a buffer, first in, first out: the queue task's nats and the cells task's files."""

from typing import NamedTuple

import numpy as np

from mxl_agents.suite import Column
from mxl_gym.support import Array

_TAIL_SHARE = 0.95


def _delay_text(delay_ms: float) -> str:
    return f"{delay_ms:.{1 if delay_ms >= 10 else 2}f}"


MEAN_DELAY = Column("delay\n(ms)", "mean delay (ms)", _delay_text)
TAIL_DELAY = Column("95th perc.\n(ms)", "95th percentile of delay (ms)", _delay_text)


class Waits(NamedTuple):
    """The parts of what entered, in order. All of one part entered in one frame and left in one frame."""

    frames: Array  # how long each waited
    amounts: Array

    @classmethod
    def of(cls, entered: Array, left: Array) -> "Waits":
        """From how much had `entered` and `left` by the end of each frame, both (frames,).

        What is there at the end counts as sent in the next frame, so that stalling does not hide it.
        """
        edges = np.unique(np.concatenate([[0.0], entered, np.minimum(left, entered[-1])]))
        middles = (edges[:-1] + edges[1:]) / 2
        return cls(np.searchsorted(left, middles) - np.searchsorted(entered, middles), np.diff(edges))

    def mean_and_tail(self) -> tuple[float, float]:
        """The mean and the 95th percentile, in frames; NaN if nothing entered."""
        if not len(self.frames):
            return np.nan, np.nan
        order, shares = np.argsort(self.frames), self.amounts / self.amounts.sum()
        tail = np.searchsorted(shares[order].cumsum(), _TAIL_SHARE - 1e-12)  # 19 files of 20 reach it
        return float(shares @ self.frames), float(self.frames[order][tail])
