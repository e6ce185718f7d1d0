"""Channels in another form than a complex frequency response are refused, and play rightly once named."""

import h5py
import numpy as np
import pytest
import scipy.io

import mxl_gym
from channel_files import cells, save
from helpers import make, rayleigh
from mxl_gym import InputError

pytestmark = pytest.mark.filterwarnings("error::mxl_gym.InputWarning")
AXES = "time,subcarrier,rx,tx"
H = 2 * rayleigh(30, 16, 2, 2)
DELAYS_S = np.array([0.0, 1.1e-7, 4e-7, 2.3e-6, 5e-6])
BAND = {"band_subcarriers": 12, "subcarrier_spacing_hz": 3e4}


def played(trace, **settings):
    """(frames, receiver, transmitter, K, N, M), as the simulator gets them."""
    episodes, links = mxl_gym.Episodes(make(trace=trace, **settings)), []
    episodes.reset([0])
    while episodes.running:
        episodes.step([np.zeros((1, episodes.seats[0].action_size))])
        links.append(episodes.links())
    return np.array(links)


def parts(*arrays):
    return np.stack(arrays, axis=-1)


@pytest.mark.parametrize(
    ("stored", "cause", "settings", "expected"),
    [
        (20 * np.log10(abs(H)), "dB", {"form": "db"}, abs(H)),
        (90 - 20 * np.log10(abs(H)), "loss-db", {"form": "loss-db", "noise_power": 1e-9}, abs(H)),
        (H.real, "complex for h itself", {"form": "complex"}, H.real),
        (20 * np.log10(abs(H)) - 3.5, "dB", {"form": "dB"}, abs(H) / 10**0.175),  # with a mean of 0
        (20 * np.log10(abs(H)) - 30, "dB", {"form": "db", "noise_power": 1e-3}, abs(H)),
        (abs(H) ** 2, r"\|h\|\^2", {"form": "power"}, abs(H)),
        (abs(H), "amplitude for", {"form": "amplitude"}, abs(H)),
        (parts(abs(H), np.angle(H)), "phase", {"form": "amplitude"}, H),
        (parts(abs(H) ** 2, np.angle(H) % (2 * np.pi)), "phase", {"form": "power"}, H),
        (
            parts(abs(H), np.unwrap(np.angle(H), axis=1)),
            "phase",
            {"form": "amplitude", "phase_unit": "rad"},
            H,
        ),
        (parts(20 * np.log10(abs(H)), np.angle(H)), "phase", {"form": "db"}, H),
        (parts(3 + H.real / 9, H.imag), "complex", {"form": "complex"}, 3 + H.real / 9 + 1j * H.imag),
        (
            parts(20 * np.log10(abs(H)), np.angle(H, deg=True)),
            "phase",
            {"form": "db", "phase_unit": "deg"},
            H,
        ),
        ((abs(H), np.angle(H)), "phase", {"form": "amplitude"}, H),
    ],
)
def test_real_values_need_their_form(stored, cause, settings, expected):
    with pytest.raises(InputError, match=cause):
        make(trace=stored, axes=AXES, mean_snr_db=10)
    np.testing.assert_allclose(played(stored, axes=AXES, **settings)[:, 0, 0], expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("shape", [(1, 8, 1, 1), (1, 16, 2, 2), (40, 1, 1, 1), (20, 64, 2, 1)])
def test_ordinary_channels_need_no_form(shape, seed):
    h = rayleigh(*shape, seed=seed)
    in_sight, half_empty = 3 + 0.2 * h, h * (np.arange(shape[1]) <= shape[1] // 5)[:, None, None]
    for trace in (h, parts(h.real, h.imag), (h.real, h.imag), in_sight):
        make(trace=trace, axes=AXES, mean_snr_db=10)
    if shape[0] > 1:
        make(trace=half_empty, axes=AXES, mean_snr_db=10)


def response(gains, delays_s, count=12, spacing_hz=3e4):
    """Of paths along the last axis of both."""
    terms = (
        sum(
            gains[..., p] * np.exp(-2j * np.pi * k * spacing_hz * delays_s[..., p])
            for p in range(gains.shape[-1])
        )
        for k in range(-count // 2, count // 2)
    )
    return np.stack(list(terms), axis=-1)


@pytest.mark.parametrize("delays_shape", [(1, 2, 2, 5), (2, 2, 5), (2, 3, 2, 4, 5)])
@pytest.mark.parametrize("file", ["h.npz", "h.mat"])
def test_sionnas_paths_are_no_frequency_response_and_are_summed(delays_shape, file, tmp_path):
    gains = rayleigh(2, 3, 2, 4, 5, 6)  # receiver, rx, transmitter, tx, path, time
    delays_s = DELAYS_S * np.random.default_rng(0).uniform(0.5, 1, delays_shape)
    arrays = {"a": gains[None] if delays_shape[0] == 1 else gains, "tau": delays_s}
    np.savez(tmp_path / file, **arrays) if file == "h.npz" else scipy.io.savemat(tmp_path / file, arrays)
    with pytest.raises(InputError, match=r"delays in tau.*sionna-paths"):
        make(trace=tmp_path / file, key="a", axes="sionna")
    assert make(trace=tmp_path / file, key="a", axes="sionna", delays=[]).unwrapped.seat.subcarriers == 6
    each_s = (
        delays_s.reshape(2, 3, 2, 4, 1, 5) if len(delays_shape) == 5 else delays_s.reshape(2, 1, 2, 1, 1, 5)
    )
    expected = response(gains.swapaxes(-1, -2), each_s).transpose(4, 0, 2, 5, 1, 3)
    settings = {"key": "a", "axes": "sionna-paths", **BAND}
    np.testing.assert_allclose(played(tmp_path / file, **settings), expected, atol=1e-9)
    chosen = played(
        tmp_path / file, frames="1::2", subcarriers="7,2", connections=[1], rx_antennas=2, **settings
    )
    np.testing.assert_allclose(chosen, expected[1::2, 1:, 1:, [7, 2], :2], atol=1e-9)


@pytest.mark.parametrize("delays_shape", [(5, 7), (2, 3, 5, 7)])
def test_quadrigas_paths_move_and_follow_a_varied_spacing(delays_shape, tmp_path):
    gains, path = rayleigh(2, 3, 5, 7), tmp_path / "c.mat"  # rx, tx, path, time
    delays_s = np.random.default_rng(0).uniform(0, 4e-6, delays_shape)
    scipy.io.savemat(path, {"c": {"coeff": gains, "delay": delays_s}, "lags_ns": 1e9 * delays_s})
    with pytest.raises(InputError, match=r"c.delay"):
        make(trace=path, axes="quadriga")
    expected = response(gains.swapaxes(-1, -2), delays_s.swapaxes(-1, -2)).transpose(2, 3, 0, 1)
    settings = {"key": "c.coeff", "axes": "quadriga-paths", **BAND}
    for more in ({}, {"delays": "lags_ns", "delay_unit_s": 1e-9}):
        np.testing.assert_allclose(played(path, **settings, **more)[:, 0, 0], expected, atol=1e-9)
    with pytest.raises(InputError, match="delay_unit_s"):
        make(trace=path, delays="lags_ns", **settings)
    narrow = mxl_gym.build_world(trace=path, **settings | {"subcarrier_spacing_hz": 1e3})
    assert (
        narrow.varied(subcarrier_spacing_hz=3e4, hold_targets=False).checksum()
        == mxl_gym.build_world(trace=path, **settings).checksum()
    )


@pytest.mark.parametrize("decay", [0.02, 0.7])
def test_taps_are_transformed(decay, tmp_path):
    taps = H * (decay ** np.arange(16) ** 0.9)[:, None, None]
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["h"] = taps
    for count in (None, 64):
        found = played(tmp_path / "h.h5", axes="time,tap,rx,tx", band_subcarriers=count)[:, 0, 0]
        np.testing.assert_allclose(found, np.fft.fftshift(np.fft.fft(taps, count, axis=1), 1), atol=1e-9)
    spaced = played(taps, axes="time,delay,rx,tx", delay_unit_s=1e-7, **BAND)
    np.testing.assert_allclose(
        spaced, played(taps, axes="time,path,rx,tx", delays=1e-7 * np.arange(16), **BAND)
    )


@pytest.mark.parametrize(
    ("trace", "settings", "cause"),
    [
        (H, {"noise_power": -90}, "equal to 1e-100 .*not in dB"),
        (H, {"form": "power"}, "is complex"),
        (H.real, {"form": "power"}, "negative"),
        (abs(H), {"form": "power", "phase_unit": "deg"}, "needs a phase"),
        (H, {"phase_unit": "deg"}, "needs form"),
        (parts(abs(H), np.angle(H, deg=True)), {"form": "amplitude"}, "beyond 2 pi; give phase_unit"),
        (H, {"band_subcarriers": 8}, "impulse response"),
        (H, {"axes": "time,path,rx,tx"}, "need their delays"),
        (H, {"axes": "time,path,rx,tx", "delays": [0, 1e-7]}, "same axes"),
        (H, {"axes": "time,path,rx,tx", "delays": [1e-7] * 16}, "band_subcarriers"),
        (H, {"axes": "tap,subcarrier,rx,tx"}, "one or the other"),
    ],
)
def test_a_form_that_does_not_fit_is_refused(trace, settings, cause):
    with pytest.raises(InputError, match=cause):
        make(trace=trace, **{"axes": AXES} | settings)


def test_a_masked_entry_is_a_missing_one():
    masked = np.ma.masked_array(H, np.zeros(H.shape, bool))
    np.testing.assert_array_equal(played(masked), played(H))
    masked[7, 3, 1] = np.ma.masked
    for trace in (masked, list(masked), (masked.real, masked.imag)):
        with pytest.raises(InputError, match=r"missing.* in frame 7 .*'0:7,8:30'"):
            make(trace=trace)
        np.testing.assert_array_equal(played(trace, frames="0:7"), played(H[:7]))


@pytest.mark.parametrize("declared_as", ["fillvalue", "_FillValue", "missing_value"])
@pytest.mark.parametrize(("kind", "fill"), [("f4", 9.96921e36), ("i2", -32767)])
def test_a_fill_value_is_a_missing_entry(declared_as, kind, fill, tmp_path):
    levels = np.round(9 * abs(H)).astype(kind)  # some are 0, which is HDF5's own fill value
    with h5py.File(tmp_path / "h.h5", "w") as file:
        own = {"fillvalue": fill} if declared_as == "fillvalue" else {}
        stored = file.create_dataset("h", data=levels, **own)
        stored[28:], stored.attrs[declared_as] = np.full(H[28:].shape, fill, kind), fill
    settings = {"axes": AXES, "form": "amplitude"}
    with pytest.raises(InputError, match=r"missing.* in frames 28, 29"):
        make(trace=tmp_path / "h.h5", **settings)
    np.testing.assert_array_equal(played(tmp_path / "h.h5", frames=":28", **settings)[:, 0, 0], levels[:28])


PATH_COUNTS = (1, 5, 0, 1, 3)
GAINS, LAGS_S = rayleigh(5, 2, 1, 5), np.random.default_rng(1).uniform(0, 4e-6, (5, 5))  # the paths last
RAGGED = [
    response(GAINS[t, ..., :n], LAGS_S[t, :n]) if n else np.zeros((2, 1, 12))
    for t, n in enumerate(PATH_COUNTS)
]


@pytest.mark.parametrize("padding", [np.nan, -1.0])
def test_paths_that_are_padded_with_nan_add_nothing(padding, tmp_path):
    is_there = np.arange(5) < np.array(PATH_COUNTS)[:, None]
    gains, settings = np.where(is_there[:, None, None], GAINS, np.nan), {"axes": "time,rx,tx,path", **BAND}
    np.savez(path := tmp_path / "rays.npz", a=gains, tau=np.where(is_there, LAGS_S, padding))
    np.testing.assert_allclose(played(path, **settings)[:, 0, 0], np.moveaxis(RAGGED, -1, 1), atol=1e-9)
    gains[1, 0, 0, 4] = np.nan  # a path that has a delay
    np.savez(path, a=gains, tau=np.where(is_there, LAGS_S, padding))
    with pytest.raises(InputError, match=r"missing.* in frame 1 "):
        make(trace=path, **settings)


@pytest.mark.parametrize("kind", ["v5", "v7.3"])
@pytest.mark.parametrize(("key", "form"), [("a", None), ("level,phase", "db")])
def test_the_cells_of_paths_may_differ_in_length(kind, key, form, tmp_path):
    gains = [GAINS[t, ..., :n] for t, n in enumerate(PATH_COUNTS)]
    stored = {
        "a": gains,
        "level": [20 * np.log10(abs(own)) for own in gains],
        "phase": list(map(np.angle, gains)),
        "tau": [LAGS_S[t, None, :n] for t, n in enumerate(PATH_COUNTS)],
    }
    path = save(tmp_path / "rays.mat", kind, {name: cells(own) for name, own in stored.items()})
    found = played(path, key=key, form=form, axes="time,rx,tx,path", **BAND)[:, 0, 0]
    np.testing.assert_allclose(found, np.moveaxis(RAGGED, -1, 1), atol=1e-9)


def test_cells_of_paths_must_still_agree_in_antennas(tmp_path):
    path = save(tmp_path / "a.mat", "v5", {"a": cells([GAINS[0], GAINS[1, :1, :, :3]])})
    with pytest.raises(InputError, match=r"entry 1 .* is 1 x 1 x 3"):
        make(trace=path, key="a", axes="time,rx,tx,tap")


@pytest.mark.parametrize(
    ("axis", "selection", "chosen"),
    [
        ("time", {"frames": "0,1,4"}, [0, 1, 4]),
        ("time", {"episode_span": (0, 0.25)}, [0, 1]),
        ("receiver", {"connections": "0,1,4"}, [0, 1, 4]),
        ("batch", {"batch": 4}, [4]),
    ],
)
def test_only_the_selected_cells_must_agree_in_shape(axis, selection, chosen, tmp_path):
    entries = [H[n, :, :, 0] if n in (0, 1, 4) else H[n, :8] for n in range(8)]
    path = save(tmp_path / "csi.mat", "v5", {"csi": cells(entries)})
    links = played(path, key="csi", axes=f"{axis},subcarrier,rx", **selection)
    np.testing.assert_array_equal(links[:, :, 0].reshape(-1, 16, 2), H[chosen, :, :, 0])
