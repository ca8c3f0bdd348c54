import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from daskscreen.physics.regions import Cells, region_count, split_into_regions


@given(st.integers(0, 1000), st.integers(1, 7))
def test_merged_cells_do_not_depend_on_the_order_of_merging(seed, groups):
    rng = np.random.default_rng(seed)
    parts = [
        Cells(0, rng.integers(40, size=(30, 2)), np.ones(30, int), rng.normal(size=(30, 2)))
        for _ in range(8)
    ]
    at_once = Cells.merged(parts, most=50)
    staged = Cells.merged([Cells.merged(parts[n::groups], most=50) for n in range(groups)], most=50)
    np.testing.assert_array_equal(staged.places, at_once.places)
    np.testing.assert_allclose(staged.sums, at_once.sums, atol=1e-12)
    assert at_once.counts.sum() == 240 and len(at_once.places) <= 50


@pytest.mark.parametrize(
    ("ra", "dec"), [((0, 2), (0, 2)), ((0, 360), (-80, 0)), ((0, 100), (0, 3))]
)
def test_regions_are_equal_and_compact_on_any_footprint(ra, dec):
    rng = np.random.default_rng(0)
    ra, dec = (
        rng.uniform(*ra, 4000),
        np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians(dec)), 4000))),
    )
    label = split_into_regions(ra, dec, np.ones(4000, int), 37)
    assert len(np.bincount(label)) == 37 and np.ptp(np.bincount(label)) <= 2
    for own in (label == region for region in range(37)):
        shape = np.ptp(ra[own]) * np.cos(np.radians(dec[own])).mean() / np.ptp(dec[own])
        assert 1 / 4 < shape < 4


def test_regions_grow_with_the_density():
    area = 80 * 3600
    counts = [region_count(density * area, area, False) for density in (0.012, 1.24, 34)]
    assert counts[0] == 100 > counts[1] > counts[2] == 16
