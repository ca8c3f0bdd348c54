import numba
import numpy as np
import pytest

from daskscreen.kernels import exact, lanes


@pytest.mark.parametrize("width", [8, 16])
def test_the_inner_loop_compiles_to_vector_instructions_and_sums_as_numpy(monkeypatch, width):
    """Both widths, whichever this processor takes."""
    splat, load, _ = lanes._sources(lanes._Lanes(width))
    for name, value in {"NATIVE": width, "splat_native": splat, "load_native": load}.items():
        monkeypatch.setattr(exact, name, value)
    moments, pack = numba.njit(exact._moments.py_func), numba.njit(exact._pack.py_func)

    rows, count, terms, rng = 5, 37, 48, np.random.default_rng(0)
    pixels = rng.standard_normal((rows, 64), np.float32)
    across = (np.linspace(-1, 2, 55) ** 2).astype(np.float32)
    lines = np.zeros((5, rows + 16), np.float32)
    lines[:3, :rows] = np.linspace(0.2, 1, rows), np.full(rows, 1.1), np.linspace(1, 2, rows)
    lines[3:5, :rows] = [9, 4, 0, -2, 0], [28, 31, 35, 37, 50]
    s = np.maximum(lines[0, :rows, None] - lines[1, :rows, None] * across[:count].astype(float), 0)
    weighted = pixels[:, :count] * lines[2, :rows, None] * s**4
    coefficients = rng.standard_normal((terms, 3), np.float32)
    expected = np.tensordot(np.polynomial.chebyshev.chebval(2 * s - 1, coefficients), weighted)
    pixels[:, :count][s == 0] = pixels[:, count:] = np.nan

    packed, found = np.full((3, 256), np.nan, np.float32), np.empty(terms + 32, np.float32)
    size = pack(pixels, 0, lines, across, count, packed)
    for first in range(0, terms, 18):
        moments(packed, size, first, found)
    found = found[:terms] @ exact._in_product_basis.py_func(coefficients)
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(weighted).sum())
    assert f"fmul contract <{width} x float>" in moments.inspect_llvm(moments.signatures[0])
