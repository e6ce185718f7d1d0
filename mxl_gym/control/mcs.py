"""The modulation and coding schemes (MCS) of 3GPP TS 38.214, and how often their blocks fail."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mxl_gym.compiled import elementary
from mxl_gym.compiled.jit import helper, inlined, kernel
from mxl_gym.control import checks
from mxl_gym.errors import InputError
from mxl_gym.support.arrays import Array, common_shape
from mxl_gym.support.validation import whole_number

# Tables 5.1.3.1-1 and 5.1.3.1-2: for each number of bits in a symbol, the code rates times 1024.
_CODE_RATES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
}
_SYMBOL_BITS = (2, 4, 6, 8)
_CODING_LOSS_DB = 0.9  # of 5G's LDPC codes against the normal approximation
_LEAST_DB, _STEP_DB, _POINTS = -50.0, 0.25, 401  # the SINRs at which the curves are tabulated
_NOISE_POINTS = np.linspace(-6.0, 6.0, 61)  # of the quadrature, in standard deviations


class Schemes(NamedTuple):
    """One table, as kernels take it."""

    modulations: Array  # (MCS,) each one's row of `curves`
    efficiencies: Array  # (MCS,) in bits a symbol: Qm r
    curves: Array  # (modulation, SINR, 2): the mutual information in bits, and its dispersion


def _qam_curve(symbol_bits: int) -> Array:
    """(SINR, 2), of Gray-mapped QAM under bit-wise decoding. Its two axes are alike and independent."""
    count = 2 ** (axis_bits := symbol_bits // 2)
    levels = np.arange(1.0 - count, count, 2)
    labels = ((np.arange(count) ^ np.arange(count) >> 1)[:, None] >> np.arange(axis_bits)) & 1
    sinrs = 10 ** ((_LEAST_DB + _STEP_DB * np.arange(_POINTS) - _CODING_LOSS_DB) / 10)
    sent = np.sqrt(sinrs[:, None] / np.mean(levels**2)) * levels  # (SINR, level), at a noise variance of 1
    half = count // 2  # the other half mirrors it
    # (SINR, level sent, noise, level assumed)
    likelihoods = np.exp(
        -0.5 * (sent[:, :half, None, None] + _NOISE_POINTS[:, None] - sent[:, None, None]) ** 2
    )
    of_same_bit = likelihoods @ (labels[:half, None] == labels)  # (SINR, level sent, noise, bit)
    densities = np.log2(2 * of_same_bit / likelihoods.sum(axis=-1, keepdims=True)).sum(axis=-1)
    chances = np.exp(-0.5 * _NOISE_POINTS**2)
    chances /= half * chances.sum()
    means = (densities * chances).sum(axis=(1, 2))
    variances = ((densities - means[:, None, None]) ** 2 * chances).sum(axis=(1, 2))
    return 2 * np.column_stack([means, variances])


@cache
def _curves() -> Array:
    return np.array([_qam_curve(symbol_bits) for symbol_bits in _SYMBOL_BITS])


def mcs_table(table: int = 2) -> tuple[Array, Array]:
    """The schemes of TS 38.214 for the downlink, by their index.

    Args:
        table: 1 goes up to 64-QAM (table 5.1.3.1-1), and 2 up to 256-QAM (table 5.1.3.1-2).

    Returns:
        Qm, the bits in a symbol, and the code rate r. Both are (29,) in table 1 and (28,) in table 2.
    """
    rows = _CODE_RATES[whole_number("table", table, len(_CODE_RATES))]
    symbol_bits = [bits for bits, rates in rows.items() for _ in rates]
    return np.array(symbol_bits), np.concatenate(list(rows.values())) / 1024


def schemes_of(table: int) -> Schemes:
    symbol_bits, code_rates = mcs_table(table)
    return Schemes(np.searchsorted(_SYMBOL_BITS, symbol_bits), symbol_bits * code_rates, _curves())


@inlined
def decibels(sinr: float) -> float:
    return 10.0 / math.log(10.0) * elementary.log(max(sinr, 1e-30))


@helper
def information(curve: Array, sinrs_db: Array, offset_db: float) -> tuple[float, float]:
    """I and V of one modulation's `curve`, as means over a block's layers and subbands."""
    mean_bits = dispersion = 0.0
    for sinr_db in sinrs_db:
        place = min(max((sinr_db + offset_db - _LEAST_DB) / _STEP_DB, 0.0), _POINTS - 1.001)
        below = int(place)
        share = place - below
        mean_bits += (1.0 - share) * curve[below, 0] + share * curve[below + 1, 0]
        dispersion += (1.0 - share) * curve[below, 1] + share * curve[below + 1, 1]
    return mean_bits / len(sinrs_db), dispersion / len(sinrs_db) + 1e-30


@helper
def failure_chance(schemes: Schemes, mcs: int, sinrs_db: Array, symbols: float) -> float:
    """Of a block of so many `symbols`, spread evenly over layers and subbands with these SINRs."""
    mean_bits, dispersion = information(schemes.curves[schemes.modulations[mcs]], sinrs_db, 0.0)
    deviations = (mean_bits - schemes.efficiencies[mcs]) * math.sqrt(symbols / dispersion)
    return 0.5 * math.erfc(deviations / math.sqrt(2.0))


@helper
def best_scheme(
    schemes: Schemes, sinrs_db: Array, offset_db: float, symbols: float, deviations: float
) -> int:
    """The highest MCS whose `failure_chance` is at most Q(`deviations`), or else the lowest."""
    modulation, most_bits = -1, 0.0
    for mcs in range(len(schemes.efficiencies) - 1, 0, -1):
        if schemes.modulations[mcs] != modulation:
            modulation = schemes.modulations[mcs]
            mean_bits, dispersion = information(schemes.curves[modulation], sinrs_db, offset_db)
            most_bits = mean_bits - deviations * math.sqrt(dispersion / symbols)
        if schemes.efficiencies[mcs] <= most_bits:
            return mcs
    return 0


@kernel
def _failure_chances(schemes: Schemes, mcs: Array, sinrs_db: Array, block_bits: Array, out: Array) -> None:
    for index in range(len(out)):
        symbols = block_bits[index] / schemes.efficiencies[mcs[index]]
        out[index] = failure_chance(schemes, mcs[index], sinrs_db[index : index + 1], symbols)


def block_error_rate(sinr_db: ArrayLike, mcs: ArrayLike, block_bits: ArrayLike, table: int = 2) -> Array:
    r"""The chance that a transport block fails, by the normal approximation.

    .. math::

        \text{BLER} = Q\Big(\big(I(\text{SINR} - 0.9\,\text{dB}) - Q_m r\big) \sqrt{n / V}\Big)

    I and V are the mutual information and the dispersion of Gray-mapped QAM under bit-wise decoding, and the
    block has n symbols of :math:`Q_m r` bits each. The first three arguments broadcast.

    Args:
        sinr_db: that of every symbol, (...).
        mcs: its index in the table, (...).
        block_bits: the information bits in the block, (...).
        table: 1 or 2, as for `mcs_table`.

    Returns:
        (...), from 0 to 1.
    """
    schemes, indices = schemes_of(table), checks.numbers("mcs", mcs, real=True)
    sinrs_db = checks.numbers("sinr_db", sinr_db, real=True)
    sizes = checks.amounts("block_bits", block_bits, True)
    if np.isnan(sinrs_db).any():
        raise InputError("sinr_db holds NaN")
    if not np.isin(indices, range(count := len(schemes.efficiencies))).all():
        raise InputError(f"mcs must be whole numbers from 0 to {count - 1} in table {table}")
    shape = common_shape(sinr_db=sinrs_db.shape, mcs=indices.shape, block_bits=np.shape(sizes))
    flat = [
        np.array(np.broadcast_to(one, shape), float, order="C").ravel() for one in (indices, sinrs_db, sizes)
    ]
    chances = np.empty(math.prod(shape))
    _failure_chances(schemes, flat[0].astype(np.intp), flat[1], flat[2], chances)
    return chances.reshape(shape)[()]
