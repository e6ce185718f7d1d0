"""Our leaderboards' prose and figures, around the numbers in benchmarks/results. Nothing is played here."""

from functools import partial

import numpy as np
from leaderboard_extras import (
    DECISIONS,
    EFFORT_EPISODES,
    EFFORTS,
    GAME,
    PERCENTILES,
    TIMED,
    TIMED_AGENTS,
    TIMED_FRAMES,
)
from matplotlib.ticker import FormatStrFormatter, LogLocator
from timing import TIMING_ROUNDS

from mxl_agents.evaluation.leaderboard import board_agents
from mxl_agents.results.board import best, estimate_text
from mxl_agents.results.canvas import Canvas, finished, label
from mxl_agents.results.column_figures import COLUMN_DPI, Line, add_legend, column, draw_lines
from mxl_agents.results.summary import score_notes
from mxl_agents.suite import UNTRAINED, suite_of
from mxl_agents.support.tables import markdown_table
from mxl_agents.support.terminal import number_text, percent_text
from mxl_gym import Scenario
from mxl_gym.support import plain_style

MARKERS = "osD^v*PX<>h"
LEAST_SHOWN_SHARE = 0.9
SCORES_KEY = "The best score of each case is bold. A dash means that the agent cannot play that case.\n"
EFFICIENCY = "[The efficiency task](efficiency.md) describes the agents.\n"
METHOD = """\
Episodes use test seeds from 0, which nothing was tuned or trained on, and ± is a 95% interval over them.
Differences are paired by seed. The baselines are tuned for each case.
"""
SEEDS = """\
Each policy was trained from several seeds, and its interval covers both those seeds and the drops. The last
column is its score minus that of the best classical agent with the same feedback. The other tables average a
built-in policy over these seeds too. The package ships the weights of seed 0.
"""
TRACES = """
A trace is one episode with the default power limit and target. Its [intervals](evaluation.md#intervals) come
from blocks of its frames, and are left out if it is too short to give independent blocks. Its baselines are
tuned on its first quarter, and all agents are scored on the rest.
"""
SINGLE = """\
"Gap closed" is (mxl-warm - agent) / (mxl-warm - oracle). `learned` has one set of weights for the exact
channel and one for all other feedback. `untrained` is its network before any training, which plays almost as
`forecast-water-filling` does at its default parameters. [The single task](single.md) lists the agents.
"""
SPEED = """
At 30 km/h and above, frames 5 ms apart are nearly uncorrelated. The last frame then says little about the
next, and no policy can win much. The `nr-` presets have slots of 0.5 ms, which keeps a car's channel
predictable.
"""
TEAM = """\
[The team task](team.md) describes the agents. `untrained` is `learned-team` before any training. Every
connection runs its own copy of an agent, with parameters that are tuned for the team. Only `central` sees the
cross links. With `trend=0` it uses those of the last frame, and its margin is the best on validation seeds.
A tenth of the drops makes up most of the mean.
"""
TEAM_KEY = """\
Medians are in brackets. Learning's difference is from the best classical agent with the same feedback.
"""
QUEUE = """\
[The queue task](queue.md) describes the agents. `untrained` is `learned-queue` before any training.
"""
QUEUE_KEY = """\
The last column is the score of `learned-queue` minus the best baseline's. A dash means that the agent cannot
play with that feedback.
"""
DELAY = """\
## Power against delay

From `vary` with `holding_cost` at {}, and the baselines tuned
for each. The upper bands are wide because drops differ. The lower panel divides each episode's loss by that
of the reference agent.

![Mean power, and loss over the reference's, against mean delay](<{}>)
"""
SUM_RATE = """\
[The sum-rate task](sum-rate.md) describes the agents. `wmmse`, `forecast-ascent` and `mxl-sum-rate` make 100
iterations, and ten times as many with `starts=10`. `learned-sum-rate` is one graph network in all cases with
scalar links, and the same 16 unfolded layers in all others. `untrained` is either before training; for the
layers, that is the plain iteration at equal time. "Late" is `csi="last"`. The 7 stations are a downlink on
`dense` with wrap-around, each with 4 antennas and 1 W for 4 users with one antenna.
"""
SUM_RATE_KEY = """\
`wmmse` is in bit/s/Hz, and the next two columns are divided by it. The graph network was not trained on any
case with a number of links in its name, nor the layers on late links or on 7 stations. Learning's difference
is the sum rate of `learned-sum-rate` minus that of the best agent in the next table, in bit/s/Hz.
"""
TIME_KEY = """\
Each cell is the sum rate relative to `wmmse` in the first {frames} frames of each episode, and in brackets
the median `predict` on one observation in ms, on one core, in the best of {rounds} rounds. Times depend on
the machine, so compare the rows. All is compiled but the graph network, which runs in NumPy.
The figure leaves out what is under 0.9.

![Sum rate against the time of one decision, for each preset]({figure})

The highest rate within the time that `{policy}` takes:
"""
CELLS = """\
[The cells task](cells.md) describes the agents. `untrained` is `learned-cells` before any training. The rows
of `ppo` are Stable-Baselines3's `MlpPolicy`, shared by all stations, on powers and on schedules.
"""
CELLS_KEY = """\
`proportional-fair` is in Mbit/s, and the other agents are divided by it. `learned-cells` was trained with one
antenna, forecasts and MCS links, on 7 and 19 cells. Learning's difference is its score minus that of the best
classical agent, in Mbit/s.
"""
FILES = """\
[File traffic](traffic.md) describes the model and the agents. The default is 16 Mbit/s in each cell, in files
of 200 kbit. `cell-pricing:pressure=0` sees only which buffers are empty, and is not tuned anew. `untrained`
is `learned-cells` before any training.
"""
FILES_KEY = """\
`proportional-fair` is in ms, and the other agents are divided by it. Learning's difference is its delay minus
that of the best classical agent, in ms.
"""
LOAD = """\
## Delay against load

![The mean delay and the perceived throughput of each agent, against the load of a cell]({figure})

`mxl-gym compare --task cells --traffic files --vary load_mbps=4,10,16,22,28` draws such curves.
They flatten at high loads because an episode of 200 frames cuts long delays short.

## What the policy is trained on

Both have three training seeds, and play the default case.

"""
FILES_LINK = """\
## Link adaptation

The default case again, with the link adaptation that `tune_settings` finds for each agent.

"""
LINK = """\
## Link adaptation

All cases above have the default link adaptation. Here each agent also gets the one that `tune_settings` finds
for it on validation seeds. The baselines' parameters are tuned first, and the policy is that of seed 0.

{table}
Under the default link adaptation, the users' throughputs in all episodes are distributed like this:

![The share of users below each throughput, at 3 and at 30 km/h]({figure})
"""
EFFORT = """\
## Throughput against decision time

Each cell is the score relative to `cell-pricing`, and in brackets the time of one decision in µs, on one core
in a batch of {} episodes. Times depend on the machine, so compare the rows. The classical solvers are
compiled, and the network runs in NumPy.

"""


