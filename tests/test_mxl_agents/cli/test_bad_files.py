"""Damaged, hostile and oversized files get one line and a non-zero exit."""

import io
import pickle
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import fuzz
from helpers import rayleigh

H = rayleigh(40, 8, 2, 2)
HUGE = (1_000_000, 4096, 64, 64)


class Trap:
    def __reduce__(self):
        return Path("unpickled").touch, ()


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def hdf5(stream, **dataset):
    with h5py.File(stream, "w") as file:
        file.create_dataset("H", **dataset)


def huge_header(stream):
    np.lib.format.write_array_header_1_0(stream, {"descr": "<c16", "fortran_order": False, "shape": HUGE})


def zipped(stream, name, content):
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)


WHOLE = {
    "npy": written(lambda s: np.save(s, H)),
    "npz": written(lambda s: np.savez(s, H=H)),
    "mat": written(lambda s: savemat(s, {"H": H})),
    "h5": written(lambda s: hdf5(s, data=H)),
}
BAD = {
    **{f"half.{kind}": (content[: len(content) // 2], "truncated") for kind, content in WHOLE.items()},
    **{f"start.{kind}": (content[:20], "truncated") for kind, content in WHOLE.items()},
    "empty.npy": (b"", "empty"),
    "text.npz": (b"1,2,3\n", "not a NumPy"),
    "pickle.npy": (pickle.dumps(Trap()), "pickle"),
    "objects.npy": (written(lambda s: np.save(s, np.array([Trap()]))), "pickled"),
    "objects.npz": (written(lambda s: np.savez(s, H=np.array([Trap()]))), "pickled"),
    "settings.npz": (written(lambda s: np.savez(s, H=H, mxl_gym_settings=np.array([Trap()]))), "pickled"),
    "torch.pt": (written(lambda s: zipped(s, "data.pkl", pickle.dumps(Trap()))), "never read"),
    "words.npy": (written(lambda s: np.save(s, np.array(["a"]))), "text"),
    "no-frames.npy": (written(lambda s: np.save(s, H[:0])), "empty"),
    "zeros.npy": (written(lambda s: np.save(s, 0 * H)), "zero throughout"),
    "huge.npy": (written(huge_header), "declares"),
    "huge.npz": (written(lambda s: zipped(s, "H.npy", written(huge_header))), "declares"),
    "huge.mat": (WHOLE["mat"].replace(struct.pack("<4i", *H.shape), struct.pack("<4i", *HUGE)), "declares"),
    "hollow.h5": (
        written(lambda s: hdf5(s, shape=(10**6, 4096, 4, 4), dtype=complex, chunks=True)),
        "declares",
    ),
    "long.h5": (written(lambda s: hdf5(s, shape=(10**12, 8, 2, 2), dtype=complex, chunks=True)), "limit"),
}


@pytest.mark.parametrize("name", BAD)
@pytest.mark.parametrize("command", [["inspect"], ["compare", "--trace"]])
def test_a_bad_trace_gets_one_line(name, command, cli):
    content, cause = BAD[name]
    Path(name).write_bytes(content)
    code, _, errors = cli(*command, name)
    assert code == 2
    assert errors.count("\n") == 1
    assert cause in errors.partition(f"{name}: ")[2]
    assert [path.name for path in Path().iterdir()] == [name]


@pytest.mark.parametrize("name", ["half.npz", "empty.npy", "pickle.npy", "objects.npz"])
def test_a_bad_policy_gets_one_line(name, cli):
    Path(name).write_bytes(BAD[name][0])
    code, _, errors = cli("compare", "--agents", name)
    assert (code, errors.count("\n"), name in errors) == (2, 1, True)
    assert not Path("unpickled").exists()


@pytest.mark.slow
def test_random_input_plays_or_is_refused_in_one_line(tmp_path):
    outcomes = {fuzz.outcome(seed, tmp_path) for seed in range(400)}
    assert outcomes == {(kind.__name__, end) for kind in fuzz.KINDS for end in ("played", "refused")}


def test_thousands_of_digits_and_line_breaks_get_one_line(cli):
    digits = "9" * 5000
    Path("a.toml").write_text(f"cells = {digits}")
    Path("a.json").write_text(f'{{"cells": {digits}}}')
    Path("h.npy").write_bytes(WHOLE["npy"])
    for arguments in [
        ["--scenario", "a.toml"],
        ["--scenario", "a.json"],
        ["--agents", f"random:seed={digits}"],
        ["--trace", "h.npy", "--frames", "1\n"],
    ]:
        code, _, errors = cli("compare", *arguments)
        assert (code, errors.count("\n")) == (2, 1)


def test_a_line_break_in_a_quoted_name_is_escaped(cli):
    np.savez("h.npz", **{"first\nname": np.ones((9, 4, 2, 2)), "second": np.ones((9, 4, 2, 2))})
    code, _, errors = cli("compare", "--trace", "h.npz")
    assert (code, errors.count("\n")) == (2, 1)
    assert r"first\nname" in errors
