"""A task's leaderboard as one Markdown page. Its `Suite` gives the cases, and picks the tables."""

import os
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mxl_agents.baselines.parameters import BASELINES
from mxl_agents.catalogue import for_task, make, playable
from mxl_agents.evaluation import evaluate_game
from mxl_agents.evaluation.lineup import line_up, made_agents
from mxl_agents.evaluation.runs import Runs
from mxl_agents.evaluation.tuning import reported_episodes
from mxl_agents.reports.comparison import Comparison
from mxl_agents.reports.comparison_report import agents_table, runs_notes
from mxl_agents.reports.text import markdown_table, markdown_text
from mxl_agents.result import Estimate, Result, difference
from mxl_agents.study.comparing import compare
from mxl_agents.study.curves import Curves
from mxl_agents.study.methods import Method, methods_of, with_all_seeds
from mxl_agents.study.timing import TIMING_ROUNDS, decision_times_s
from mxl_agents.study.varying import vary
from mxl_agents.suite import UNTRAINED, Case, Suite, suite_of
from mxl_agents.support.numbers import number_text
from mxl_agents.support.parallel import results_of
from mxl_agents.support.progress import Progress
from mxl_gym import DEFAULT_TASK, TASKS, Scenario, World, build_world

Cell = Callable[[Comparison], str]  # of a case's row
_METHOD = """\
Episodes use test seeds from 0, which nothing was tuned or trained on, and ± is a 95% interval over them.
Differences are paired by seed. The baselines are tuned for each case.
"""
_SEEDS = """\
Each policy was trained from several seeds, and its interval covers both those seeds and the drops. The last
column is its score minus that of the best classical agent with the same feedback. The other tables average a
built-in policy over these seeds too. The package ships the weights of seed 0.
"""
_TRACES = """
A trace is one episode with the default power limit and target. Its [intervals](evaluation.md#intervals) come
from blocks of its frames, and are left out if it is too short to give independent blocks. Its baselines are
tuned on its first quarter, and all agents are scored on the rest.
"""


def trace_case(text: str) -> Case:
    """From 'FILE key=H mean_snr_db=20'."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.commenters, words.escape = True, "", ""  # a Windows path has backslashes
    path, *pairs = [text] if os.path.exists(text) else words
    return Case(
        Path(path).name, {"trace": path} | {pair.partition("=")[0]: pair.partition("=")[2] for pair in pairs}
    )


def _holds_zero(paired: Estimate) -> bool:
    return abs(paired.mean) <= paired.half_width


def _is_loss(paired: Estimate, rival: Result) -> bool:
    return rival.sign * paired.mean > 0 and not _holds_zero(paired)


def lead_text(found: Comparison, label: str, rival: str) -> str:
    """The agent's score minus its `rival`'s, and that as a share of the rival's."""
    if label not in found.results:
        return "-"
    ours, theirs = found.results[label], found.results[rival]
    paired = difference(ours, theirs)
    remark, is_loss = f"{paired.mean / abs(theirs.score.mean()):+.1%}", _is_loss(paired, theirs)
    if _holds_zero(paired):
        # A few runs that differ widely make the interval so wide that it can hide a clear loss.
        losses = [_is_loss(difference(run, theirs), theirs) for run in ours.each_run]
        if all(losses):
            remark, is_loss = f"{remark}; every run loses", True
        elif any(losses):
            remark = f"tie; a loss in {sum(losses)} of {len(losses)} runs"
        else:
            remark = "tie"
    text = f"{paired.text('+')} ({remark})"
    return f"**{text}**" if is_loss else text


