"""The same channel in every format, order and scale."""

import json
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import literal
import mxl_agents
import mxl_gym
from channel_files import cells, losses, save, structs
from helpers import TESTS, TRACE_ID, make, play, rayleigh
from mxl_gym import InputError
from mxl_gym.traces import numpy_files, trace
from mxl_gym.traces.calibration import gram_correlation
from mxl_gym.worlds import recorded

H = np.round(20 * rayleigh(7, 5, 3, 2))  # whole numbers survive every precision
DEFAULT = "time,subcarrier,rx,tx"
PARTS = np.stack([H.real, H.imag], axis=-1)


@pytest.mark.parametrize("kind", ["npy", "npz", "zipped", "v5", "v7.3", "hdf5"])
@pytest.mark.parametrize(
    ("array", "axes"),
    [
        (H.astype(np.complex64), DEFAULT),
        (np.asfortranarray(H.transpose(2, 3, 1, 0)), "QuaDRiGa"),
        (H.transpose(1, 0, 2, 3), "matlab"),
        (H.transpose(2, 3, 1, 0)[None], "deepmimo"),
        (H.transpose(2, 3, 0, 1)[None, None, :, None], "sionna"),
        (H.transpose(3, 0, 2, 1), ("tx", "Frames", "rx", "subcarriers")),
        (PARTS.astype(np.int16), DEFAULT),
        (np.moveaxis(PARTS, -1, 0), f"complex {DEFAULT}"),
    ],
)
def test_every_format_and_order_gives_the_same_losses(kind, array, axes, tmp_path):
    assert np.array_equal(losses(save(tmp_path / "h.mat", kind, {"H": array}), axes=axes), losses(H))


@pytest.mark.parametrize("kind", ["npz", "v5", "v7.3", "hdf5"])
@pytest.mark.parametrize("names", [("H_re", "H_im"), ("real", "imag"), ("Hr", "Hi")])
def test_a_pair_of_parts_is_found(kind, names, tmp_path):
    path = save(tmp_path / "h.mat", kind, {names[0]: H.real, names[1]: H.imag, "t": np.arange(7.0)})
    assert np.array_equal(losses(path, axes=DEFAULT), losses(H))
    assert np.array_equal(losses((H.real, H.imag)), losses(H))


@pytest.mark.parametrize("kind", ["v5", "v7.3"])
@pytest.mark.parametrize(
    ("value", "key"),
    [
        (cells(H), "x"),
        (structs(H), "x.csi"),
        (cells([{"csi": frame} for frame in H]), "x.csi"),
        ({"a": {"b": H}}, "x.a.b"),
    ],
)
def test_matlab_cells_and_structs(kind, value, key, tmp_path):
    path = save(tmp_path / "h.mat", kind, {"x": value, "other": H[:2], "note": "text"})
    assert np.array_equal(losses(path, key=key, axes=DEFAULT), losses(H))
    with pytest.raises(InputError, match=f"several variables.*{key}.*other.*key"):
        make(trace=path)


def test_an_odd_cell_is_named_and_can_be_left_out(tmp_path):
    path = save(tmp_path / "h.mat", "v5", {"x": cells([*H, np.zeros((0, 0))])})
    with pytest.raises(InputError, match=r"entry 7 .* is empty"):
        make(trace=path, axes=DEFAULT)
    assert np.array_equal(losses(path, axes=DEFAULT, frames=":7"), losses(H))


def test_axes_that_matlab_dropped(tmp_path):
    path = save(tmp_path / "h.mat", "v5", {"H": H[..., 0].transpose(1, 0, 2)})
    assert np.array_equal(losses(path, axes="matlab"), losses(H[..., :1]))


def test_nothing_is_guessed_in_silence(tmp_path):
    for kind in ("v5", "v7.3", "octave"):
        with pytest.raises(InputError, match=r"settle it with axes.*matlab"):
            make(trace=save(tmp_path / f"{kind}.mat", kind, {"H": H}))
    assert make(trace=rayleigh(4, 2, 2, 16)).unwrapped.seat.tx_antennas == 16  # an array has its default
    for array, cause in [
        (rayleigh(2, 2, 64, 50), "more than one way.*quadriga"),
        (H[0], "axes"),
        (H.real, "imaginary"),
    ]:
        with pytest.raises(InputError, match=cause):
            make(trace=save(tmp_path / "h.npy", "npy", {"H": array}))
    with pytest.raises(InputError, match="batch of 2"):
        make(trace=rayleigh(2, 1, 2, 1, 2, 5, 4), axes="sionna")