def rows_of(extras, case):
    return extras[extras["case"] == case].to_dict("records")


def lead(board, name):
    return lambda case: board.lead_text(case.get(name))


def best_classical(case):
    return f"`{best(case)['rival']}`"


def game_section(extras):
    rows = rows_of(extras, GAME)
    reference, learned = (
        [row for row in rows if (row["agent"] == "learned") == is_it] for is_it in (False, True)
    )
    cells = [
        [f"all `{own[0]['agent']}`", *(estimate_text(row, "score") for row in own)]
        for own in (reference, learned)
    ]
    cells.append(["difference", *(estimate_text(row, "difference", "+") for row in learned)])
    quarters = [", ".join(f"{row[f'quarter_{place}']:.2f}" for place in range(4)) for row in learned]
    cells.append(["`learned`, by quarter of the episode", *quarters])
    table = markdown_table(["", *(f"connection {row['connection']:.0f}" for row in learned)], cells)
    return f"## The same agent on all connections\n\n{table}"


def decisions_section(extras):
    frame_s = Scenario().frame_duration_s
    cells = [
        [f"`{row['agent']}`", f"{1e3 * row['decision_s']:.2f}", f"{row['decision_s'] / frame_s:.0%}"]
        for row in rows_of(extras, DECISIONS)
    ]
    key = (
        f"The median `predict` on one observation, in the best of {TIMING_ROUNDS} rounds. "
        "Times depend on the machine, so compare the rows."
    )
    table = markdown_table(["agent", "ms", f"of a {1e3 * frame_s:g} ms frame"], cells)
    return f"## Time per decision\n\n{key}\n\n{table}"


