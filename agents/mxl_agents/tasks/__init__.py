"""The built-in tasks' suites, one in each file."""

from mxl_agents.suite import SUITES
from mxl_agents.tasks import cells, efficiency, queue, single, sum_rate, team
from mxl_agents.tunable import BASELINES

for _suite in (
    *(task.SUITE for task in (single, team, queue, efficiency, sum_rate, cells)),
    cells.FILES_SUITE,
):
    SUITES[_suite.task] = _suite
    BASELINES.update(_suite.roster.baselines)
