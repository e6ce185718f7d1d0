"""The pages' code and commands run, from top to bottom in an empty folder, with fewer episodes and steps."""

import pkgutil
import re
import runpy
import shlex
import tomllib
from pathlib import Path

import joblib
import numpy as np
import pytest
from scipy.io import savemat

import mxl_agents
import mxl_gym
from helpers import ROOT, play, rayleigh
from manual import PAGES, blocks, prose, source
from mxl_agents.cli import _parse

_SHORT = "--episodes 2 --episode-frames 4"
SHORTENING = {
    "compare": "--episodes 2 --no-tune --jobs 1",
    "tune": _SHORT,
    "train": f"{_SHORT} --steps 64",
    "sweep": f"{_SHORT} --steps 64 --jobs 1 --seeds 0",
}
SHORTER_CODE = {
    ".learn(50_000)": ".learn(0)",
    "Dataset(env)": "Dataset(env, [0])",
    "10_000_016": "10_000_001",
}
ECOSYSTEM = ("torchrl", "minari", "supersuit")  # `make test-ecosystem` runs their snippets


def shell_lines(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True) for line in lines]


def commands(page):
    return [words[1:] for words in shell_lines(page) if words[0] == "mxl-gym"]


def run_python(page):
    snippets = [one for one in blocks(page, "python") if not any(tool in one for tool in ECOSYSTEM)]
    code = re.sub(r"range\(\d00\)", "range(2)", "\n".join(snippets))
    for full, short in SHORTER_CODE.items():
        code = code.replace(full, short)
    names = {"__name__": __name__}
    exec(compile(code, page, "exec"), names)
    return names


@pytest.fixture
def users_folder(tmp_path, monkeypatch, registries):
    """Has the channel files that the pages assume. Comparisons in it skip their tuning."""
    monkeypatch.setattr("mxl_agents.evaluation.tuning.tune", lambda *_: {})
    monkeypatch.chdir(tmp_path)
    savemat("channels.mat", {"H": rayleigh(2, 2, 8, 40)})
    np.save("gains.npy", 1e-12 * np.abs(rayleigh(6, 3, 3)) ** 2)
    np.savez("paths.npz", a=rayleigh(1, 2, 1, 2, 3, 6), tau=np.reshape([0, 1e-7, 3e-7], (1, 1, 3)))
    with joblib.parallel_config(n_jobs=1):
        yield


@pytest.mark.slow
@pytest.mark.filterwarnings("error::mxl_gym.InputWarning")
@pytest.mark.usefixtures("users_folder")
@pytest.mark.parametrize("page", [page for page in PAGES if page != "README.md" and blocks(page, "python")])
def test_a_pages_python_runs_with_no_warning(page):
    assert "env" in run_python(page)


@pytest.mark.slow
@pytest.mark.usefixtures("users_folder", "brief_training")
@pytest.mark.parametrize("page", [page for page in PAGES if "leaderboard" not in page and commands(page)])
def test_a_pages_commands_run_with_no_warning(page, cli):
    for words in commands(page):
        shortening = "" if "--resume" in words else SHORTENING.get(words[0], "")
        code, _, errors = cli(*words, *shortening.split())
        assert (code, "warning" in errors) == (0, False), (words, errors)
        for option in {"--figure", "--out"} & set(words):
            assert Path(words[words.index(option) + 1]).exists()


@pytest.mark.slow
def test_the_readmes_first_training_comes_within_two_percent_of_mxl(capsys):
    shortened, count = re.subn(r"\.learn\(50_000\)", ".learn(20_000)", "".join(blocks("README.md", "python")))
    exec(shortened, {})
    assert count == 1
    scores = dict(re.findall(r"(?m)^(\S+) +([\d.]+) ±", capsys.readouterr().out))
    assert float(scores["forecast-water-filling"]) < float(scores["PPO"]) <= 1.02 * float(scores["mxl-warm"])


def test_the_primers_loop_prints_the_score_of_the_tables(capsys):
    names = run_python("docs/rl-primer.md")

    class LastFrame(mxl_agents.Agent):
        def covariances(self, feedback, memory):
            return names["water_fill"](feedback.gram, feedback.objective, self.seat.max_power_w).covariance

    result = mxl_agents.evaluate(LastFrame(names["simulator"].seat), names["env"], [0], best_fixed=False)
    assert capsys.readouterr().out == f"score {result.score[0]:.3f}\n"


@pytest.mark.slow
def test_a_registered_agent_is_compared_with_what_tuning_finds(registries):
    names = run_python("docs/own.md")
    assert names["best"] == names["found"].parameters["scaled"]


def test_the_example_of_a_measure_gives_its_mean_in_each_episode():
    names = runpy.run_path(str(ROOT / "examples/own_measure.py"))
    frames = play(names["env"], seed=3, agent=mxl_agents.make("uniform", names["env"]))
    measures = names["found"].results["uniform"].measures
    assert measures["deep_outage"][3] == pytest.approx(np.mean(frames["rate_nats"] < 0.9 * 48.4553))
    assert measures["power_dbm"][3] == pytest.approx(30 + 10 * np.log10(frames["nominal_power_w"][0]))


def test_the_example_of_traffic_brings_four_packets_in_every_eighth_frame():
    frames = play(runpy.run_path(str(ROOT / "examples/own_traffic.py"))["env"])
    np.testing.assert_allclose(frames["arrived_nats"] / frames["target_nats"], np.tile([4] + 7 * [0], 25))


@pytest.mark.parametrize("page", PAGES)
def test_the_commands_names_and_files_that_a_page_mentions_exist(page):
    targets = " ".join(re.findall(r"(?m)^([\w -]+):", source("Makefile"))).split()
    quoted = re.findall(r"`([^`]+)`", prose(page))
    for text in (*quoted, *map(shlex.join, shell_lines(page))):
        if text.startswith("mxl-gym "):
            assert parsing_error(shlex.split(text)[1:]) is None, text
        elif text.startswith("make "):
            assert text.split()[1] in targets
        elif name := re.match(r"mxl_(gym|agents)(\.\w+)+", text):
            pkgutil.resolve_name(name[0])
        elif path := re.fullmatch(r"(?:python )?([\w/-]+/[\w-]+\.(?:py|md|json))( \w+)*", text):
            assert any((ROOT / top / path[1]).exists() for top in ("", "mxl_gym", "agents/mxl_agents")), text


def parsing_error(words):
    """A sentence may name a command or an option without its value."""
    try:
        _parse(words)
    except mxl_gym.InputError as error:
        return None if re.search("expected (at least )?one argument|are required", str(error)) else error


def test_the_page_on_installing_has_the_projects_version_and_extras():
    project = tomllib.loads(source("pyproject.toml"))["project"]
    extras = re.findall(r"(?m)^\| `(\w+)` \|", source("docs/installing.md"))
    assert "train" in extras
    assert set(extras) <= project["optional-dependencies"].keys()
    assert f"mxl_gym-{project['version']}-" in source("docs/installing.md")
    assert f"\nversion: {project['version']}\n" in source("CITATION.cff")


def test_the_scenario_file_of_the_manual_loads(tmp_path):
    (tmp_path / "mine.toml").write_text(blocks("docs/scenarios.md", "toml")[0])
    scenario = mxl_gym.load_scenario(tmp_path / "mine.toml")
    assert (scenario.tx_antennas, scenario.gradient_noise) == ((2, 2, 4, 1), 0.5)
