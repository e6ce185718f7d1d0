"""The speed of the cells task: its step, its default comparison, and its agents' decisions."""

import importlib.util
import sys

import gymnasium as gym
import numpy as np
from numpy_cells import EACH, STATIONS, SUBBANDS, SYMBOLS, NumpyCells
from ratios import CELLS_ID, at_least, at_most, compared, stepper
from waiting import compare_s, decider, new_installation

_ENVS = 64


def _sionna_slots(envs, slots):
    """As `stepper`, for its scheduler, link adaptation and PHY abstraction alone, on SINRs that are given.

    A subband is one resource of one OFDM symbol, which is the least work that it can be asked for.
    """
    import torch
    from sionna.sys import OuterLoopLinkAdaptation, PFSchedulerSUMIMO, PHYAbstraction

    torch.set_num_threads(1)
    shape, phy = [envs, STATIONS], PHYAbstraction()
    scheduler = PFSchedulerSUMIMO(EACH, SUBBANDS, 1, batch_size=shape)
    adaptation = OuterLoopLinkAdaptation(phy, EACH, batch_size=shape)
    sinrs = 10 * torch.empty(*shape, 1, SUBBANDS, EACH).exponential_()

    def run():
        bits = torch.ones(*shape, EACH)
        feedback = -torch.ones(*shape, EACH, dtype=torch.int32)
        effective = None
        for _ in range(slots):
            is_scheduled = scheduler(bits.float(), torch.log2(1 + sinrs))
            resources = SYMBOLS * is_scheduled.sum((-1, -3, -4)).int()
            mcs = adaptation(resources, feedback, effective, mcs_table_index=2, mcs_category=1)
            bits, feedback, effective, *_ = phy(
                mcs, sinrs[..., None] * is_scheduled, mcs_table_index=2, mcs_category=1
            )

    return run, slots * envs


def cells():
    env, rng = gym.make_vec(CELLS_ID, _ENVS, autoreset_mode="same-step"), np.random.default_rng(0)
    ours = stepper(env, 200)
    network = NumpyCells(np.array([drop.gains for drop in env.drops]), rng)
    actions = env.action_space.sample()
    theirs = (lambda: [network.step(actions)[1] for _ in range(200)]), 200 * _ENVS
    yield "batched NumPy's step over ours", *compared(theirs, ours, 5), at_least(3)
    if importlib.util.find_spec("sionna") is None:
        print("sionna-no-rt is not installed; skipping it", file=sys.stderr)
    else:
        yield (
            "a slot of Sionna SYS over our batched step",
            *compared(_sionna_slots(1, 100), ours, 5),
            at_least(10),
        )
        yield (
            "the same with 64 networks in Sionna's batch too",
            *compared(_sionna_slots(_ENVS, 20), ours, 5),
            None,
        )
    for title, envs, settings in (
        ("7 cells", 100, {}),
        ("19 cells", 25, {"cells": 19}),
        ("57 cells", 4, {"cells": 19, "sectors": 3}),
    ):
        batch = gym.make_vec(CELLS_ID, envs, episode_frames=50, **settings)
        times = compared(*(decider(name, batch, 1) for name in ("learned-cells", "cell-pricing")), 7)
        yield f"a decision of `learned-cells` over one of `cell-pricing`, {title}", *times, at_most(0.333)
    times = compared(*(decider(name, gym.make(CELLS_ID), 2) for name in ("learned-cells", "cell-pricing")))
    yield "the same on one observation, 7 cells", *times, None
    with new_installation() as variables:
        first_s, second_s = (compare_s(variables, "--task", "cells", "--agents", "all") for _ in range(2))
    yield (
        "`mxl-gym compare --task cells --agents all` on two cores (s)",
        second_s,
        f"{first_s:.0f} s the first time",
        at_most(60),
    )