def test_selections_and_windows():
    assert np.array_equal(losses(H, frames="::2", subcarriers=[4, 0, 1]), losses(H[::2][:, [4, 0, 1]]))
    assert np.array_equal(losses(H, frames="5,0:2"), losses(H[[5, 0, 1]]))
    env = make(trace=H, episode_frames=2, episode_span=(0.0, 5 / 7))
    firsts = [play(env, seed)["effective_channel"][0] for seed in range(30)]
    assert {next(n for n in range(7) if np.allclose(H[n], first)) for first in firsts} == {0, 1, 2, 3}
    with pytest.raises(InputError, match="bare number"):
        make(trace=H, frames=3)


def test_scale():
    assert losses(1e-7 * H, noise_power=1e-14) == pytest.approx(losses(H))
    assert losses(1e-7 * H, mean_snr_db=10) == pytest.approx(
        losses(H * np.sqrt(10 / np.mean(np.abs(H) ** 2)))
    )
    for scale, verdict in [(1e-7, "hopeless"), (1e3, "trivial")]:
        for more in ({}, {"nominal_power_w": 1.0}):
            with pytest.raises(InputError, match=f"{verdict}; set mean_snr_db, or noise_power"):
                losses(scale * H, **more)
        assert np.isfinite(losses(scale * H, noise_power=1)).all()


def test_bad_frames_are_named_and_empty_subcarriers_are_valid():
    damaged = H.copy()
    damaged[:, 0] = 0.0
    assert np.isfinite(losses(damaged)).all()
    damaged[2, 1, 0, 0], damaged[5] = np.nan, np.inf
    with pytest.raises(InputError, match="frames 2, 5"):
        make(trace=damaged)


@pytest.mark.parametrize("receivers", [1, 2])
def test_multi_link_traces_interfere_and_nominal_powers_meet_the_targets(receivers):
    links = 5 * rayleigh(6, receivers, 2, 3, 4, 2)
    game = mxl_gym.parallel_env(
        trace=links.transpose(1, 4, 2, 5, 0, 3)[None], axes="sionna", target_nats=[4.0, 6.0]
    )
    game.reset()
    rates = []
    for frame in links:
        first, second = game.step(dict.fromkeys(game.agents, np.zeros(13)))[4].values()
        rates.append((first["rate_nats"], second["rate_nats"]))
        assert rates[-1][1] == pytest.approx(
            literal.rate(frame[-1, 1], second["covariance"], [(frame[-1, 0], first["covariance"])])
        )
    assert np.mean(rates, axis=0) == pytest.approx([4.0, 6.0], rel=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"scenario": "noisy", "focal": 1, "tx_antennas": [1, 3, 2, 2], "mean_off_frames": 9},
        {"scenario": "jammer"},
    ],
)
def test_an_exported_episode_replays_with_the_same_losses(settings, tmp_path):
    env = make(**settings, episode_frames=60)
    mxl_gym.export_episode(env, tmp_path / "episode.npz", seed=9)
    assert np.array_equal(play(make(trace=tmp_path / "episode.npz"), 9)["loss"], play(env, 9)["loss"])


def test_a_format_1_export_opens():
    path = TESTS / "stored" / "episode_1.npz"
    episode, links = play(make(trace=path)), np.load(path)["links"]
    assert episode["rate_nats"][2] == pytest.approx(literal.rate(links[2, 0, 0], episode["covariance"][2]))
    assert episode["target_nats"][0] == 9.0


@pytest.mark.parametrize("kind", ["npy", "npz", "hdf5"])
def test_reading_in_pieces_changes_nothing(kind, tmp_path, monkeypatch):
    long, fixed = (
        9 * rayleigh(90, 5, 3, 2),
        {"nominal_power_w": 1.0, "target_nats": 20.0, "tolerance": 0.3, "episode_frames": 30},
    )

    def rewards(source, **settings):
        envs = gym.make_vec(TRACE_ID, 3, trace=source, **fixed, **settings)
        envs.reset(seed=0)
        return [envs.step(np.zeros((3, 21)))[1] for _ in range(70)]

    expected = rewards(long)
    for module, name in [
        (trace, "BLOCK_BYTES"),
        (recorded, "_CACHE_BYTES"),
        (numpy_files, "_MOST_MAPPED_BYTES"),
        (numpy_files, "_SMALL_BYTES"),
    ]:
        monkeypatch.setattr(module, name, 4000)
    assert np.array_equal(
        rewards(save(tmp_path / "h", kind, {"H": long.transpose(2, 3, 1, 0).copy()}), axes="quadriga"),
        expected,
    )


def test_no_mapped_piece_spans_much_of_a_file_with_time_last():
    shape, strides = (4, 4, 256, 100), (2**29, 2**27, 2**19, 16)  # 100 frames of a 2 GB QuaDRiGa array
    covered = np.zeros(shape, int)
    for piece in numpy_files._pieces(shape, strides):
        covered[piece] += 1
        assert np.dot(np.array(covered[piece].shape) - 1, strides) <= 32 << 20
    assert (covered == 1).all()


