"""Files as their tools write them play the same as the array itself."""

import re
import shutil
import subprocess
import sys
import warnings

import h5py
import numpy as np
import pytest

from channel_files import add_matlab_object, cells, losses, save, structs
from helpers import make, rayleigh
from mxl_gym import InputError
from mxl_gym.traces import hdf5_files, matlab_files, numpy_files
from mxl_gym.traces.settings import selected, selection_text

pytestmark = pytest.mark.filterwarnings("error::mxl_gym.InputWarning")

H = np.round(20 * rayleigh(7, 5, 3, 2))  # whole numbers survive every precision
DEFAULT = "time,subcarrier,rx,tx"
LINKS = ("time", "receiver", "transmitter", "subcarrier", "rx", "tx")
FORMATS = ["npy", "npz", "zipped", "v5", "v6", "v7.3", "hdf5", "octave"]


def random_case(rng):
    """Links, and the same as a user might hold them: any order, precision, layout and kind of parts."""
    users = rng.choice([1, 1, 2])
    shape = (rng.integers(2, 7), users, users, *rng.integers(1, [6, 4, 4]))
    links = np.round(20 * rayleigh(*shape, seed=rng.integers(1 << 30))) + 1
    array, names, settings = links, list(LINKS), {}
    if rng.random() < 0.3:
        array, names, settings = np.stack([array + 5, array]), ["batch", *names], {"batch": 1}
    if rng.random() < 0.4:
        array, names = np.stack([array.real, array.imag]), ["complex", *names]
        settings["form"] = "complex"  # so few values may all be positive
    order = [axis for axis in rng.permutation(array.ndim) if array.shape[axis] > 1 or rng.random() < 0.5]
    array = np.moveaxis(array, order, range(len(order))).reshape([array.shape[axis] for axis in order])
    types = ["c8", "c16", ">c16"] if array.dtype.kind == "c" else ["f4", "f8", "i2", ">i4"]
    array = np.array(array, rng.choice(types), order=rng.choice(["C", "F"]))
    return links, array, settings | {"axes": [names[axis] for axis in order]}


@pytest.mark.slow
@pytest.mark.parametrize("kind", FORMATS)
def test_any_array_in_any_order_plays_as_itself(kind, tmp_path):
    rng = np.random.default_rng(FORMATS.index(kind))
    for case in range(12):
        links, array, settings = random_case(rng)
        if kind in ("v5", "v6", "v7.3", "octave"):  # these write in the machine's byte order, and no vectors
            array = array.astype(array.dtype.newbyteorder("="))
            if array.ndim < 2:
                continue
        frames = rng.permutation(len(links))[: rng.integers(2, len(links) + 1)]
        path = save(tmp_path / f"{case}.mat", kind, {"H": array})
        found = losses(path, frames=frames, mean_snr_db=10, **settings)
        assert np.array_equal(found, losses(links[frames], axes=LINKS, mean_snr_db=10)), settings


@pytest.mark.parametrize("kind", ["array", "npy", "v5", "v7.3", "octave"])
@pytest.mark.parametrize(
    ("axes", "array"),
    [
        ("sionna", H.transpose(2, 3, 0, 1)[None, :, None]),  # its ray tracer, from version 1 on
        ("sionna-rt", H.transpose(2, 3, 0, 1)[None, :, None]),
        ("sionna", H.transpose(2, 3, 0, 1)[None, None, :, None]),  # its PHY package, and all of 0.19
        ("complex,sionna", np.stack([H.real, H.imag]).transpose(0, 3, 4, 1, 2)[:, None, :, None]),
        ("deepmimo", H.transpose(2, 3, 1, 0)[None]),
        ("quadriga", H.transpose(2, 3, 1, 0)),
        ("matlab", H.transpose(1, 0, 2, 3)),
    ],
)
def test_each_tools_shapes(axes, array, kind, tmp_path):
    source = array if kind == "array" else save(tmp_path / "h.mat", kind, {"h": array})
    assert np.array_equal(losses(source, axes=axes), losses(H))


def test_sionnas_pair_of_parts():
    response = H.transpose(2, 3, 0, 1)[None, :, None]
    assert np.array_equal(losses((response.real, response.imag), axes="sionna"), losses(H))
    with pytest.raises(InputError, match="complex,sionna"):
        make(trace=np.array((response.real, response.imag)), axes="sionna")


def test_a_tools_name_does_not_excuse_implausible_sizes():
    users = rayleigh(1, 40, 2, 4, 16)  # one base station, then DeepMIMO's users, rx, tx and subcarriers
    with pytest.raises(InputError, match="40x2 antennas") as caught:
        make(trace=users, axes="deepmimo")
    confirmed = re.search(r"give axes as (\S+)", str(caught.value))[1]
    assert make(trace=users, axes=confirmed).unwrapped.seat.rx_antennas == 40
    reading = make(trace=users, axes="batch,deepmimo", connections="3:4").unwrapped.world.reading
    assert (reading.subcarriers, reading.rx_antennas, reading.tx_antennas) == (16, 2, 4)


@pytest.mark.parametrize("kind", ["v5", "v7.3"])
@pytest.mark.parametrize("class_name", ["string", "datetime", "table"])
def test_a_matlab_object_is_no_channel_and_no_obstacle(class_name, kind, tmp_path):
    path = add_matlab_object(save(tmp_path / "workspace.mat", kind, {"H": H}), "note", class_name)
    assert np.array_equal(losses(path, axes=DEFAULT), losses(H))
    with pytest.raises(InputError, match=f"note holds a MATLAB {class_name} object"):
        make(trace=path, key="note", axes="quadriga")


