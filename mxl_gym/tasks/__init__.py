"""The built-in tasks, one in each file. Importing one registers it."""

from mxl_gym.tasks import cells, efficiency, queue, single, sum_rate, team

TASKS = tuple(module.TASK.name for module in (single, team, queue, efficiency, sum_rate, cells))
