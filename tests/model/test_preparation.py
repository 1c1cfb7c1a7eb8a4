"""The rules for missing loads and repeated readings, which serve one traced unit and a whole ragged fleet."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxprog.model.preparation import filled, mean_per_age


@pytest.mark.parametrize("seed", range(5))
def test_missing_loads_are_filled_as_pandas_fills_them(seed):
    rng = np.random.default_rng(seed)
    loads, held = (np.where(rng.random(shape) < 0.6, np.nan, rng.normal(size=shape)) for shape in ((9, 5), 9))
    expected = pd.DataFrame(np.column_stack([held, loads])).ffill(axis=1).bfill(axis=1).to_numpy()[:, 1:]
    first = np.repeat(5 * np.arange(9), 5)
    assert_allclose(filled(loads.ravel(), first, first + 5, np.repeat(held, 5)), expected.ravel())
    assert_allclose(jax.jit(jax.vmap(filled, (0, None, None, 0)))(loads, 0, 5, held), expected, rtol=1e-6)


@pytest.mark.parametrize("run", [mean_per_age, jax.jit(mean_per_age)])
def test_readings_at_one_age_become_their_mean_only_if_they_disagree(run):
    values = np.array([1, 1, np.nan, 2, np.nan, 4, 5, np.nan])
    is_new_age = np.array([1, 0, 1, 0, 0, 0, 1, 1], bool)
    assert_allclose(run(values, is_new_age), [1, 1, np.nan, 3, np.nan, np.nan, 5, np.nan])
