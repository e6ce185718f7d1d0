"""The MCS tables and the block errors' closed form."""

import numpy as np
import pytest
from scipy.stats import norm

from mxl_gym import InputError
from mxl_gym.control import block_error_rate, mcs_table


def test_the_tables_have_the_standards_spectral_efficiencies():
    published = {
        1: {0: 0.2344, 9: 1.3262, 10: 1.3281, 16: 2.5703, 17: 2.5664, 22: 3.9023, 28: 5.5547},
        2: {0: 0.2344, 4: 1.1758, 5: 1.4766, 11: 2.7305, 19: 5.1152, 20: 5.3320, 26: 7.1602, 27: 7.4063},
    }
    for table, rows in published.items():
        efficiencies = np.prod(mcs_table(table), axis=0)
        assert len(efficiencies) == max(rows) + 1
        np.testing.assert_allclose(efficiencies[list(rows)], list(rows.values()), atol=6e-5)


@pytest.mark.parametrize(("mcs", "sinr_db"), [(3, 0.7), (8, 7.3), (14, 13.1), (20, 19.0), (26, 24.5)])
def test_a_tenth_of_the_blocks_fail_within_half_a_decibel_of_a_link_simulation(mcs, sinr_db):
    assert block_error_rate(sinr_db - 0.5, mcs, 500) > 0.1 > block_error_rate(sinr_db + 0.5, mcs, 500)


@pytest.mark.parametrize(
    ("table", "mcs", "sinr_db"), [(1, 5, -0.3), (1, 13, 6.4), (1, 24, 15.4), (2, 23, 21.2)]
)
def test_it_is_the_formula_on_random_symbols(table, mcs, sinr_db):
    bits, rate = (column[mcs] for column in mcs_table(table))
    count, rng = 2 ** (bits // 2), np.random.default_rng(0)
    labels = [f"{level ^ level >> 1:0{bits // 2}b}" for level in range(count)]
    labels = np.array([list(map(int, label)) for label in labels])
    levels = np.linspace(-1, 1, count)
    levels *= np.sqrt(10 ** ((sinr_db - 0.9) / 10) / np.mean(levels**2))
    sent = rng.integers(count, size=100_000)
    likelihoods = norm.pdf((levels[sent] + rng.standard_normal(len(sent)))[:, None] - levels)
    ones = likelihoods @ labels / likelihoods.sum(axis=1, keepdims=True)
    densities = np.log2(2 * np.where(labels[sent], ones, 1 - ones)).sum(axis=1)
    deviations = (2 * densities.mean() - bits * rate) * np.sqrt(300 / (bits * rate) / (2 * densities.var()))
    assert 0.02 < norm.sf(deviations) < 0.98
    assert norm.isf(block_error_rate(sinr_db, mcs, 300, table)) == pytest.approx(deviations, abs=0.1)


def test_it_broadcasts_falls_with_the_sinr_and_steepens_with_the_block():
    rates = block_error_rate(np.array([-np.inf, *range(-60, 61), np.inf])[:, None], np.arange(28), 500)
    assert (rates[0].min(), rates[-1].max()) == (1.0, 0.0)
    assert (np.diff(rates, axis=0) <= 1e-12).all()
    assert block_error_rate(7.3, 8, 5000) < 0.001 < block_error_rate(7.3, 8, 500)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((0, 28, 500), "0 to 27"),
        ((0, 1.5, 500), "whole"),
        ((0, -1, 500), "0 to 27"),
        ((np.nan, 1, 500), "NaN"),
        ((0, 1, 0), "block_bits"),
        ((0, 1, 500, 3), "table"),
        (([0, 1], [1, 2, 3], 500), "mcs"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        block_error_rate(*arguments)
