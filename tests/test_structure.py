"""The rules of docs/architecture.md that `make lint` cannot check."""

import ast
import re

import gymnasium as gym
import numpy as np
import pytest

import mxl_gym
from helpers import QUEUE_ID, ROOT
from mxl_agents.learned.policy_files import require_meaning

SOURCES = [path for root in ("mxl_gym", "agents") for path in (ROOT / root).rglob("*.py")]


def lines_with(pattern, paths=SOURCES):
    lines = ((path, line) for path in paths for line in path.read_text("utf-8").splitlines())
    return [f"{path.name}: {line.strip()}" for path, line in lines if re.search(pattern, line)]


def test_no_code_inspects_the_call_stack_or_is_exempt_from_a_check():
    assert lines_with(r"currentframe|inspect\.stack|_getframe|traceback|# *(noqa|type: *ignore)") == []


def test_the_agents_never_reach_into_the_simulator():
    assert lines_with(r"batch\.network", [path for path in SOURCES if "mxl_agents" in path.parts]) == []


def test_only_the_queues_own_files_ask_whether_there_is_one():
    def conditions(path):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.If | ast.IfExp | ast.Assert | ast.Compare):
                yield ast.unparse(getattr(node, "test", node))

    askers = {
        path.name for path in SOURCES if any(re.search(r"\bqueue\b", text) for text in conditions(path))
    }
    assert "queue.py" in askers
    assert {name for name in askers if not name.startswith(("queue", "opportunistic"))} == set()


def test_nothing_outside_the_tasks_tests_a_tasks_name():
    def names_a_task(node):
        return any(isinstance(part, ast.Constant) and part.value in mxl_gym.TASKS for part in ast.walk(node))

    found = [
        f"{path.name}: {ast.unparse(node)}"
        for path in SOURCES
        if path.parent.name != "tasks"
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Compare) and names_a_task(node) and "task" in ast.unparse(node.left)
    ]
    assert len(SOURCES) > 200
    assert found == []


def test_a_tasks_state_only_reads_the_simulators():
    env = gym.make(QUEUE_ID, load=1.0).unwrapped
    env.reset(seed=0)
    env.step(env.action_space.sample())
    network = env.batch.network
    before = network.state.status.copy()
    losses = network.task_state.advance(network.state.status, network.state.frames, np.ones(1, bool))
    assert losses[0] != before["loss"][0, 0]
    assert np.array_equal(network.state.status, before)


@pytest.mark.parametrize("had_queue", [False, True])
def test_spaces_of_policy_format_3_keep_their_meaning(had_queue):
    stored = {"subcarriers": 8, "tx_antennas": 2, "feedback": "channel", "projection": "scaled"}
    stored |= {"queue": had_queue, "gradient_of": None}
    seats = [mxl_gym.seat_of(mxl_gym.build_world(task=task)) for task in ("single", "queue")]
    require_meaning(stored, seats[had_queue])
    with pytest.raises(mxl_gym.InputError, match="backlog_nats"):
        require_meaning(stored, seats[not had_queue])
