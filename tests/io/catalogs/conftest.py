import numpy as np
import pandas as pd
import pytest

from daskscreen.io.catalogs import contents, delimited, fits


@pytest.fixture
def clean():
    """A catalog as it should come back. No float holds its IDs, which are odd and above 2⁵³."""
    rng = np.random.default_rng(6)
    count = 60
    return pd.DataFrame(
        {
            "id": 2**62 + 2 * np.arange(count) + 1,
            "ra": rng.uniform(0, 360, count),
            "dec": np.r_[-0.25, rng.uniform(-89, 89, count - 1)],
            "z": rng.uniform(0, 2, count),
            "name": pd.array([f"G{index}" for index in range(count)], "string[pyarrow]"),
        }
    )


@pytest.fixture
def small_pieces(monkeypatch):
    """Cut a few dozen rows as millions would be cut."""
    monkeypatch.setattr(contents, "PARTITION_ROWS", 16)
    monkeypatch.setattr(fits, "PIECE_BYTES", 300)
    monkeypatch.setattr(delimited, "PIECE_BYTES", 500)
