"""Stock Stable-Baselines3 with `hyperparameters`: learning curves on test seeds, as a page of the manual.

Each finished run is kept in build/stock-training, so the script goes on where it was stopped.
"""

import itertools
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import stable_baselines3
import torch
from joblib import Memory, Parallel, delayed
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

import mxl_agents
import mxl_gym
from mxl_agents import Result
from mxl_agents.catalogue import playable, reference_for
from mxl_agents.recipes import FLAT
from mxl_agents.suite import flat_recipes, suite_of
from mxl_agents.support.tables import markdown_table

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "stock-results.md"
TASKS = ("single", "team", "queue", "efficiency")  # those that the values were tuned in
TRAINING_SEEDS = (10_000_000, 20_000_000, 30_000_000)
TEST_SEEDS = range(200)
POINTS = 5  # of a curve, after its start


class Setup(NamedTuple):
    title: str
    envs: int
    steps: int


SETUPS = (Setup("One environment", 1, 50_000), Setup("A batch of 128", 128, 250_000))
WHOLE_TEAMS = Setup("32 whole teams", 32, 250_000)  # in a team's table, but not in the figure
INTRODUCTION = """\
# Results of stock Stable-Baselines3

Written by `make stock-results`. Each model is an `MlpPolicy` on the task's own observations and rewards, with
[`hyperparameters`](training.md#stock-stable-baselines3). It is trained from three seeds, and played on test
seeds 0 to 199. ± is a 95% interval over both kinds of seed, and a band reaches from the best training seed to
the worst. In the team task, the batch of 128 has one environment for each connection (`shared=True`), and the
batch of 32 has one for each team. Times are for one core. They depend on the machine, so compare the rows.

![Test score against training steps, for each task, algorithm and number of environments](stock-results.png)
"""


class Run(NamedTuple):
    curve: list[Result]
    spent_s: float


def setups_of(task):
    return (*SETUPS, WHOLE_TEAMS) if mxl_gym.build_world(task=task).task_object.team else SETUPS


def tested(agent, task):
    return mxl_agents.evaluate(agent, gym.make(mxl_gym.TASK_IDS[task]), TEST_SEEDS, best_fixed=False)


def train(task, algorithm, setup, seed, recipes):
    """The `recipes` are only the cache's key."""
    torch.set_num_threads(1)
    if setup.envs == 1:
        env = gym.make(mxl_gym.TASK_IDS[task])
    else:
        seats = len(mxl_gym.Episodes(mxl_gym.build_world(task=task)).seats)
        rows = 1 if setup == WHOLE_TEAMS else seats  # of each game
        env = mxl_agents.make_vec_env(setup.envs // rows, task=task, shared=rows > 1)
    kind = getattr(stable_baselines3, algorithm.upper())
    model = kind("MlpPolicy", env, seed=seed, device="cpu", **mxl_agents.hyperparameters(kind, env))
    curve, testing_s, start_s = [], [], time.process_time()

    def on_step(*_):
        if len(curve) < POINTS and model.num_timesteps >= len(curve) * setup.steps / POINTS:
            before_s = time.process_time()
            curve.append(tested(model.policy, task))
            testing_s.append(time.process_time() - before_s)
        return True

    model.learn(setup.steps, on_step)
    spent_s = time.process_time() - start_s - sum(testing_s)
    return Run([*curve, tested(model, task)], spent_s)


def rivals_of(task):
    """The reference first, and only agents whose stored parameters are for this task."""
    world, suite = mxl_gym.build_world(task=task), suite_of(task)
    strongest = playable(world, suite.roster.strongest)[0][0]
    names = [reference_for(world), strongest, *["mxl-warm"] * (not suite.roster.tunes_guests), "uniform"]
    return {name: tested(mxl_agents.make(name, world), task) for name in dict.fromkeys(names)}


def draw(axes, setup, runs, rivals):
    for algorithm, own in runs.items():
        scores = np.array([[point.score.mean() for point in run.curve] for run in own])
        steps = np.linspace(0, setup.steps, POINTS + 1)
        axes.plot(steps, scores.mean(axis=0), marker=".", label=algorithm.upper())
        axes.fill_between(steps, scores.min(axis=0), scores.max(axis=0), alpha=0.15)
    levels = [result.score.mean() for result in rivals.values()]
    for name, level, style in zip(rivals, levels, ("-", "--", "-.", ":"), strict=False):
        axes.axhline(level, color="0.3", linestyle=style, linewidth=0.9, label=name)
    margin = 0.3 * np.ptp(levels)
    axes.set(xlim=(0, setup.steps), ylim=(max(min(levels) - margin, 0), max(levels) + 2 * margin))
    axes.xaxis.set_major_formatter(EngFormatter())


def section(task, runs, rivals):
    reference, rows = next(iter(rivals)), []
    for setup, algorithm in itertools.product(runs, FLAT):
        own = runs[setup][algorithm]
        last = Result.of_runs({seed: run.curve[-1] for seed, run in zip(TRAINING_SEEDS, own, strict=True)})
        rows.append(
            [
                algorithm.upper(),
                f"{setup.envs}, {setup.steps:,}",
                last.estimate.text(),
                ", ".join(f"{run.score.mean():.3f}" for run in last.each_run),
                mxl_agents.difference(last, rivals[reference]).text("+"),
                f"{np.median([run.spent_s for run in own]):.0f}",
            ]
        )
    rows += [[f"`{name}`", "", result.estimate.text(), "", "", ""] for name, result in rivals.items()]
    suite = suite_of(task)
    header = [
        "agent",
        "environments, steps",
        suite.scoring.score_name,
        "each seed",
        f"minus `{reference}`",
        "time (s)",
    ]
    return f"## The {task} task\n\n{suite.scoring.score_notes[0]}\n\n{markdown_table(header, rows)}"


def main():
    cached = Memory(ROOT / "build" / "stock-training", verbose=0).cache(train)
    jobs = [job for task in TASKS for job in itertools.product([task], FLAT, setups_of(task), TRAINING_SEEDS)]
    calls = [partial(cached, *job, flat_recipes(job[1], job[0])[job[2].envs > 1]) for job in jobs]
    done = dict(
        zip(
            jobs,
            Parallel(-1, "multiprocessing", verbose=10, batch_size=1)(delayed(call)() for call in calls),
            strict=True,
        )
    )
    figure, sections = Figure(figsize=(11, 2.8 * len(TASKS)), layout="constrained"), []
    for task, panels in zip(TASKS, figure.subplots(len(TASKS), 2, sharey="row"), strict=True):
        rivals = rivals_of(task)
        runs = {
            setup: {name: [done[task, name, setup, seed] for seed in TRAINING_SEEDS] for name in FLAT}
            for setup in setups_of(task)
        }
        for setup, axes in zip(SETUPS, panels, strict=True):
            draw(axes, setup, runs[setup], rivals)
            axes.set(title=f"{task}: {setup.title.lower()}", xlabel="environment steps")
        better = "lower" if rivals["uniform"].sign > 0 else "higher"
        panels[0].set_ylabel(f"{suite_of(task).scoring.score_name} ({better} is better)")
        panels[1].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        sections.append(section(task, runs, rivals))
    figure.savefig(PAGE.with_suffix(".png"), dpi=100)
    PAGE.write_text("\n".join([INTRODUCTION, *sections]), encoding="utf-8")


if __name__ == "__main__":
    main()
