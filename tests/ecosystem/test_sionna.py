"""Our TR 38.901 channels against Sionna's. `make test-ecosystem` installs it."""

import numpy as np
import pytest
import torch
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import TDL, PanelArray, UMaScenario, UMiScenario
from sionna.phy.nr.utils import decode_mcs_index

from mxl_gym import Scenario
from mxl_gym.control import mcs_table
from test_mxl_gym.radio.test_physics import fading
from test_mxl_gym.radio.test_tr38901 import losses_db
from test_mxl_gym.traces.test_forms import played


def statistics(h):
    """Of (episode, frame, K, N, M): correlations over time and frequency, and quantiles of the power."""
    over_time, over_band = (
        (h * h[:, :1].conj()).mean(axis=(0, 2, 3, 4)),
        (h * h[:, :, :1].conj()).mean(axis=(0, 1, 3, 4)),
    )
    return np.concatenate([over_time, over_band, np.quantile(np.abs(h), [0.1, 0.5, 0.9])])


@pytest.mark.parametrize("name", "ABCDE")
def test_delay_lines_have_sionnas_taps_and_statistics(name):
    torch.manual_seed(0)
    theirs = TDL(name, 300e-9, 3.5e9, min_speed=60 / 3.6, num_rx_ant=2, num_tx_ant=2)
    settings = {"profile": f"tdl-{name}", "delay_spread_s": 300e-9, "carrier_hz": 3.5e9}
    profile = Scenario(**settings).profiles[0]
    powers = profile.powers[: len(profile.delays_ns)].copy()
    powers[0] += profile.direct_share
    np.testing.assert_allclose(profile.delays_ns, 1e9 * theirs.delays.numpy(), rtol=1e-5)
    np.testing.assert_allclose(powers, theirs.mean_powers.numpy(), rtol=1e-5)

    band = {"band_subcarriers": 8, "subcarrier_spacing_hz": 3e5, "admission": False}
    h, offsets_hz = fading(800, 12, speed_kmh=60.0, frame_duration_s=5e-4, **settings, **band)
    response = cir_to_ofdm_channel(
        torch.tensor(offsets_hz[0], dtype=torch.float32), *theirs(2000, 12, 2000.0)
    )
    assert (
        np.abs(statistics(h) - statistics(response[:, 0, :, 0].permute(0, 3, 4, 1, 2).numpy())).max() < 0.06
    )


@pytest.mark.parametrize(
    ("model", "kind", "mast_m"), [("uma", UMaScenario, 25.0), ("umi", UMiScenario, 10.0)]
)
@pytest.mark.parametrize("sighted", [True, False])
def test_path_loss_sight_and_shadowing_are_sionnas(model, kind, mast_m, sighted):
    array = PanelArray(1, 1, "single", "V", "omni", 3.5e9)
    theirs, distances_m = kind(3.5e9, "low", array, array, "uplink"), [40.0, 150.0, 700.0, 2500.0]
    still = torch.zeros(1, 4, 3)
    theirs.set_topology(
        ut_loc=torch.tensor([[[distance_m, 0.0, 1.5] for distance_m in distances_m]]),
        bs_loc=torch.tensor([[[0.0, 0.0, mast_m]]]),
        ut_orientations=still,
        bs_orientations=still[:, :1],
        ut_velocities=still,
        in_state=torch.zeros(1, 4, dtype=torch.bool),
        los=sighted,
    )
    ours = [
        losses_db(1, d, path_loss=model, line_of_sight=sighted, shadowing_db=0)[0][0] for d in distances_m
    ]
    np.testing.assert_allclose(ours, theirs.basic_pathloss[0, 0].numpy(), atol=0.01)
    loss_db, seen = losses_db(4000, 150.0, path_loss=model)
    assert seen.mean() == pytest.approx(float(theirs.los_probability[0, 0, 1]), abs=0.02)
    assert loss_db[seen == sighted].std() == pytest.approx(
        float(theirs.get_param("sigmaSF")[0, 0, 1]), rel=0.1
    )


@pytest.mark.parametrize("count", [12, 15])
def test_saved_paths_play_as_sionna_transforms_them(count, tmp_path):
    gains, delays_s = TDL("C", 1e-6, 3.5e9, min_speed=20.0, num_rx_ant=3, num_tx_ant=2)(4, 9, 2000.0)
    np.savez(tmp_path / "cir.npz", a=gains.numpy(), tau=delays_s.numpy())
    theirs = cir_to_ofdm_channel(subcarrier_frequencies(count, 3e4), gains, delays_s)[2].numpy()
    band = {"band_subcarriers": count, "subcarrier_spacing_hz": 3e4}
    ours = played(tmp_path / "cir.npz", axes="sionna-paths", batch=2, **band)
    np.testing.assert_allclose(ours, theirs.transpose(4, 0, 2, 5, 1, 3), atol=1e-4)


@pytest.mark.parametrize("table", [1, 2])
def test_the_mcs_tables_are_sionnas(table):
    symbol_bits, code_rates = mcs_table(table)
    theirs = decode_mcs_index(torch.arange(len(symbol_bits)), table_index=table, is_pusch=False)
    np.testing.assert_allclose(np.array(theirs), [symbol_bits, code_rates], rtol=1e-6)
