import os

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

from daskscreen.kernels.compile import read_only
from daskscreen.kernels.interpolation import add_bilinear
from daskscreen.physics.grid import Grid
from daskscreen.storage.fields import ChunkFiles, Masked, Thinned, keeping_chunks, pieces, window

SHAPE, PAD = (21, 45), 135
VALUES = np.random.default_rng(0).random(SHAPE, np.float32)
GRIDS = {"patch": Grid(SHAPE, 10, -1, 0, 1), "ring": Grid(SHAPE, 10, -8, 0, 1)}


@pytest.fixture(scope="module")
def fields(tmp_path_factory):
    def written(values, **more):
        folder = str(tmp_path_factory.mktemp("chunks"))
        files = ChunkFiles(folder, values.shape, (8, 8), values.dtype, **more)
        files[:, :] = values
        return files

    thinned = written(Thinned(written(VALUES), 2)[:, :])
    return VALUES, written(VALUES), written(VALUES, thinned=(2, thinned))


def padded(name, outside):
    wide = {"mode": "wrap"} if name == "ring" else {"constant_values": outside}
    return np.pad(np.pad(VALUES, [(0,), (PAD,)], **wide), [(PAD,), (0,)], constant_values=outside)


@settings(max_examples=200)
@given(
    name=st.sampled_from(list(GRIDS)),
    corner=st.tuples(st.integers(-25, 25), st.integers(-50, 50)),
    size=st.tuples(st.integers(1, 50), st.integers(1, 100)),
    step=st.sampled_from([1, 2, 4]),
)
def test_a_window_is_a_slice_of_the_padded_map(fields, name, corner, size, step):
    rows, columns = (range(start, start + n, step) for start, n in zip(corner, size, strict=True))
    expected = padded(name, -1)[np.ix_(np.add(rows, PAD), np.add(columns, PAD))]
    for field in fields:
        np.testing.assert_array_equal(window(field, GRIDS[name], rows, columns, -1), expected)


def indices(length):
    one = st.integers(-length, length - 1)
    return st.slices(length) | one | st.lists(one, max_size=4)


@settings(max_examples=200)
@given(y=indices(SHAPE[0]), x=indices(SHAPE[1]))
@example(y=slice(None, None, 2), x=slice(None, None, 2))
def test_any_index_gives_what_numpy_gives_even_through_dask(fields, y, x):
    assume(not (isinstance(y, list) and isinstance(x, list)))
    for files in fields[1:]:
        np.testing.assert_array_equal(files[y, x], VALUES[y, x], strict=True)
        np.testing.assert_array_equal(files[y], VALUES[y], strict=True)
    lazy, plain = (da.from_array(v, (8, 16), meta=VALUES[:0, :0]) for v in (files, VALUES))
    np.testing.assert_array_equal(*dask.compute(lazy[y, x], plain[y, x], scheduler="sync"))


@pytest.mark.parametrize("name", GRIDS)
def test_bilinear_values_have_no_seams_between_chunks(fields, name):
    y, x = np.random.default_rng(1).uniform(-0.5, np.subtract(SHAPE, 0.5), (3000, 2)).T.copy()
    y[:100], x[50:150] = y[:100].round(), x[50:150].round()
    expected = map_coordinates(padded(name, 0), [y + PAD, x + PAD], order=1)
    for field in fields:
        found = np.zeros(len(y))
        for pixels, corner in pieces(field, GRIDS[name], range(-1, 22), range(-1, 46)):
            add_bilinear(read_only(pixels), corner, y, x, found)
        np.testing.assert_allclose(found, expected, atol=2e-7)


def test_chunks_that_are_kept_hold_no_files_open(tmp_path):
    files = ChunkFiles(str(tmp_path / os.fsdecode(b"caf\xe9")), SHAPE, (4, 4), VALUES.dtype)
    files[:, :] = VALUES
    before = len(os.listdir("/dev/fd"))  # noqa: PTH208
    with keeping_chunks():
        np.testing.assert_array_equal(files[:, :], VALUES)
        assert len(os.listdir("/dev/fd")) <= before  # noqa: PTH208


@pytest.mark.parametrize("box", [np.s_[:, :], np.s_[2:9, 3:], np.s_[1::2, 1:12:3], np.s_[:, :2]])
def test_a_masked_field_is_its_values_where_all_its_masks_keep_them(box):
    first, second = np.random.default_rng(0).random((2, *SHAPE)) > 0.3
    first[:, :3] = first[:, -2:] = False
    expected = np.where(first & second, VALUES, np.nan).astype(np.float32)
    np.testing.assert_array_equal(Masked(VALUES, (first, second))[box], expected[box])
