"""How agents transfer from the preset drawn-train to drawn-test, as a table in the manual.

Each finished run is kept in build/transfer, so the script goes on where it was stopped.
"""

import itertools
import re
from pathlib import Path

from joblib import Parallel, delayed

import mxl_gym
from mxl_agents import Runs, difference, evaluate, make
from mxl_agents.cli import main as command
from mxl_agents.support.tables import markdown_table
from mxl_agents.tuned import stored_parameters

ROOT = Path(__file__).parents[1]
PAGE, RUNS = ROOT / "docs" / "episode-settings.md", ROOT / "build" / "transfer"
TRAIN, TEST = PRESETS = "drawn-train", "drawn-test"
ALGORITHMS, TRAINING_SEEDS, TEST_SEEDS = ("ppo", "learned"), (0, 1, 2), range(200)
CLASSICAL = ("mxl-warm", "mxl-forecast", "water-filling", "forecast-water-filling", "uniform")
_TABLE = re.compile(r"(?s)(?<=<!-- make transfer -->\n).*(?=<!-- end -->)")


def train(preset, algorithm, seed):
    folder = RUNS / preset / algorithm / str(seed)
    if not (folder / "results.json").exists():
        words = f"train --algorithm {algorithm} --scenario {preset} --seed {seed} --episodes 2 --overwrite"
        assert command([*words.split(), "--out", str(folder)]) == 0


def played(name, made_for, preset):
    """In one preset, with the weights or the parameters that were found in the one that it is `made_for`."""
    world = mxl_gym.build_world(preset)
    if name in ALGORITHMS:
        agent = Runs([RUNS / made_for / name / str(seed) for seed in TRAINING_SEEDS])
    else:
        agent = make(name, world, **stored_parameters(mxl_gym.build_world(made_for)).get(name, {}))
    return evaluate(agent, world, TEST_SEEDS, best_fixed=False)


def table():
    cases, names = ((TRAIN, TRAIN), (TRAIN, TEST), (TEST, TEST)), (*ALGORITHMS, *CLASSICAL)
    results = {name: [played(name, *case) for case in cases] for name in names}
    rival = results["forecast-water-filling"][1]
    rows = [
        [
            f"`{name}`",
            at_home.estimate.text(),
            moved.estimate.text(),
            "" if moved is rival else difference(moved, rival).text("+"),
            "" if name == "uniform" else difference(moved, native).text("+"),
        ]
        for name, (at_home, moved, native) in results.items()
    ]
    header = [
        "agent",
        f"on `{TRAIN}`",
        f"on `{TEST}`",
        "there, minus `forecast-water-filling`",
        "transfer loss",
    ]
    return markdown_table(header, rows)


if __name__ == "__main__":
    jobs = itertools.product(PRESETS, ALGORITHMS, TRAINING_SEEDS)
    Parallel(-1, "multiprocessing", batch_size=1)(delayed(train)(*job) for job in jobs)
    PAGE.write_text(_TABLE.sub(table(), PAGE.read_text("utf-8")), encoding="utf-8")
