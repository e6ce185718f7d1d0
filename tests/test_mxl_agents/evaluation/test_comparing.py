"""`compare`: every way to give an agent, recorded frames, and what is saved."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import mxl_agents
from helpers import Constant, make, play, rayleigh
from mxl_agents import Comparison, compare, evaluate
from mxl_agents.agent import spread
from mxl_agents.evaluation.tuning import tune
from mxl_gym import InputError, InputWarning, build_world

SHORT = {"episode_frames": 12}
QUICK = {"tune": False, "best_fixed": False}
AWKWARD = r"a_b & 5% $x^2$ #{c} ~\input <i>|λ --"


class Half(mxl_agents.Agent):
    def covariances(self, feedback, memory):
        return spread(self.seat, feedback.nominal_power_w / 2)


@pytest.fixture(scope="module")
def recorded():
    return compare(
        {AWKWARD: Half, "[wf]*": "water-filling"}, make(**SHORT), [4, 1, 2], tune=False, record=True
    )


def test_every_way_to_give_an_agent_plays_it():
    env = make(**SHORT)
    ways = {
        "class": Half,
        "object": Half(env.unwrapped.seat),
        "function of the seat": lambda seat: Half(seat),
        "function of the environment": lambda env: Half(env.unwrapped.seat),
        "plain object": Constant(0.0),
        "plain class": Constant,
        "name": "uniform",
    }
    found = compare(ways, env, range(3), **QUICK)
    assert list(found.results) == ["mxl-warm", *ways]
    powers = [result.power_w / result.nominal_power_w for result in list(found.results.values())[1:]]
    np.testing.assert_allclose(powers, np.repeat([[0.5]] * 4 + [[1.0]] * 3, 3, axis=1), rtol=1e-5)
    listed = compare([Half, Half, Constant(), "mxl-warm"], env, [0], **QUICK)
    assert list(listed.results) == ["Half", "Half (2)", "Constant", "mxl-warm"]


@pytest.mark.parametrize(
    ("agents", "cause"),
    [
        ({"mxl-warm": Half}, "kept for the tuned reference"),
        ([3], "needs a predict method"),
        (["model.zip"], "sb3:model.zip"),
        (["no_such_module:Agent"], "no module 'no_such_module'"),
        (["json:lods"], "did you mean 'loads'"),
        ([lambda seat, gain: None], "'gain'"),
        ({"mine": (Constant(), make(target_nats=9, **SHORT))}, "target_nats=9.0, unlike the others"),
    ],
)
def test_what_cannot_be_compared_is_refused(agents, cause):
    with pytest.raises(InputError, match=cause):
        compare(agents, make(**SHORT), [0], **QUICK)


def test_baselines_are_tuned_for_the_step_limit_that_all_play_under():
    found = compare([Constant()], make(max_episode_steps=6), range(2), best_fixed=False)
    assert found.parameters["mxl-warm"] == tune("mxl-warm", build_world().shortened(6), 64)
    assert {result.frames[0] for result in found.results.values()} == {6}


def test_a_model_plays_behind_its_wrappers_and_the_baselines_do_not():
    envs = VecFrameStack(mxl_agents.make_vec_env(2, **SHORT), 2)
    model, bare = PPO("MlpPolicy", envs, n_steps=8, batch_size=16, seed=0), make(**SHORT)
    shared, own = compare([model], envs, range(3), **QUICK), compare([(model, envs)], bare, range(3), **QUICK)
    for found in (shared, own):
        assert np.array_equal(
            found.results["PPO"].loss, evaluate(model, envs, range(3), best_fixed=False).loss
        )
    assert np.array_equal(shared.results["mxl-warm"].loss, own.results["mxl-warm"].loss)
    assert "without VecFrameStack" in str(shared)


@pytest.mark.slow
def test_the_command_takes_a_module_and_model_files(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("lab_agents.py").write_text("from helpers import Constant as Mine\n")
    env, expected = make(**SHORT), {}
    for kind in (PPO, A2C, SAC, TD3):
        model = kind("MlpPolicy", env, seed=0, **({"buffer_size": 9} if kind in (SAC, TD3) else {}))
        model.save(kind.__name__)
        expected[f"sb3:{kind.__name__}.zip"] = model
    envs = VecNormalize(mxl_agents.make_vec_env(2, **SHORT))
    normalised = expected["sb3:n.zip,normalize=n.pkl"] = PPO(
        "MlpPolicy", envs, n_steps=8, batch_size=16
    ).learn(16)
    normalised.save("n")
    envs.save("n.pkl")
    command = ["compare", "--episodes", 2, "--episode-frames", 12, "--no-tune", "--no-best-fixed", "--agents"]
    assert (
        cli(*command, *expected, "lab_agents:Mine", "--out", "out", "--figure", "f.svg", "--record")[0] == 0
    )
    found = Comparison.load("out")
    for label, agent in (expected | {"lab_agents:Mine": Constant()}).items():
        np.testing.assert_allclose(found.results[label].loss, evaluate(agent, env, range(2)).loss, rtol=1e-5)
    assert len(found.trajectory()) == 7 * 2 * 12
    assert "<svg" in Path("f.svg").read_text()
    Path("text.zip").write_text("no")
    for agent, cause in [
        ("PPO.zip", "sb3:PPO.zip"),
        ("sb3:n.zip", "normalize="),
        ("sb3:text.zip", "damaged"),
    ]:
        code, _, errors = cli(*command, agent)
        assert (code, cause in errors) == (2, True)


def test_the_trajectory_is_what_a_plain_loop_sees():
    env = make(target_swing=0.3, target_hold_frames=3, **SHORT)
    agent = mxl_agents.make("mxl-warm", env)
    result = evaluate(agent, gym.Wrapper(env), [5, 2], record=True)
    table, played = result.trajectory(), play(env, 2, agent=agent)
    own = table[table.seed == 2]
    assert own.frame.tolist() == list(range(12))
    for name in ("loss", "power_w", "rate_nats", "rate_bps", "target_nats", "nominal_power_w"):
        np.testing.assert_allclose(own[name], played[name], rtol=1e-9)
    means, episodes = table.groupby("seed").mean(), result.to_pandas().set_index("seed").sort_index()
    np.testing.assert_allclose(means.regret, episodes.loss - episodes.oracle_loss)
    assert (table.oracle_power_w <= table.oracle_loss * (1 + 1e-9)).all()
    with pytest.raises(InputError, match="record=True"):
        evaluate(agent, env, [0]).trajectory()


def test_episodes_that_end_early_record_only_their_frames():
    class EndsAtTheSeed(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            self.left = seed
            return super().reset(seed=seed)

        def step(self, action):
            self.left -= 1
            observation, reward, _, truncated, info = super().step(action)
            return observation, reward, not self.left, truncated, info

    result = evaluate(Constant(), EndsAtTheSeed(make()), [3, 7], record=True, best_fixed=False)
    assert result.trajectory().groupby("seed").size().to_dict() == {3: 3, 7: 7}
    assert np.isfinite(mxl_agents.plot(result, "regret").axes[0].lines[0].get_ydata()).sum() == 7


def test_the_plots_draw_the_recorded_frames(recorded):
    table = recorded.trajectory().query("agent == '[wf]*'")
    ratios = table.rate_nats / table.target_nats
    regret = (table.regret / table.nominal_power_w).groupby(table.frame).mean()
    expected = {
        "power": (table.power_w / table.nominal_power_w).groupby(table.frame).mean(),
        "rate": ratios.groupby(table.frame).mean(),
        "regret": regret.expanding().mean(),
    }
    for kind, values in expected.items():
        np.testing.assert_allclose(recorded.plot(kind=kind).axes[0].lines[2].get_ydata(), values)
    np.testing.assert_allclose(
        recorded.plot(kind="rate", seed=1).axes[0].lines[2].get_ydata(), ratios[table.seed == 1]
    )
    x, shares = recorded.plot(kind="rate-distribution").axes[0].lines[2].get_data()
    np.testing.assert_allclose([(ratios <= value).mean() for value in x], shares, atol=1.5 / len(ratios))


def test_a_figure_is_what_its_ending_says(recorded, tmp_path):
    for name, start in (("a.pdf", b"%PDF"), ("a.SVG", b"<?xml"), ("a.png", b"\x89PNG")):
        figure = recorded.plot(tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(start)
    assert b"Type3" not in (tmp_path / "a.pdf").read_bytes()
    assert figure.get_figwidth() <= 252 / 72.27
    with pytest.raises(InputError, match=r"\.pdf"):
        recorded.plot(tmp_path / "a.docx")
    lines = recorded.plot(kind="rate").axes[0].lines[:3]
    assert len({line.get_marker() for line in lines}) == 3


def test_names_stay_text_in_a_notebook(recorded):
    assert "<i>" not in recorded._repr_html_()
    assert "&lt;i&gt;" in recorded._repr_html_()
    assert AWKWARD in repr(recorded)


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs TeX and Poppler"
)
def test_the_latex_table_compiles_to_the_names_and_numbers(recorded, tmp_path):
    recorded.to_latex(tmp_path / "table.tex")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, check=True, capture_output=True)
    text = subprocess.check_output(["pdftotext", "-layout", "paper.pdf", "-"], cwd=tmp_path, text=True)
    for part in ("& 5% $x", "#{c}", r"\input <i>|λ --", "[wf]*", recorded.results[AWKWARD].estimate.text()):
        assert part in text


def test_the_latex_table_has_no_bare_special_character(recorded):
    row = next(line for line in recorded.to_latex().splitlines() if line.startswith("a"))
    name, *numbers = re.split(r"(?<!\\)&", row)
    assert len(numbers) == 3
    assert not re.search(r"(?<!\\)[_%#]|[~^<>|]|\\input|--", name)


@pytest.mark.slow
@pytest.mark.parametrize("on_a_trace", [False, True])
def test_what_is_saved_loads_whole(recorded, on_a_trace, tmp_path):
    found = recorded
    if on_a_trace:
        found = compare(["uniform"], make(trace=6 * rayleigh(400, 2, 1, 1)), record=True, **QUICK)
        assert np.isfinite(found.results["uniform"].estimate.half_width)
    found.save(tmp_path)
    loaded = Comparison.load(tmp_path)
    assert (str(loaded), loaded.parameters) == (str(found), found.parameters)
    for table in ("to_pandas", "episodes", "trajectory"):
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(found, table)())
    (tmp_path / "frames.npz").write_bytes(b"of another comparison")
    with pytest.warns(InputWarning, match="no curves"):
        alone = Comparison.load(tmp_path / "results.json")
    pd.testing.assert_frame_equal(alone.episodes(), found.episodes())
    assert np.isnan(alone.results[alone.reference].estimate.half_width) == on_a_trace


def test_results_of_release_one_load_with_their_means(recorded, tmp_path):
    recorded.save(tmp_path)
    document = json.loads((tmp_path / "results.json").read_text())
    for added in ("connection", "reading", "drop", "order", "skipped", "frames_sha256"):
        del document[added]
    for agent in document["agents"].values():
        for added in ("power_w", "rate_ratio", "outage", "frames"):
            del agent["episodes"][added]
    (tmp_path / "results.json").write_text(json.dumps(document))
    Comparison.load(tmp_path).save(tmp_path / "again")
    for folder in (tmp_path, tmp_path / "again"):
        pd.testing.assert_frame_equal(Comparison.load(folder).to_pandas(), recorded.to_pandas())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 9}, "later release"),
        ({"seeds": [1, 2]}, "must hold numbers for 2 episodes"),
        ({"seeds": "many"}, "damaged"),
        ({"reference": "nobody"}, "damaged"),
        ({"agents": {"mxl-warm": 3}}, "damaged"),
        ({"settings": "long"}, "settings"),
    ],
)
def test_damaged_results_are_refused(recorded, change, cause, tmp_path):
    recorded.save(tmp_path)
    path = tmp_path / "results.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=cause):
        Comparison.load(tmp_path)


def test_a_run_folder_is_not_overwritten(recorded, tmp_path):
    (tmp_path / "run.json").write_text("{}")
    with pytest.raises(InputError, match="training run"):
        recorded.save(tmp_path)


def test_an_agent_that_shares_the_seats_has_a_memory_in_each():
    class Ramp:
        level = -0.5

        def predict(self, observation):
            self.level += 0.02
            return np.r_[self.level, np.zeros(32)]

    env = make(**SHORT)
    separate = mxl_agents.evaluate_game([Ramp() for _ in range(4)], env, [0])
    for shared in (Ramp(), [Ramp()] * 4):
        found = mxl_agents.evaluate_game(shared, env, [0], progress=True)
        assert [result.loss for result in found] == [result.loss for result in separate]
    assert "\n" not in repr(separate[0])
