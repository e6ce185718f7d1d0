"""On a trace, nothing that is scored has a say in a default or in a baseline's parameters."""

import json
from pathlib import Path

import numpy as np
import pytest

import mxl_agents
from channel_files import save
from helpers import Constant, make, play, rayleigh
from mxl_agents.training.folder import read_plan, write_plan
from mxl_agents.training.plan import Plan
from mxl_agents.training.worlds import worlds_of
from mxl_gym import InputError, build_world

H = 3 * rayleigh(40, 2, 2, 2)
FIXED = {"noise_power": 1, "target_nats": 6, "nominal_power_w": 0.4, "tolerance": 0.3}


def ending(first, gain):
    return np.concatenate([H[:first], gain * H[first:]])


def defaults(world):
    info = play(make(scenario=world), frames=1)
    return [info[name][0] for name in ("target_nats", "nominal_power_w", "tolerance")]


@pytest.mark.parametrize("scale", [{}, {"mean_snr_db": 12}, {"target_nats": 5}])
def test_a_training_and_a_test_part_have_the_defaults_of_the_training_frames(scale):
    expected = defaults(build_world(trace=H[:30], **scale))
    for span, gain in [((0, 0.75), np.nan), ((0.75, 1), 10)]:
        world = build_world(trace=ending(30, gain), episode_span=span, **scale)
        assert defaults(world) == pytest.approx(expected)


def test_the_test_part_has_the_scale_of_the_training_frames():
    seen = play(make(trace=ending(30, 10), episode_span=(0.75, 1), mean_snr_db=0))["effective_channel"]
    np.testing.assert_allclose(seen, 10 * H[30:] / np.sqrt(np.mean(abs(H[:30]) ** 2)), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("span", "first"), [((0, 1), 10), ((0.75, 1), 30)])
def test_compare_and_vary_tune_on_earlier_frames_than_they_score(span, first):
    envs = [make(trace=ending(first, gain), episode_span=span, **FIXED) for gain in (1, 0.2)]
    ours, theirs = (mxl_agents.compare([Constant(size=9)], env, best_fixed=False) for env in envs)
    (varied,) = mxl_agents.vary("tolerance", [0.3], [Constant(size=9)], envs[1], jobs=1).comparisons
    assert ours.parameters == theirs.parameters == varied.parameters
    assert f"frames 0 to {first - 1}, and all agents are scored on its later frames {first} to 39" in str(
        ours
    )
    later = play(make(trace=0.2 * H[first:], **FIXED), spread=0)["loss"].mean()
    assert [own.results["Constant"].loss[0] for own in (theirs, varied)] == pytest.approx([later] * 2)
    tuned = [mxl_agents.tune("mxl-warm", env, 4) for env in envs]
    assert (tuned[0] == tuned[1]) == (first == 30)  # by hand, a whole trace is tuned on as it is


def test_without_tuning_all_frames_are_scored_and_what_cannot_be_split_is_refused():
    env = make(trace=H)
    assert mxl_agents.compare(["uniform"], env, tune=False).of_reference.frames.tolist() == [40]
    with pytest.raises(InputError, match="too few for episodes of 35"):
        mxl_agents.compare(["uniform"], make(trace=H, episode_frames=35))
    with pytest.raises(InputError, match=r"episode_span=\(0.25, 1\)"):
        mxl_agents.compare([(Constant(size=9), env)], env)


def test_all_parts_of_a_run_have_the_defaults_of_the_frames_before_its_test(tmp_path):
    np.save(tmp_path / "h.npy", ending(30, 10))
    worlds = worlds_of(Plan.of("h", build_world(trace=tmp_path / "h.npy")))
    parts = [*worlds.training, worlds.validation, worlds.tuning, worlds.test]
    assert [part.trace_frames for part in parts] == [range(24), range(24, 30), range(30), range(30, 40)]
    np.testing.assert_allclose(list(map(defaults, parts)), [defaults(build_world(trace=H[:30]))] * 4)


def test_a_run_of_format_1_keeps_the_problem_that_it_began_with(tmp_path):
    """Its release took a MATLAB file's axes, the form of real values and the noise power for granted."""
    path = save(tmp_path / "h.mat", "v5", {"H": abs(ending(30, 1e4))[..., :1].repeat(3, axis=-1)})
    stated = {"axes": "time,subcarrier,rx,tx", "form": "amplitude", "noise_power": 1}
    write_plan(tmp_path, Plan.of("h", whole := build_world(trace=path, **stated)))
    document = json.loads(Path(tmp_path, "run.json").read_text()) | {"format_version": 1}
    document["plan"]["settings"] |= dict.fromkeys(stated)
    del document["plan"]["calibrates_on_all_frames"]
    Path(tmp_path, "run.json").write_text(json.dumps(document))
    for _ in range(2):  # and once it has been written in the present format
        plan = read_plan(tmp_path)
        assert defaults(worlds_of(plan).test) == pytest.approx(defaults(whole))
        write_plan(tmp_path, plan)
