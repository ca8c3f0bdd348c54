import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from daskscreen.physics.estimators import ESTIMATORS, Channel, ProfileRatio, Sums
from daskscreen.physics.grid import Grid
from daskscreen.physics.nodes import Nodes
from daskscreen.physics.regions import Regions

MEAN = ProfileRatio((Channel("mean", ESTIMATORS["mean"], "map"),))


def nodes_of(y, x, values, weight=1.0, spacing=8):
    """Objects on whole pixels, shared between nodes by merging with an empty, wider lattice."""
    u = (weight * np.ones(len(y)))[:, None]
    sums = Sums(u * values, u, u, u, u, u, u**2, (u * values[:, :1]) ** 2).pack()
    sums = np.stack([sums, 0 * sums], axis=1)[:, :, None]
    own = Nodes(1, np.column_stack([y, x]), np.ones(len(y)), sums)
    return Nodes.merged([own, Nodes(spacing, own.places[:0], own.counts[:0], sums[:0])])


@given(st.integers(0, 1000), st.integers(1, 7))
def test_merged_nodes_do_not_depend_on_the_order_of_merging(seed, groups):
    rng = np.random.default_rng(seed)
    parts = [
        Nodes(2, rng.integers(40, size=(30, 2)), np.ones(30), rng.normal(size=(30, 2)))
        for _ in range(8)
    ]
    at_once = Nodes.merged(parts, most=50)
    staged = Nodes.merged([Nodes.merged(parts[n::groups], most=50) for n in range(groups)], most=50)
    np.testing.assert_array_equal(staged.places, at_once.places)
    np.testing.assert_allclose(staged.sums, at_once.sums, atol=1e-12)
    assert at_once.count == 240 and len(at_once.places) <= 50
    # Linear sharing keeps every linear function of position.
    moments = [some.places.T * some.spacing @ some.sums for some in (at_once, *parts)]
    np.testing.assert_allclose(moments[0], np.sum(moments[1:], axis=0), atol=1e-9)


@pytest.mark.parametrize(
    ("ra", "dec", "pixel"),
    [((0, 4), (0, 4), 0.5), ((0, 360), (-90, 0), 20), ((310, 50), (0, 3), 2)],
    ids=["patch", "polar cap", "stripe"],
)
def test_windows_cover_any_footprint_and_share_its_weight(ra, dec, pixel):
    grid, rng = Grid.covering(ra, dec, pixel), np.random.default_rng(0)
    y = rng.choice(grid.shape[0], 40_000, p=grid.areas() / grid.areas().sum())
    nodes = nodes_of(y, rng.integers(grid.shape[1], size=len(y)), rng.normal(size=(len(y), 1)))
    regions = Regions.of(nodes, grid, 24, 37)
    np.testing.assert_allclose(np.sum(regions.windows**2, axis=0), 1)
    assert np.std(regions.windows**2 @ nodes.counts) < 0.1 * len(y) / 37
    # Cosine windows overlap by 1/π with each of four neighbours, which leaves 69% of the samples.
    assert len(regions) == 37 and 0.6 * 37 < regions.covariance(MEAN)[1] < 0.85 * 37


@pytest.mark.parametrize("deep_weight", [1, 30])
def test_the_variance_is_unbiased_and_scatters_as_its_samples_say(deep_weight):
    grid, rng, skies = Grid.covering((0, 4), (0, 4), 1), np.random.default_rng(0), 600
    y, x = rng.integers(240, size=(2, 6000))
    weight = np.where((y < 50) & (x < 50), deep_weight, 1.0)
    values = 5 + rng.normal(size=(len(y), skies)) / np.sqrt(weight)[:, None]
    matrix, samples = Regions.of(nodes_of(y, x, values, weight), grid, 40).covariance(MEAN)
    ratios = np.diag(matrix[0]) * weight.sum()
    assert ratios.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / samples / skies))  # 4σ
    # The scatter of a variance over 600 skies is known to about 8%; 3σ.
    assert 2 / ratios.var() == pytest.approx(samples - 1, rel=0.25)
    assert samples < 20 if deep_weight > 1 else samples > 20
