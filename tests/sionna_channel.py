"""Has Sionna draw an OFDM channel h and send x through it as y, with every axis of a different length."""

import sys

import numpy as np
import torch
from sionna.phy.channel import OFDMChannel, RayleighBlockFading
from sionna.phy.ofdm import ResourceGrid

grid = ResourceGrid(num_ofdm_symbols=7, fft_size=12, subcarrier_spacing=15e3, num_tx=3, num_streams_per_tx=4)
channel = OFDMChannel(
    RayleighBlockFading(num_rx=2, num_rx_ant=5, num_tx=3, num_tx_ant=4), grid, return_channel=True
)
x = torch.randn(6, 3, 4, 7, 12, dtype=torch.complex64)
y, h = channel(x)
for name, tensor in {"x": x, "y": y, "h": h}.items():
    np.save(f"{sys.argv[1]}/{name}.npy", tensor.numpy())