def single_sections(board, extras, page):
    roster = suite_of(board.task).roster
    learned = (*roster.shipped, UNTRAINED)
    family = [name for name in roster.baselines if name.startswith("mxl")]
    others = [name for name in roster.baselines if name not in family]
    return [
        "## Where learning loses\n",
        f"This is each policy's score minus the best classical agent's. {board.LEAD_KEY}\n{SPEED}",
        board.table(
            {"best classical": best_classical} | {f"`{name}`": lead(board, name) for name in learned}
        ),
        f"## Every case\n\n{SCORES_KEY}{TRACES}",
        board.table(board.scores((*family, *learned), is_best_bold=True) | board.episodes),
        board.table(board.scores(others, is_best_bold=True) | board.oracle),
        game_section(extras),
        decisions_section(extras),
    ]


def team_sections(board, extras, page):
    *rivals, learned = board_agents(board.task)

    def with_median(name, case):
        row = case.get(name)
        return f"{estimate_text(row, 'score')} ({number_text(row['median_score'])})" if row else "-"

    def worst_outages(case):
        rows = case[best(case)["rival"]], case.get(learned)
        return ", ".join(percent_text(row["worst_outage"]) if row else "-" for row in rows)

    columns = {f"`{name}`": partial(with_median, name) for name in (*rivals, UNTRAINED, learned)}
    columns |= {
        "learning's difference": lead(board, learned),
        "worst outage: classical, learned": worst_outages,
    }
    return [f"## Every case\n\n{TEAM_KEY}{board.LEAD_KEY}\n", board.table(columns | board.episodes)]


def draw_delays(extras, path):
    labels = {"power_w": "mean power (W)", "relative_loss": "loss / reference's"}
    agents = [(name, rows.sort_values("delay_ms")) for name, rows in extras.groupby("agent", sort=False)]
    with column(2, 3.45) as (figure, panels):
        for (measure, text), axes in zip(labels.items(), panels, strict=True):
            keys = ["delay_ms", measure, f"{measure}_ci95"]
            draw_lines(axes, [Line(name, *rows[keys].to_numpy().T) for name, rows in agents])
            axes.set_ylabel(text)
        panels[-1].set_xlabel("mean delay (ms)")
        add_legend(figure)
    finished(figure, path, COLUMN_DPI)


def queue_sections(board, extras, page):
    draw_delays(extras, figure := page.with_name(f"{page.stem}-delay.png"))
    columns = board.scores((*board_agents(board.task), UNTRAINED)) | board.oracle
    return [
        f"## Every case\n\n{QUEUE_KEY}{board.LEAD_KEY}\n",
        board.table(columns | {"learning's difference": lead(board, "learned-queue")}),
        DELAY.format(", ".join(map(str, extras["holding_cost"].unique())), figure.name),
    ]


def efficiency_sections(board, extras, page):
    columns = board.scores(board_agents(board.task), is_best_bold=True) | board.oracle | board.episodes
    return [f"## Every case\n\n{SCORES_KEY}\n{board.table(columns)}"]


