"""The built-in tasks' suites, one in each file."""

from mxl_agents.suite import SUITES
from mxl_agents.tasks import cells, efficiency, queue, single, sum_rate, team
from mxl_agents.tunable import BASELINES

for _suite in (single.SUITE, team.SUITE, queue.SUITE, efficiency.SUITE, sum_rate.SUITE, cells.SUITE):
    SUITES[_suite.task] = _suite
    BASELINES.update(_suite.roster.baselines)
