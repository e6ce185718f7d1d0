"""Commands say what they read, and a run notices when that has changed."""

import json
from pathlib import Path

import numpy as np
import pytest

from helpers import rayleigh

H = rayleigh(120, 6, 3, 2)
TRAIN = ["train", "--algorithm", "learned", "--episode-frames", "10", "--episodes", "2", "--steps", "500"]


@pytest.mark.slow
@pytest.mark.parametrize("command", [["compare", "--agents", "uniform", "--no-tune"], TRAIN])
def test_the_reading_is_printed_and_stored(command, cli):
    np.savez("h.npz", csi=H, other=np.ones(3))
    code, output, errors = cli(*command, "--trace", "h.npz", "--subcarriers", ":4", "--out", "out")
    assert code == 0, errors
    assert "csi (120 x 6 x 3 x 2)" in output
    assert "120 frames, 4 subcarriers, 3 rx x 2 tx antennas, 1 connection" in output
    stored = json.loads(Path("out/results.json").read_text())["reading"]
    expected = {"variable": "csi", "frames": 120, "subcarriers": 4, "rx_antennas": 3, "connections": 1}
    assert expected.items() < stored.items()


@pytest.mark.slow
def test_a_run_resumes_only_on_the_channels_that_it_began_with(cli):
    np.savez("h.npz", H=H)
    assert cli(*TRAIN, "--trace", "h.npz", "--out", "run")[0] == 0
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    changed = H.copy()
    changed[77, 0, 0, 0] += 1e-3
    np.savez("h.npz", H=changed)
    code, _, errors = cli("train", "--resume", "run", "--steps", "1000")
    assert (code, "h.npz" in errors, "changed" in errors) == (2, True, True), errors
    assert before == {path: path.read_bytes() for path in before}
    np.savez_compressed("h.npz", H=H, note=np.ones(1))  # the same channels, saved anew
    assert cli("train", "--resume", "run", "--steps", "1000")[0] == 0