@plain_style()
def draw_times(presets, path):
    """A panel for each of the `presets`, whose rows are by agent."""
    figure = Canvas(figsize=(10, 3.4 * -(-len(presets) // 2)), layout="constrained")
    panels, entries = figure.subplots(-(-len(presets) // 2), 2, squeeze=False).ravel(), {}
    for axes, (title, rows) in zip(panels, presets.items(), strict=False):
        for place, (line, names) in enumerate(TIMED.items()):
            points = rows.loc[[name for name in names if name in rows.index]]
            if (points["share"] >= LEAST_SHOWN_SHARE).any():
                style = {
                    "marker": MARKERS[place % len(MARKERS)],
                    "color": f"C{place % 10}",
                    "label": label(line),
                }
                (entries[place],) = axes.plot(1e3 * points["decision_s"], points["share"], **style)
        shares = rows["share"][rows["share"] >= LEAST_SHOWN_SHARE].to_numpy()
        margin = 0.08 * np.ptp(shares) + 1e-4
        axes.axhline(1.0, color="0.6", linewidth=0.6, zorder=0)
        axes.set(
            title=label(title),
            xscale="log",
            xlabel="decision time (ms)",
            ylabel="sum rate over that of wmmse",
        )
        axes.set_ylim(min(shares) - margin, max(shares) + margin)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))  # the times may span only one power of ten
        axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.tick_params(which="minor", labelbottom=False)
    handles = [entries[place] for place in sorted(entries)]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    finished(figure, path)


def time_section(extras, policy, figure):
    presets = {preset: rows.set_index("agent") for preset, rows in extras.groupby("preset", sort=False)}
    draw_times(presets, figure)
    verdicts = [
        f"- `{preset}`: `{rows['share'][rows['decision_s'] <= rows['decision_s'][policy]].idxmax()}`\n"
        for preset, rows in presets.items()
    ]

    def cell(name, rows):
        return (
            f"{rows['share'][name]:.3f} ({1e3 * rows['decision_s'][name]:.3g})" if name in rows.index else "-"
        )

    cells = [[f"`{name}`", *(cell(name, rows) for rows in presets.values())] for name in TIMED_AGENTS]
    key = TIME_KEY.format(frames=TIMED_FRAMES, rounds=TIMING_ROUNDS, figure=figure.name, policy=policy)
    table = markdown_table(["agent", *presets], cells)
    return f"## Rate against decision time\n\n{key}\n{''.join(verdicts)}\n{table}"


def sum_rate_sections(board, extras, page):
    yardstick, *classical, policy = board_agents(board.task)

    def shares(names):
        return {f"`{name}`": lambda case, name=name: estimate_text(case.get(name), "share") for name in names}

    leads = {"best classical": best_classical, "learning's difference": lead(board, policy)}
    return [
        f"## Every case\n\n{SUM_RATE_KEY}{board.LEAD_KEY}\n",
        board.table(board.scores([yardstick]) | shares([policy, UNTRAINED]) | leads | board.episodes),
        "The classical agents, also divided by `wmmse`. A dash: the agent needs several antennas.\n",
        board.table(shares(classical)),
        time_section(extras, policy, page.with_name(f"{page.stem}-time.png")),
    ]


def link_section(rows, figure):
    with column(2, 3.3) as (drawn, panels):
        for axes, title in zip(panels, ("3 km/h", "30 km/h"), strict=True):
            own = rows[rows["link_case"] == title]
            quantiles = own[[f"quantile_{share}" for share in PERCENTILES]].to_numpy()
            draw_lines(
                axes,
                [
                    Line(*line, np.array(PERCENTILES) / 100)
                    for line in zip(own["agent"], quantiles, strict=True)
                ],
            )
            axes.set(ylabel=f"share below, {title}", ylim=(0, 1))
        axes.set(xlabel="throughput (Mbit/s)", xlim=0)
        add_legend(drawn)
    finished(drawn, figure, COLUMN_DPI)
    return LINK.format(table=link_table(rows, "Mbit/s"), figure=figure.name)


def link_table(rows, unit):
    cells = [
        [
            f"`{row['agent']}`",
            row["link_case"],
            *(f"{row[name]:g}" for name in ("target_bler", "outer_step_db")),
            estimate_text(row, "tuned"),
            f"{row['tuned'] / row['score'] - 1:+.1%}",
        ]
        for row in rows.to_dict("records")
    ]
    header = ["tuned for", "case", "`target_bler`", "`outer_step_db`", unit, "over the default"]
    return markdown_table(header, cells)


def effort_section(rows):
    by_agent = {name: own.to_dict("records") for name, own in rows.groupby("agent")}
    cells = [
        [
            f"`{name}`",
            *(f"{estimate_text(row, 'share')} ({1e6 * row['decision_s']:.0f})" for row in by_agent[name]),
        ]
        for name in EFFORTS
    ]
    table = markdown_table(["effort", *(f"{count} cells" for count in EFFORT_EPISODES)], cells)
    return EFFORT.format(" or ".join(map(str, EFFORT_EPISODES.values()))) + table


def every_cells_case(board, key):
    yardstick, policy = suite_of(board.task).ranking.yardstick, board_agents(board.task)[-1]
    shares = {
        f"`{name}`": lambda case, name=name: estimate_text(case.get(name), "share")
        for name in board_agents(board.task)
        if name != yardstick
    }
    leads = {"best classical": best_classical, "learning's difference": lead(board, policy)}
    return [
        f"## Every case\n\n{key}{board.LEAD_KEY}\n",
        board.table(board.scores([yardstick]) | shares | leads | board.episodes),
    ]


def draw_loads(board, figure):
    by_load = {
        int(title.split()[0]): case for title, case in board.cases.items() if title.split()[1:] == ["Mbit/s"]
    }
    loads_mbps, cases = zip(*sorted((by_load | {16: board.first}).items()), strict=True)
    labels = {"score": "mean delay (ms)", "perceived_mbps": "perceived (Mbit/s)"}
    with column(2, 3.6) as (drawn, panels):
        for axes, (measure, text) in zip(panels, labels.items(), strict=True):
            lines = []
            for name in suite_of(board.task).roster.agents:
                values = np.array([[case[name][measure], case[name][f"{measure}_ci95"]] for case in cases])
                lines.append(Line(name, np.array(loads_mbps), *values.T))
            draw_lines(axes, lines)
            axes.set(ylabel=text, ylim=0)
        axes.set(xlabel="load of a cell (Mbit/s)")
        add_legend(drawn)
    finished(drawn, figure, COLUMN_DPI)


def files_sections(board, extras, page):
    draw_loads(board, figure := page.with_name(f"{page.stem}-load.png"))
    cells = [
        [row["agent"], estimate_text(row, "score"), estimate_text(row, "lead", "+")]
        for row in rows_of(extras, "training")
    ]
    table = markdown_table(["trained on", "delay (ms)", "minus `cell-pricing`"], cells)
    return [
        *every_cells_case(board, FILES_KEY),
        LOAD.format(figure=figure.name) + table,
        FILES_LINK + link_table(extras.dropna(subset="link_case"), "delay (ms)"),
    ]


def cells_sections(board, extras, page):
    return [
        *every_cells_case(board, CELLS_KEY),
        link_section(extras.dropna(subset="link_case"), page.with_name(f"{page.stem}-throughput.png")),
        effort_section(extras.dropna(subset="cells")),
    ]


PAGES = {
    "single": (SINGLE, single_sections),
    "team": (TEAM, team_sections),
    "queue": (QUEUE, queue_sections),
    "efficiency": (EFFICIENCY, efficiency_sections),
    "sum-rate": (SUM_RATE, sum_rate_sections),
    "cells": (CELLS, cells_sections),
    "cells+files": (FILES, files_sections),
}


def page_text(board, extras, methods, page):
    """Of the file `page`. Any figure is drawn beside it."""
    introduction, sections = PAGES[board.task]
    policies = dict(board.first)
    if inferring := board.cases.get("gradient-only", {}).get("learned"):  # which has weights of its own
        policies["learned, on the gradient"] = inferring
    if graph := board.cases.get("gaussian-ic", {}).get("learned-sum-rate"):  # likewise
        policies["learned-sum-rate, on gaussian-ic"] = graph
    seeds = board.seeds_table(policies)
    task, _, variant = board.task.partition("+")
    commands = [command for method in methods for command in method.commands]
    if variant != "files":  # that policy is no part of the task's own page
        commands = [command for command in commands if "--traffic files" not in command]
    target = "make " + page.stem
    parts = [
        f"# Leaderboard of the {task} task{f' with {variant}' if variant else ''}\n",
        "\n".join([f"Written by `{target}`.", *score_notes(board.task, board.sign), METHOD]),
        introduction,
        board.default_section(),
        seeds and f"## Training seeds\n\n{SEEDS}{board.LEAD_KEY}\n\n{seeds}",
        commands and "The policies come from:\n\n```sh\n" + "\n".join(commands) + "\n```\n",
        *sections(board, extras, page),
    ]
    return "\n".join(filter(None, parts))