@dataclass(frozen=True)
class Leaderboard:
    """The cases as they were played, and the parts that a suite makes its sections of."""

    suite: Suite
    comparisons: list[Comparison]  # the first is of the default environment
    methods: dict[str, Method]
    seeds: range
    path: Path  # of the page

    LEAD_KEY = "Bold: learning loses. Tie: the interval includes zero, and not every training run loses."

    @property
    def scores_key(self) -> str:
        key = "The best score of each case is bold. A dash means that the agent cannot play that case.\n"
        return key + _TRACES * any(found.setup.reading for found in self.comparisons)

    def table(self, columns: Mapping[str, Cell]) -> str:
        """A row for each case, with these `columns` by their headings."""
        rows = [
            [markdown_text(one.title), *(cell(one) for cell in columns.values())] for one in self.comparisons
        ]
        return markdown_table(["case", *columns], rows)

    def scores(
        self, names: Sequence[str], is_best_bold: bool = False, with_median: bool = False
    ) -> dict[str, Cell]:
        def cell(name: str, found: Comparison) -> str:
            if (result := found.results.get(name)) is None:
                return "-"
            text = result.estimate.text() + f" ({number_text(result.median_score)})" * with_median
            return f"**{text}**" if is_best_bold and name == found.ranking[0] else text

        return {f"`{name}`": partial(cell, name) for name in names}

    @property
    def oracle(self) -> dict[str, Cell]:
        name = self.suite.comparator.name
        return {name: lambda found: number_text(found.of_reference.oracle_score.mean())} if name else {}

    @property
    def episodes(self) -> dict[str, Cell]:
        return {"episodes": lambda found: str(len(found.of_reference.seeds))}

    def best_classical(self, found: Comparison) -> str:
        names = (*self.suite.board_agents, found.reference)
        rivals = [name for name in names if name.partition(":")[0] in BASELINES]
        return next(name for name in found.ranking if name in rivals)

    def lead(self, name: str) -> Cell:
        return lambda found: lead_text(found, name, self.best_classical(found))

    def figure_path(self, name: str) -> Path:
        return self.path.with_name(f"{self.path.stem}-{name}.png")

    def varied(self, setting: str, values: Sequence[Any]) -> Curves:
        world = build_world(task=self.suite.task)
        agents = {
            name: with_all_seeds(name, world, self.methods.values()) for name in self.suite.board_agents
        }
        return vary(setting, values, agents, world, self.seeds)

    def _seeds_section(self) -> str:
        """The methods that were trained from several seeds."""
        rows = []
        for label, method in self.methods.items():
            if isinstance(method.agent, Runs):
                found = self._played_elsewhere(label, method) if method.case else self.comparisons[0]
                result, rival = found.results[label], self.best_classical(found)
                scores = ", ".join(number_text(run.score.mean()) for run in result.each_run)
                cells = [", ".join(method.paths), scores, result.estimate.text(), f"`{rival}`"]
                rows.append([markdown_text(label), *cells, lead_text(found, label, rival)])
        header = ["policy", "seeds", "scores", "mean", "best classical", "learning's difference"]
        return f"## Training seeds\n\n{_SEEDS}{self.LEAD_KEY}\n\n{markdown_table(header, rows)}" * bool(rows)

    def _played_elsewhere(self, label: str, method: Method) -> Comparison:
        world = method.world(self.suite)
        rivals = {name: name for name in playable(world, self.suite.strongest)[0]}
        return compare({label: method.agent} | rivals, world, self.seeds, best_fixed=False)

    def _game(self, name: str, world: World) -> list[Result]:
        """Each connection's result when all play this agent. They play one training run at a time."""

        def played(agent: str | Path) -> list[Result]:
            seated = [make(agent, world, seat) for seat in range(len(world.connections))]
            return evaluate_game(seated, world, self.seeds)

        agent = with_all_seeds(name, world, self.methods.values())
        if not isinstance(agent, Runs):
            return played(agent)
        by_seat = zip(*map(played, agent.agents.values()), strict=True)
        return [Result.of_runs(dict(zip(agent.agents, results, strict=True))) for results in by_seat]

    def same_agent_in_all_seats(self, name: str) -> str:
        """A section on the game in which every connection plays this agent, or else the reference."""
        world, reference = build_world(task=self.suite.task), self.comparisons[0].reference
        seats = range(len(world.connections))
        games = {own: self._game(own, world) for own in (reference, name)}
        rows = [[f"all `{own}`", *(result.estimate.text() for result in games[own])] for own in games]
        rows.append(
            ["difference", *(one.text("+") for one in map(difference, games[name], games[reference]))]
        )
        quarters = [np.array_split(result.score_curve.mean(axis=0), 4) for result in games[name]]
        means = [", ".join(f"{part.mean():.2f}" for part in own) for own in quarters]
        rows.append([f"`{name}`, by quarter of the episode", *means])
        table = markdown_table(["", *(f"connection {seat}" for seat in seats)], rows)
        return f"## The same agent on all connections\n\n{table}"

    def decision_times(self) -> str:
        """A section with the median time of `predict` on one observation, over a default episode."""
        world, frame_s, rows = build_world(task=self.suite.task), Scenario().frame_duration_s, []
        for name, median_s in decision_times_s(self.suite.agents, world).items():
            rows.append([f"`{name}`", f"{1e3 * median_s:.2f}", f"{median_s / frame_s:.0%}"])
        table = markdown_table(["agent", "ms", f"of a {1e3 * frame_s:g} ms frame"], rows)
        key = (
            f"The median `predict` on one observation, in the best of {TIMING_ROUNDS} rounds. "
            "Times depend on the machine, so compare the rows."
        )
        return f"## Time per decision\n\n{key}\n\n{table}"

    def _default_section(self) -> str:
        suite, first = self.suite, self.comparisons[0]
        header, rows = agents_table(first, [key for key in suite.columns if not key.startswith("regret")])
        rows = [[markdown_text(name), *cells] for name, *cells in rows]
        table = markdown_table([name.replace("\n", " ") for name in header], rows)
        oracle = suite.comparator.note.format(number_text(first.of_reference.oracle_score.mean()))
        notes = "".join(f"{note}\n" for note in (oracle, *map(markdown_text, runs_notes(first))) if note)
        return f"## The default environment, {len(first.of_reference.seeds)} episodes\n\n{table}\n{notes}"

    def _commands(self) -> str:
        commands = [command for method in self.methods.values() for command in method.commands]
        lines = "".join(command.replace("`", "").replace("\n", " ") + "\n" for command in commands)
        return f"The policies come from:\n\n```sh\n{lines}```\n" if commands else ""

    def page(self) -> str:
        suite, task = self.suite, self.suite.task
        target = "make leaderboard" + f"-{task}" * (task != DEFAULT_TASK)
        command = target if task in TASKS else f"mxl-gym leaderboard --task {task}"
        notes = [
            f"Written by `{command}`.",
            *suite.score_notes_for(self.comparisons[0].of_reference),
            _METHOD,
        ]
        opening = [f"# Leaderboard of the {task} task\n", "\n".join(notes), suite.board_introduction]
        default = [self._default_section(), self._seeds_section(), self._commands()]
        parts = [*opening, *default, *suite.board_sections(self)]
        return "\n".join(filter(None, parts))


