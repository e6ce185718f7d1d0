"""Drawn frames as a torch `Dataset`."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from mxl_agents.evaluation.drawing import TRAINING_SEEDS, draw_channels
from mxl_agents.evaluation.entrants import AgentLike
from mxl_gym import EnvLike, InputError


class ChannelDataset(Dataset[dict[str, Tensor]]):
    """A torch dataset of the frames of `mxl_agents.draw_channels`, held in memory.

    An item is a dict of tensors with that function's keys. A slice or a tensor of indices gives a batch at
    once, which is quicker than a `DataLoader`.

    Args:
        env: any environment of mxl_gym.
        seeds: one for each episode.
        agent: who plays while they are drawn.
        with_links: for a team, add the cross links.
        dtype: torch.float32 or torch.float64. Channels are complex, of that precision.

    Attributes:
        frames: all items, stacked.
    """

    def __init__(
        self,
        env: EnvLike,
        seeds: Iterable[int] = TRAINING_SEEDS,
        agent: AgentLike | None = None,
        *,
        with_links: bool = False,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        if dtype not in (torch.float32, torch.float64):
            raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype}")
        drawn = draw_channels(env, seeds, agent, with_links=with_links)
        self.frames: dict[str, Tensor] = {}
        while drawn:  # one at a time, so that no more than one is in memory twice
            name, values = drawn.popitem()
            kind = {"c": dtype.to_complex(), "f": dtype}.get(values.dtype.kind)
            self.frames = {name: torch.as_tensor(values, dtype=kind).flatten(0, 1)} | self.frames

    def __len__(self) -> int:
        return len(self.frames["active"])

    def __getitem__(self, index: Any) -> dict[str, Tensor]:
        return {name: values[index] for name, values in self.frames.items()}
