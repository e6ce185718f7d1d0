"""A training run: train, validate, keep the best policy, and end with the comparison."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas
import torch
from threadpoolctl import threadpool_limits

from mxl_agents.agent import Agent
from mxl_agents.catalogue import make, playable, reference_for
from mxl_agents.evaluation.comparing import compare
from mxl_agents.evaluation.entrants import entrant_of
from mxl_agents.evaluation.measuring import evaluate
from mxl_agents.evaluation.runs import CURVE_FILE, RunDocument
from mxl_agents.evaluation.tuning import Tuning, affordable_episodes, reported_episodes
from mxl_agents.learned.policy_files import POLICY_FILE, load_arrays, save_arrays
from mxl_agents.results.comparison import Comparison, save_comparison
from mxl_agents.results.figures import CurvePoint, draw_learning_curve
from mxl_agents.results.result import VALIDATION_SEEDS_FROM, Result, difference
from mxl_agents.suite import suite_of, trained_place
from mxl_agents.support.progress import Progress
from mxl_agents.support.tables import write_csv
from mxl_agents.team import for_task
from mxl_agents.training import folder as files
from mxl_agents.training.plan import Plan, repeating_command
from mxl_agents.training.trainer import Job, Trainer
from mxl_agents.training.worlds import require_playable, varied_worlds, with_varied_feedback, worlds_of
from mxl_gym import InputError
from mxl_gym.support import Array, one_save, require_extra

_CHECKPOINTS = 20
_VALIDATION_EPISODES = 100


def checked_device(name: str) -> str:
    name = ("cuda" if torch.cuda.is_available() else "cpu") if name == "auto" else name
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"--device {name} cannot be used: {str(error).splitlines()[0][:120]}") from None
    return name


@contextmanager
def _one_thread() -> Iterator[None]:
    """The networks are too small to gain from more, and results then do not depend on the core count."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(before)