def test_gram_correlation_tells_static_from_independent():
    static = rayleigh(1, 30, 2, 2) * np.exp(1j * np.arange(200))[:, None, None, None]
    assert (gram_correlation(static), gram_correlation(rayleigh(200, 30, 2, 2))) == pytest.approx(
        (1.0, 0.0), abs=0.03
    )


@pytest.mark.parametrize("index", range(4))
def test_the_reference_values(index, shared):
    case = json.loads((shared / "reference.json").read_text())[index]
    strides = {"frames": f"::{case['frame_stride']}", "subcarriers": f"::{case['subcarrier_stride']}"}
    env = make(
        trace=shared / case["file"],
        **strides,
        **{key: case[key] for key in ("max_power_w", "target_nats", "tolerance")},
    )
    agent = mxl_agents.make("mxl", env, eta=case["eta"])
    result = mxl_agents.evaluate(agent, env, [0])
    assert play(env, frames=5, agent=agent)["loss"] == pytest.approx(case["mxl_first_losses"], rel=1e-4)
    assert result.loss[0] == pytest.approx(case["mxl_mean_loss"], rel=1e-3)
    assert result.oracle_loss[0] == pytest.approx(case["oracle_mean_loss"], rel=1e-6)
    if "best_fixed_mean_loss" in case:
        assert result.best_fixed_loss[0] == pytest.approx(case["best_fixed_mean_loss"], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "reading"),
    [
        (["intel_walk.npz"], "793 frames, 30 subcarriers, 2 rx x 2 tx"),
        (["intel_cook.npz"], "430 frames, 30 subcarriers, 2 rx x 2 tx"),
        (
            ["ubilocate.mat", "--axes", "time,subcarrier,rx,tx", "--mean-snr-db", "20"],
            "98 frames, 256 subcarriers, 4 rx x 4 tx",
        ),
        (
            ["workspace_dump.mat", "--key", "csi_trace.csi", "--axes", "time,tx,rx,subcarrier"],
            "323 frames, 30 subcarriers, 3 rx x 2 tx",
        ),
    ],
)
def test_the_measured_files_run_as_they_are(arguments, reading, shared, cli):
    arguments = [shared / "traces" / arguments[0], *arguments[1:]]
    assert reading in cli("inspect", *arguments)[1]
    assert (
        cli("compare", "--no-tune", "--no-best-fixed", "--agents", "learned", "--trace", *arguments)[0] == 0
    )
    scores = {
        name: row["score"]
        for name, row in json.loads(next(Path().glob("results/*/results.json")).read_text())["agents"].items()
    }
    assert scores["learned"] < scores["mxl-warm"]


def test_a_tensor_from_sionna_itself(tmp_path):
    pytest.importorskip("sionna", reason="Sionna is not a dependency; install sionna-no-rt to run this check")
    script = TESTS / "sionna_channel.py"
    subprocess.run([sys.executable, script, tmp_path], check=True)
    game = mxl_gym.parallel_env(
        trace=tmp_path / "h.npy", axes="sionna", batch=1, mean_snr_db=0.0, serving=[0, 1, 1]
    )
    game.reset()
    for _ in range(game.world.episode_frames):
        game.step(dict.fromkeys(game.agents, np.zeros(game.action_space("connection_0").shape)))
    sent, received = np.load(tmp_path / "x.npy")[1, :, :, -1], np.load(tmp_path / "y.npy")[1, :, :, -1]
    through_our_links = np.einsum("rtknm,tmk->rnk", game.world.channels.trace.read(slice(-1, None))[0], sent)
    np.testing.assert_allclose(through_our_links, received[[0, 1, 1]], atol=1e-4)


def test_inspect_trace_asks_or_answers(tmp_path):
    empty = H * (np.arange(5) != 2)[:, None, None]
    path = save(tmp_path / "two.npz", "npz", {"a": H, "b": empty, "note": np.ones(999)})
    unclear = mxl_gym.inspect_trace(path)
    assert [(v.name, v.could_be_channel) for v in unclear.variables] == [
        ("a", True),
        ("b", True),
        ("note", False),
    ]
    assert (unclear.reading, "key" in unclear.question) == (None, True)
    summary = mxl_gym.inspect_trace(path, key="b", noise_power=4.0)
    assert (summary.question, summary.reading.frames, summary.connections[0].empty_subcarriers) == (
        None,
        7,
        1,
    )
    assert summary.connections[0].mean_snr_db == pytest.approx(10 * np.log10(np.mean(np.abs(empty) ** 2) / 4))