def test_matlab_version_4(tmp_path):
    path = save(tmp_path / "old.mat", "v4", {"H": H[:, :, 0, 0], "title": "walk"})
    assert np.array_equal(losses(path, axes="time,subcarrier"), losses(H[:, :, :1, :1]))


@pytest.mark.parametrize(
    ("value", "key"), [(cells(H), "x"), (structs(H), "x.csi"), ({"inner": {"H": H}}, "x.inner.H")]
)
def test_octaves_cells_and_structs(value, key, tmp_path):
    path = save(tmp_path / "octave.h5", "octave", {"x": value, "mask": np.ones((3, 3, 3), bool)})
    assert np.array_equal(losses(path, axes=DEFAULT), losses(H))
    assert make(trace=path, key=key, axes=DEFAULT).unwrapped.world.reading.variable == key


def test_octaves_dataset_by_its_path_keeps_the_stored_order(tmp_path):
    path = save(tmp_path / "octave.h5", "octave", {"H": H})
    with pytest.raises(InputError, match="reverse of Octave's"):
        losses(path, key="H/value", axes="quadriga")
    assert np.array_equal(losses(path, key="H/value", axes="tx,rx,subcarrier,time"), losses(H))


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_files_from_octave_itself(tmp_path):
    script = """H = reshape(1:210, 7, 5, 3, 2) + 1i; for t = 1:7, p(t).csi = squeeze(H(t, :, :, :)); end
    save('-hdf5', 'a', 'H', 'p'); save('-v7', 'b', 'H', 'p'); save('-v6', 'c', 'H', 'p');"""
    subprocess.run(["octave", "--no-gui", "--norc", "--eval", script], cwd=tmp_path, capture_output=True)
    expected = losses(np.arange(1, 211).reshape(7, 5, 3, 2, order="F") + 1j)
    for name, key in [(name, key) for name in "abc" for key in ("H", "p.csi")]:
        assert np.array_equal(losses(tmp_path / name, key=key, axes=DEFAULT), expected)


@pytest.mark.parametrize("opened", [{"mode": "r"}, {"mode": "r+"}, {"mode": "r", "swmr": True}])
def test_an_hdf5_file_that_is_still_open(opened, tmp_path):
    path = save(tmp_path / "open.h5", "hdf5", {"H": H})
    with h5py.File(path, **opened) as file:
        assert np.array_equal(losses(path), losses(H))
        assert np.array_equal(file["run/H"], H)


def test_an_hdf5_file_that_another_process_has_open(tmp_path):
    path = save(tmp_path / "open.h5", "hdf5", {"H": H})
    code = f"import h5py; file = h5py.File({str(path)!r}, 'r+'); print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        found = losses(path)
        other.communicate(b"\n")
    assert np.array_equal(found, losses(H))


@pytest.mark.parametrize("kind", ["v5", "v7.3", "octave"])
def test_packets_that_differ_in_antennas(kind, tmp_path):
    packets = [frame[:, : 2 + t % 2, : 1 + (t % 3 > 0)] for t, frame in enumerate(H)]
    path = save(tmp_path / "capture.mat", kind, {"packets": structs(packets)})
    settings = {"key": "packets.csi", "axes": DEFAULT}
    assert np.array_equal(losses(path, rx_antennas=2, tx_antennas=1, **settings), losses(H[:, :, :2, :1]))
    with pytest.raises(InputError, match=r"entry 0 .* set tx_antennas to the fewest"):
        make(trace=path, rx_antennas=2, tx_antennas=2, **settings)


def test_messages_use_the_users_numbers():
    broken = H.copy()
    broken[5] = np.nan
    with pytest.raises(InputError, match=r"frame 5 \(from 0\).*'3:5,6'"):
        make(trace=broken, frames="3:")
    users = rayleigh(6, 9, 4, 2, 2)
    settings = {"axes": "time,receiver,subcarrier,rx,tx", "connections": "4,7"}
    env = make(trace=users, render_mode="ansi", **settings)
    env.reset(seed=0)
    assert re.findall(r"(?m)^[ *] +(\d+) ", env.render()) == ["4", "7"]
    users[:, 7] = 0
    with pytest.raises(InputError, match="connection 7 is zero"):
        make(trace=users, **settings)


def test_advised_selections_pick_what_they_should():
    rng = np.random.default_rng(0)
    for _ in range(200):
        indices = np.flatnonzero(rng.random(30) < rng.uniform(0.2, 1))[:: rng.choice([1, 1, 2, -1])]
        assert np.array_equal(selected("frames", selection_text(indices), 30, 30), indices)


@pytest.mark.parametrize(
    ("kind", "module", "name"),
    [("v5", matlab_files, "under"), ("hdf5", hdf5_files, "kind_of"), ("npz", numpy_files, "as_numbers")],
)
def test_our_own_error_is_not_blamed_on_the_file(kind, module, name, tmp_path, monkeypatch):
    path = save(tmp_path / "sound.mat", kind, {"H": H})
    monkeypatch.setattr(module, name, lambda *_: object().a_bug)
    with pytest.raises(AttributeError, match="a_bug"):
        make(trace=path, axes=DEFAULT)


@pytest.mark.parametrize("kind", ["npz", "v5", "v6", "v7.3", "octave"])
def test_a_cut_file_is_called_truncated(kind, tmp_path):
    path = save(tmp_path / "cut.mat", kind, {"H": H})
    content = path.read_bytes()
    for share in (0.3, 0.6, 0.95):
        path.write_bytes(content[: int(share * len(content))])
        with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="truncated"):
            make(trace=path, axes=DEFAULT)