class Run:
    """A plan, ready to be carried out. All that can be checked is, before a file is touched."""

    def __init__(self, plan: Plan, device: str = "cpu", tensorboard: bool = False) -> None:
        self.plan, self._device, self._tensorboard = plan, checked_device(device), tensorboard
        if tensorboard:
            require_extra("tensorboard", "train")
        self.worlds = worlds_of(plan)
        self._baselines = Tuning(self.worlds.test, self.worlds.tuning)
        self._seat = trained_place(self.worlds.validation)
        require_playable(plan, self.worlds.validation)

    def _validate(self, agent: Agent) -> Result:
        world = self.worlds.validation
        episodes = affordable_episodes(world, _VALIDATION_EPISODES)
        seeds = range(VALIDATION_SEEDS_FROM, VALIDATION_SEEDS_FROM + episodes)
        return evaluate(agent, world, seeds, best_fixed=False, progress=False)

    def _validated_reference(self) -> Result:
        name = reference_for(self.worlds.validation)
        parameters = self._baselines.parameters({name: entrant_of(name)})[name]
        return self._validate(make(name, self.worlds.validation, None, **parameters))

    def _new_trainer(self, steps: int, checkpoint: dict[str, Array] | None) -> Trainer:
        """A run keeps the features that it began with."""
        plan, worlds, stream = self.plan, self.worlds.training, self.plan.stream(steps)
        training = suite_of(plan.task).training
        features = training.features(self._seat, checkpoint)
        if plan.varied and features in training.variations_by_features:
            worlds = varied_worlds(self.worlds.whole, training.variations_by_features[features])
        if plan.varied and features.endswith("inferring"):
            worlds = with_varied_feedback(worlds)
        module, _, name = plan.method.trainer.partition(".")
        kind = getattr(importlib.import_module(f"{__package__}.{module}"), name)
        torch.manual_seed(int(stream.generate_state(1)[0]))
        return kind(Job(worlds, plan.recipe, plan.total_steps, stream, self._device, steps, features))

    def _resumed(self, checkpoint: Path) -> tuple[Trainer, list[CurvePoint]]:
        """The trainer and the curve as the checkpoint left them, or new ones."""
        if not checkpoint.exists():
            return self._new_trainer(0, None), []
        description, arrays = load_arrays(checkpoint, "checkpoint")
        curve = [CurvePoint(*row) for row in description["curve"]]
        trainer = self._new_trainer(curve[-1].steps, arrays)
        trainer.restore(arrays)
        return trainer, curve

    @one_save()
    def _checkpoint(self, folder: Path, trainer: Trainer, curve: list[CurvePoint], reference: Result) -> None:
        """Validate the policy, add it to the curve, keep it if it is the best so far, and save the state."""
        plan, policy = self.plan, trainer.policy()
        result = self._validate(for_task(self.worlds.validation, policy.agent, policy.is_central))
        point = CurvePoint(
            trainer.steps, float(result.score.mean()), difference(result, reference).half_width
        )
        gains = [result.sign * (earlier.validation_score - point.validation_score) for earlier in curve]
        if plan.keep == "last" or all(gain > 0 for gain in gains):
            origin = {
                "algorithm": plan.algorithm,
                "seed": plan.seed,
                "command": repeating_command(plan, self.worlds.whole),
                "task": plan.task,
                "gamma": plan.recipe.gamma,
                "steps": trainer.steps,
            }
            save_arrays(folder / POLICY_FILE, policy.description | origin, policy.arrays)
        curve.append(point)
        save_arrays(folder / files.CHECKPOINT_FILE, {"curve": curve}, trainer.state())
        if self._tensorboard:
            scores = {"validation/score": point.validation_score, "validation/mxl": reference.score.mean()}
            _log(folder / files.TENSORBOARD_FOLDER, point.steps, scores | trainer.losses())

    def _train(self, folder: Path, reference: Result, progress: Progress) -> list[CurvePoint]:
        trainer, curve = self._resumed(folder / files.CHECKPOINT_FILE)
        doing, total_steps = f"training {self.plan.algorithm}", self.plan.total_steps
        with progress.bar(doing, total_steps) as bar:
            for until_steps in np.linspace(0, total_steps, _CHECKPOINTS + 1).astype(int).tolist():
                if curve and trainer.steps >= until_steps:
                    continue
                if until_steps:
                    trainer.advance(until_steps, bar.move_to)
                self._checkpoint(folder, trainer, curve, reference)
                bar.describe(
                    f"{doing}: score {curve[-1].validation_score:.3f}, reference {reference.score.mean():.3f}"
                )
        return curve

    def _compare(self, folder: Path, with_rivals: bool, progress: Progress) -> Comparison:
        """The best policy and its rivals on the test episodes."""
        plan, world = self.plan, self.worlds.test
        rivals = playable(world, suite_of(world).training.rivals if with_rivals else ())[0]
        return compare(
            {plan.policy_label: folder / POLICY_FILE} | {name: name for name in rivals},
            world,
            range(reported_episodes(world, plan.episodes)),
            tune=self._baselines,
            progress=progress.shown,
            title=f"{plan.title}, last quarter" if plan.trace else plan.title,
        )

    def finish(self, folder: Path, progress: Progress, with_rivals: bool = True) -> Comparison:
        """Train from the folder's checkpoint, if it has one, and write the results."""
        files.write_plan(folder, self.plan)
        with _one_thread():
            with progress.bar("validating the reference", None):
                reference = self._validated_reference()
            curve = self._train(folder, reference, progress)
            comparison = self._compare(folder, with_rivals, progress)
        title = f"{self.plan.algorithm} on {self.plan.title}"
        with one_save():
            write_csv(folder / f"{CURVE_FILE}.csv", pandas.DataFrame(curve), RunDocument.newest())
            draw_learning_curve(title, curve, comparison.reference, reference, folder / f"{CURVE_FILE}.png")
            save_comparison(comparison, folder)
        return comparison


def _log(folder: Path, steps: int, values: dict[str, float]) -> None:
    from torch.utils.tensorboard import SummaryWriter

    with SummaryWriter(str(folder)) as writer:
        for name, value in values.items():
            writer.add_scalar(name, value, steps)