def board_lineup(world: World, names: Sequence[str], methods: Sequence[Method] = ()) -> dict[str, Any]:
    """Those of the `names` that can play here, with their seeds in `methods`, and the untrained network."""
    suite = suite_of(world)
    agents = {name: with_all_seeds(name, world, methods) for name in playable(world, names)[0]}
    has_network = suite.algorithms.keys() & agents.keys()
    return agents | (
        {UNTRAINED: for_task(world, suite.untrained, suite.has_central_policy)} if has_network else {}
    )


def _play_case(
    title: str, world: World, episodes: int, methods: dict[str, Method], is_first: bool
) -> Comparison:
    """The first case plays every agent, the policies that do not ship too, and a comparator that is slow."""
    suite = suite_of(world)
    names = dict.fromkeys((*suite.agents, *suite.board_agents) if is_first else suite.board_agents)
    agents = board_lineup(world, list(names), list(methods.values()))
    if is_first:
        others = {label: own.agent for label, own in methods.items() if not (own.is_shipped or own.case)}
        agents |= suite.board_extras(world) | others
    seeds = range(reported_episodes(world, episodes))
    return compare(agents, world, seeds, best_fixed=is_first and suite.comparator.needs_links, title=title)


def _chosen_cases(suite: Suite, presets: Sequence[str] | None, preset: str) -> list[Case]:
    """With `presets`, the first case and those on them. `preset` is the task's default."""
    first, *cases = suite.cases
    if presets is not None:
        cases = [case for case in cases if case.settings.get("scenario", preset) in presets]
        known = [preset, *(case.title for case in cases)]
        cases += [Case(name, {"scenario": name}) for name in dict.fromkeys(presets) if name not in known]
    return [first, *cases]


def leaderboard_page(
    task: str,
    path: Path,
    episodes: int,
    progress: Progress,
    presets: Sequence[str] | None = None,
    traces: Sequence[str] = (),
    policies: Sequence[Path] = (),
) -> str:
    """The text of the page `path`. Any figure is drawn beside it."""
    suite, default = suite_of(task), build_world(task=task)
    cases = [*_chosen_cases(suite, presets, default.task_object.preset), *map(trace_case, traces)]
    worlds = [build_world(task=task, **case.settings) for case in cases]
    methods = methods_of(suite, policies)
    for label, method in methods.items():  # so that a wrong one fails now
        world = method.world(suite)
        made_agents(line_up({label: method.agent}, [world]).specs, world)
    jobs = [
        partial(_play_case, case.title, world, episodes, methods, is_first=place == 0)
        for place, (case, world) in enumerate(zip(cases, worlds, strict=True))
    ]
    with progress.bar("playing", len(jobs) + 1) as bar:
        comparisons = results_of(jobs, bar.advance, None if len(jobs) > 2 else 1)
        return Leaderboard(suite, comparisons, methods, range(episodes), path).page()
