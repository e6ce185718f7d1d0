"""The built-in tasks' suites, one in each file."""

from mxl_agents.suite import SUITES
from mxl_agents.tasks import cell_files, cells, efficiency, queue, single, sum_rate, team
from mxl_agents.tunable import BASELINES

for _module in (single, team, queue, efficiency, sum_rate, cells, cell_files):
    SUITES[_module.SUITE.task] = _module.SUITE
    BASELINES.update(_module.SUITE.roster.baselines)
