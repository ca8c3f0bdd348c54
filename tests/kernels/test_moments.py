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
    fresh = numba.njit(exact._moments.py_func)

    rows, count, terms = 5, 37, 18
    pixels = np.random.default_rng(0).standard_normal((rows, 64), np.float32)
    across = np.r_[np.linspace(-1, 1, count) ** 2, np.full(16, np.inf)].astype(np.float32)
    lines = np.zeros((5, rows + 16), np.float32)
    lines[:3, :rows] = np.linspace(0.2, 1, rows), np.full(rows, 1.1), np.linspace(1, 2, rows)
    lines[4, :rows] = count
    s = np.maximum(lines[0, :rows, None] - lines[1, :rows, None] * across[:count].astype(float), 0)
    weighted = pixels[:, :count] * lines[2, :rows, None] * s**4
    expected = np.tensordot(weighted, np.polynomial.chebyshev.chebvander(2 * s - 1, terms - 1))
    pixels[:, :count][s == 0] = pixels[:, count:] = np.nan

    found = np.empty(terms, np.float32)
    fresh(pixels, 0, lines, across, count, 0, terms, found)
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(weighted).sum())
    assert f"fmul contract <{width} x float>" in fresh.inspect_llvm(fresh.signatures[0])
