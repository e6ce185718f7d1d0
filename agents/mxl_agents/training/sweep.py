"""Many runs through joblib. A worker sends its run folder back, so no folder has to be shared."""

import itertools
import re
import shutil
import tempfile
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mxl_agents.evaluation.runs import require_finished
from mxl_agents.results.comparison import Comparison
from mxl_agents.results.files import RESULTS_FILE, StoredResults
from mxl_agents.results.result import Result
from mxl_agents.suite import Scoring, suite_of
from mxl_agents.support.parallel import Runner, workers
from mxl_agents.support.progress import Progress
from mxl_agents.support.terminal import command_text
from mxl_agents.training.folder import read_plan
from mxl_agents.training.plan import Plan
from mxl_agents.training.worlds import require_playable, worlds_of
from mxl_gym import InputError
from mxl_gym.support import atomic_file, require_extra

_ONE_RUN_A_PROCESS = threading.Lock()  # Stable-Baselines3 draws from process-wide generators
_PARALLEL_ATTEMPTS = 2
_MEASURES = ("score", "score_ci95", "difference", "difference_ci95", "gap_closed", "gap_closed_ci95")


class Outcome(NamedTuple):
    name: str
    files: dict[str, bytes]
    error: str | None


def job_name(plan: Plan) -> str:
    return f"{plan.algorithm}-{re.sub(r'[^A-Za-z0-9_-]+', '_', plan.title)[:80]}-{plan.seed}"


def plans_by_method(plans: Sequence[Plan]) -> list[list[Plan]]:
    """Groups of neighbours that differ only in their seeds."""
    return [list(runs) for _, runs in itertools.groupby(plans, lambda plan: plan.replace(seed=0))]


def _one_line(error: BaseException) -> str:
    text = " ".join(str(error).split())[:300]
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"


def run_job(name: str, plan: dict[str, Any], device: str) -> Outcome:
    try:
        require_extra("stable_baselines3", "train")
        with _ONE_RUN_A_PROCESS, tempfile.TemporaryDirectory() as scratch:
            from mxl_agents.training.run import Run

            Run(Plan(**plan), device).finish(Path(scratch), Progress(shown=False), with_rivals=False)
            return Outcome(name, {path.name: path.read_bytes() for path in Path(scratch).iterdir()}, None)
    except Exception as error:  # one failed job must not end the others
        return Outcome(name, {}, _one_line(error))


def _store(outcome: Outcome, folder: Path) -> None:
    """The run folder appears whole, or not at all."""
    draft = folder / f".{outcome.name}.partial"
    shutil.rmtree(draft, ignore_errors=True)
    for name, content in outcome.files.items():
        with atomic_file(draft / Path(name).name) as file:
            file.write(content)
    draft.rename(folder / outcome.name)


def as_begun(plans: Sequence[Plan], folder: Path, keep_episodes: bool) -> list[Plan]:
    """A method that has a run in the folder keeps that run's defaults, which may be an earlier release's."""
    kept, names = [], ["recipe_values", *["episodes"] * keep_episodes]
    for runs in plans_by_method(plans):
        stored = next(
            (read_plan(folder / name) for name in map(job_name, runs) if (folder / name).exists()), None
        )
        kept += [plan.replace(**{name: getattr(stored, name) for name in names if stored}) for plan in runs]
    return kept


def unfinished(plans: Sequence[Plan], folder: Path) -> dict[str, Plan]:
    named: dict[str, Plan] = {}
    for plan in plans:
        name = job_name(plan)
        if named.setdefault(name, plan) != plan:
            raise InputError(f"two scenarios would share the run folder {name}; rename one of the files")
        if (folder / name).exists():
            if not read_plan(folder / name).same_job(plan):
                raise InputError(
                    f"{folder / name} was run with other settings or channels; choose another --out"
                )
            summary(plan, folder)  # so that a folder without this run's results fails now, and not at the end
    return {name: plan for name, plan in named.items() if not (folder / name).exists()}


def unplayable(plans: Sequence[Plan]) -> dict[str, str]:
    """The causes for the jobs that are bound to fail, found without training."""
    causes: dict[str, str] = {}
    for runs in plans_by_method(plans):
        try:
            require_playable(runs[0], worlds_of(runs[0]).validation)
        except InputError as error:
            causes |= dict.fromkeys(map(job_name, runs), _one_line(error))
    return causes


def sweep(
    pending: dict[str, Plan],
    folder: Path,
    scheduler: str | None,
    jobs: int | None,
    device: str,
    done: Callable[[], None],
) -> dict[str, str]:
    """Run the jobs, storing each as it ends. Returns the errors of those that failed."""
    pending, errors = dict(pending), {}

    def attempt(run: Runner, names: list[str]) -> None:
        for _, outcome in run([partial(run_job, name, dict(pending[name]), device) for name in names]):
            if outcome.error is None:
                _store(outcome, folder)
            else:
                errors[outcome.name] = outcome.error
            del pending[outcome.name]
            done()

    with workers(scheduler, jobs) as run:
        for _ in range(_PARALLEL_ATTEMPTS):  # a killed worker takes joblib's whole call with it
            with suppress(Exception):
                attempt(run, list(pending))
        for name in list(pending):  # alone, a job that kills its worker harms no other
            try:
                attempt(run, [name])
            except Exception as error:
                errors[name] = _one_line(error)
    return errors


def method_summary(plans: Sequence[Plan], folder: Path) -> dict[str, Any]:
    """As `summary`, of the finished runs of one method together. The `plans` differ only in their seeds."""
    found = {str(plan.seed): Comparison.load(folder / job_name(plan)) for plan in plans}
    first, label = next(iter(found.values())), plans[0].policy_label
    result = Result.of_runs({seed: own.results[label] for seed, own in found.items()})
    together = replace(first, results=first.results | {label: result})
    row = together.to_pandas().set_index("agent").loc[label]
    return summary(plans[0], folder) | {"seed": "all"} | {name: row[name] for name in _MEASURES}


def scorings(plans: Sequence[Plan], folder: Path) -> list[Scoring]:
    """Those of the finished runs in `folder`, which their scenarios may make differ."""
    return [
        suite_of(StoredResults.read(folder / job_name(plan) / RESULTS_FILE).task).scoring for plan in plans
    ]


def summary(plan: Plan, folder: Path) -> dict[str, Any]:
    """The row of the plan's own policy in the results of its finished run, which lies in `folder`."""
    run = folder / job_name(plan)
    remedy = f"finish it with mxl-gym train --resume {command_text(run)}"
    if not (run / RESULTS_FILE).exists():
        raise InputError(f"{run} holds a run that has no results yet; {remedy}")
    require_finished(run)
    stored = StoredResults.read(run / RESULTS_FILE)
    if plan.policy_label not in stored.agents:
        raise InputError(f"{run}: its {RESULTS_FILE} is not that of its trained policy; {remedy}")
    head = {
        "algorithm": plan.algorithm,
        "scenario": plan.title,
        "seed": plan.seed,
        "reference": stored.reference,
    }
    policy = dict(stored.agents[plan.policy_label])
    return head | {name: float("nan") if policy.get(name) is None else policy[name] for name in _MEASURES}
