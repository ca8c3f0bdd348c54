import numba
import numpy as np
import pytest

from daskscreen.kernels import exact, interpolation
from daskscreen.physics import quadrature


@pytest.mark.parametrize("band", [0.05, 0.275, 0.4, 0.55])
def test_interpolating_and_spreading_are_exact_for_a_wave_at_the_band_limit(band):
    rule, rng = quadrature.fit_interpolation(band), np.random.default_rng(0)
    y, x, weight = rng.uniform(10, 30, (3, 200))
    rows, columns = np.indices((40, 56))

    def wave(y, x):
        return np.cos(np.pi * band * (0.6 * y + 0.8 * x) + 1)

    values = np.repeat(wave(rows, columns)[..., None], 16, axis=2).astype(np.float32)
    found, pixels = np.empty((200, 16), np.float32), np.zeros((40, 56), np.float32)
    assert interpolation.interpolate(values, (0, 0), rule.table, rule.taps, y, x, found).all()
    np.testing.assert_allclose(found[:, 0], wave(y, x), atol=2e-5)
    interpolation.spread(rule.table, rule.taps, y, x, weight, pixels)
    assert np.sum(pixels * values[..., 0]) == pytest.approx(
        weight @ wave(y, x), abs=2e-5 * weight.sum()
    )
    assert rule.table.shape == (interpolation.DEGREE + 1, interpolation.LANES)


def test_the_inner_loop_compiles_to_vector_instructions():
    fresh = numba.njit(exact._moments.py_func)
    zeros = np.zeros((4, 32), np.float32)
    fresh(zeros, 0, zeros, zeros[0], 16, 0, 12, zeros[1])
    assert "fmul contract <16 x float>" in fresh.inspect_llvm(fresh.signatures[0])
