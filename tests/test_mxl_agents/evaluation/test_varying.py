"""`vary`: curves over one setting."""

from pathlib import Path

import gymnasium as gym
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import mxl_agents
from helpers import Constant, make
from mxl_agents import Curves, Estimate, vary
from mxl_agents.baselines.simple import Uniform
from mxl_agents.evaluation.tuning import tune
from mxl_agents.results.column_figures import Line, band
from mxl_gym import InputError, world_of

SHORT = {"episode_frames": 12}


@pytest.fixture(scope="module")
def curves():
    return vary("target_nats", [30, 5, 20], {"mine": Uniform}, make(**SHORT), range(6), jobs=1)


@pytest.mark.slow
def test_power_rises_with_the_target_in_every_drop(curves):
    table = curves.to_pandas()
    assert list(table.columns[:4]) == ["target_nats", "agent", "seed", "score"]
    powers_w = table.pivot(index="target_nats", columns=["agent", "seed"], values="power_w")
    assert powers_w.shape == (3, 12)
    assert (powers_w.diff().iloc[1:] > 0).all(axis=None)
    assert (powers_w.loc[30] > 10 * powers_w.loc[5]).all()


def test_baselines_are_tuned_at_each_point(curves):
    world = world_of(make(**SHORT))
    tuned = [found.parameters["mxl-warm"] for found in curves.comparisons]
    assert tuned[1] == tune("mxl-warm", world.varied(target_nats=5), 64) != tuned[0]


def test_the_lines_are_the_means_in_order(curves):
    table = curves.to_pandas().set_index(["agent", "target_nats", "seed"]).sort_index()
    watts, relative = curves.plot(measure=["power_w", "relative_loss"]).axes
    assert watts.lines[1].get_xdata().tolist() == [5, 20, 30]
    np.testing.assert_allclose(
        watts.lines[1].get_ydata(), table.power_w["mine"].groupby("target_nats").mean()
    )
    ratios = table.loss["mine"] / table.loss["mxl-warm"]
    np.testing.assert_allclose(relative.lines[1].get_ydata(), ratios.groupby("target_nats").mean())
    assert len(watts.collections) == 2


def test_the_band_on_a_logarithmic_axis_holds_the_mean_of_skewed_powers():
    samples = np.random.default_rng(0).lognormal(0.0, 1.1, (1500, 50))
    low, high = band(
        Line("", None, *np.transpose([Estimate.of(row) for row in samples])), is_logarithmic=True
    )
    assert 0.93 < np.mean((low < np.exp(1.1**2 / 2)) & (np.exp(1.1**2 / 2) < high)) < 0.985


@pytest.mark.slow
def test_curves_are_saved_whole(curves, tmp_path):
    curves.save(tmp_path)
    pd.testing.assert_frame_equal(Curves.load(tmp_path).to_pandas(), curves.to_pandas())
    assert str(Curves.load(tmp_path)) == str(curves)
    assert len(pd.read_csv(tmp_path / "curves.csv")) == 6


@pytest.mark.slow
def test_the_command_gives_the_same_curves_on_dask(curves, cli):
    command = ["compare", "--episode-frames", 12, "--episodes", 6, "--agents", "uniform", "--out", "out"]
    with LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
    ) as cluster:
        arguments = ["--vary", "target-nats=30,5,20", "--scheduler", cluster.scheduler_address]
        assert cli(*command, *arguments, "--figure", "power.pdf")[0] == 0
    assert np.array_equal(Curves.load("out").to_pandas().loss, curves.to_pandas().loss)
    assert Path("power.pdf").read_bytes().startswith(b"%PDF")
    assert cli(*command, "--no-tune", "--overwrite", "--jobs", 1, "--vary", "speed_kmh=[1,2,3,4],9")[0] == 0
    assert Curves.load("out").values == [[1, 2, 3, 4], 9]
    assert "did you mean 'target_nats'" in cli(*command, "--overwrite", "--vary", "target_nat=3")[2]


def test_where_some_points_have_only_the_rate_all_share_its_reference():
    found = vary("feedback", ["channel", "rate"], ["learned"], make(**SHORT), [0], tune=False, jobs=1)
    assert found.labels == ["mxl-bandit", "learned"]
    assert [tick.get_text() for tick in found.plot().axes[0].get_xticklabels()] == ["channel", "rate"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("target_nats", [9], [mxl_agents.make("uniform", make())], make()), "at target_nats = 9.*its class"),
        (("subcarriers", [8, 4], ["ppo"], make()), "at subcarriers = 4"),
        (("target_nat", [9], [], make()), "did you mean"),
        (("target_nats", [9, 9], [], make()), "different values"),
        (("target_nats", [9], [], gym.wrappers.ClipAction(make())), "ClipAction"),
    ],
)
def test_what_cannot_be_varied_is_refused_before_any_work(arguments, cause):
    with pytest.raises(InputError, match=cause):
        vary(*arguments)


def curves_of(setting, values, env):
    return vary(setting, values, ["uniform"], env, range(2), tune=False, jobs=1)


def test_numbers_in_text_are_numbers_and_the_note_suits_the_utility():
    found = curves_of("target_nats", ["5", "1e1"], make(utility="log", episode_frames=2))
    assert found.values == [5, 10.0]
    assert "minus the rate's utility" in str(found)


def test_a_setting_that_another_overrides_is_refused_and_a_flat_curve_is_pointed_out():
    with pytest.raises(InputError, match="tolerance_factor has no effect beside tolerance"):
        curves_of("tolerance_factor", [1, 5], make(tolerance=0.3, episode_frames=2))
    with pytest.warns(UserWarning, match="background_eta changed no agent's loss"):
        curves_of("background_eta", [1, 5], make(connections=1, episode_frames=2))


def test_a_dask_client_need_not_be_the_default_one():
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    env = make(episode_frames=2)
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
        joblib.parallel_config(backend="dask", client=client, n_jobs=-1),
    ):
        there = mxl_agents.vary("speed_kmh", [1, 9], ["uniform"], env, [0], tune=False)
        assert cluster.workers[0].state.executed_count == 2
    here = mxl_agents.vary("speed_kmh", [1, 9], ["uniform"], env, [0], tune=False, jobs=1)
    assert there.to_pandas().equals(here.to_pandas())


@pytest.mark.parametrize(
    ("settings", "options"),
    [({}, {"jobs": 2, "scheduler": "tcp://127.0.0.1:1"}), ({"others": Constant()}, {"jobs": 2})],
)
def test_jobs_that_cannot_be_followed_are_refused(settings, options):
    with pytest.raises(InputError, match="leave"):
        mxl_agents.vary("speed_kmh", [1], ["uniform"], make(episode_frames=2, **settings), [0], **options)


@pytest.mark.filterwarnings("ignore:connections decides")
def test_the_table_of_a_growing_team_has_every_connection(tmp_path):
    curves_of("connections", [2, 3], gym.make("MXLPowerControlTeam-v0", episode_frames=2)).save(tmp_path)
    assert pd.read_csv(tmp_path / "curves.csv")["outage_2"].isna().tolist() == [True, True, False, False]


@pytest.mark.slow
def test_an_axis_shows_the_unit_that_a_setting_ends_in():
    env = make(episode_frames=2)
    curves = mxl_agents.vary("cell_radius_m", [500.0, 900.0], ["uniform"], env, [0, 1], tune=False)
    assert curves.plot().axes[0].get_xlabel() == "cell radius (m)"
