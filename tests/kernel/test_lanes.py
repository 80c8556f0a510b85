import numba
import numpy as np
import pytest

from surveylf.kernel.lanes import LANES, filled, load, plus_product, prefetch, store, summed, times


@numba.njit
def every_operation(values, out):
    prefetch(values, LANES)
    first, second = load(values, 0), load(values, LANES)
    store(out, 3, plus_product(times(first, second), filled(2.0), second))
    return summed(first)


def test_lanes_do_what_numpy_does():
    values = np.random.default_rng(0).normal(size=(2, LANES)).astype(np.float32)
    out = np.zeros(LANES + 5, dtype=np.float32)
    assert every_operation(values, out) == pytest.approx(values[0].sum(), abs=1e-5)
    assert out == pytest.approx(np.pad((values[0] + 2) * values[1], (3, 2)), abs=1e-6)


@pytest.mark.parametrize("values", [np.zeros(64), np.zeros(64, dtype=np.float32)[::2]])
def test_an_array_that_is_not_flat_float32_is_refused(values):
    with pytest.raises(numba.TypingError):
        every_operation(values, np.zeros(64, dtype=np.float32))
