import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daskscreen.physics.grid import Grid
from daskscreen.sky.filtering import synthesised
from daskscreen.sky.transforms import Sphere
from daskscreen.storage.half_sampled import BEYOND, SAMPLED_BAND, HalfSampled, can_half_sample
from daskscreen.tasks import Workspace

SHAPE = 71, 90


def waves(y, x):
    """Two plane waves, one at the end of the band along both axes."""
    top = np.pi * SAMPLED_BAND / 2
    return np.cos(top * (y[:, None] + x) + 1) + np.sin(0.2 * y[:, None] - 0.5 * x)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(box=st.tuples(*(st.slices(n).filter(lambda s: (s.step or 1) > 0) for n in SHAPE)))
def test_any_box_has_the_analytic_values(box):
    y, x = (np.arange(-2 * BEYOND, n + 2 * BEYOND, 2) for n in SHAPE)
    field = HalfSampled(waves(y, x).astype(np.float32), SHAPE)
    expected = waves(*map(np.arange, SHAPE))[box]
    np.testing.assert_allclose(field[box], expected, atol=2e-6, rtol=0, strict=False)
    assert field[box].shape == expected.shape


@pytest.mark.parametrize(
    ("grid", "lmax", "halved"),
    [
        (Grid.covering((350, 3.1), (40, 49.05), 3), 1000, True),
        (Grid.covering((0, 360), (-60, 20), 20), 150, True),
        (Grid.covering((0, 360), (-60, 20), 20), 160, False),
        (Grid.covering((0, 360), (-88, 20), 20), 150, False),
        (Grid((200, 300), 10, -0.0517, 5, 0.05), 900, False),
    ],
)
def test_a_sampled_synthesis_is_the_full_one_up_to_the_edges(grid, lmax, halved):
    space, sphere = Workspace(), Sphere(grid, lmax)
    alm = sphere.draw(space, np.ones(lmax + 1), [0])
    field, full = synthesised(space, sphere, alm), sphere.synthesise(space, alm)[:, :]
    assert isinstance(field, HalfSampled) == halved
    assert np.abs(field[:, :] - full).max() < 1e-5 * full.std()


def test_rows_that_are_not_even_in_dec_are_not_sampled():
    assert not can_half_sample(Grid((200, 300), 10, -0.05, 5, 0.05, equal_area=True), 100)
