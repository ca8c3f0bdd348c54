import numpy as np
import pytest

import daskscreen as ds
from daskscreen.physics.filters import Filters
from daskscreen.physics.grid import Grid
from daskscreen.physics.margins import Margins
from daskscreen.physics.spectra import experiment
from daskscreen.sky.footprint import GAP, HOLE, trace_footprint
from daskscreen.sky.inpainting import inpaint, measure_spectrum
from daskscreen.storage.layout import grid_of
from daskscreen.tasks import key_of
from daskscreen.tasks.workspace import Workspace
from tests.skies import ARCMIN, FlatSky, geometry, positions, unit_vectors
from tests.studies import holes

SPACE = Workspace()


def angle_to(grid, ra, dec):
    """Each pixel's distance from a point, in arcmin."""
    pixels = unit_vectors(*np.meshgrid(*grid.axes()))
    return np.arccos(np.minimum(pixels @ unit_vectors(ra, dec), 1)) / ARCMIN


@pytest.mark.parametrize(("filters", "margin"), [("schutt24", 45), ("lensing-safe", 90)])
def test_an_object_at_the_edge_margin_has_full_weight(filters, margin):
    shape, wcs = geometry(0, 60, (480, 1000))
    sky = FlatSky(1).observed(0)
    sky = type(sky)(np.resize(sky, shape), wcs)
    objects = positions(shape, wcs, 3000, 0)
    x, y = wcs.wcs_world2pix(objects["ra"], objects["dec"], 0)
    across = np.radians(np.minimum(x + 0.5, shape[1] - 0.5 - x) / 120)
    sideways = np.arcsin(np.sin(across) * np.cos(np.radians(objects["dec"]))) / ARCMIN
    distance = np.minimum(sideways, np.minimum(y + 0.5, shape[0] - 0.5 - y) / 2)
    rows = ds.photometry(sky, objects, filters=filters, beam=1.6).compute()
    assert (rows["stack_weight"][distance >= margin] == 1).all()
    assert (rows["status"][distance < margin / 2] == "near_edge").all()


def test_the_weight_rises_as_a_half_cosine_around_a_hole_on_the_seam_of_the_sky():
    grid = Grid.covering((0, 360), (59, 62), 1.0)
    distance = angle_to(grid, 0, 60.5)
    footprint = trace_footprint(SPACE, grid, np.where(distance < 8, np.nan, 1), Margins())
    near = distance < 30
    true = (1 - np.cos(np.pi * np.clip((distance[near] - 8 - 3) / 9, 0, 1))) / 2
    # Half a pixel, at the half cosine's steepest.
    assert np.abs(footprint.weight[near] - true).max() < 0.5 * np.pi / 18 + 0.02
    assert (footprint.zone[distance < 8] == HOLE).all()


def weights(grid, missing, preset, **given):
    margins = Margins.suiting(Filters.preset(preset), grid.pixel / ARCMIN, **given)
    return trace_footprint(SPACE, grid, np.where(missing, np.nan, 1), margins).weight


@pytest.mark.parametrize(("preset", "margin"), [("schutt24", (3, 12)), ("lensing-safe", (0, 25))])
def test_only_wide_or_crowded_holes_leave_the_half_cosine(preset, margin):
    grid = Grid.covering((0, 6.4), (-3.2, 3.2), 1.0)
    speckle = np.random.default_rng(0).random(grid.shape) < 0.01
    for missing, same in [
        ((angle_to(grid, 3, 0) < 8) | (angle_to(grid, 3.5, 0) < 3), True),
        (speckle, True),
        (angle_to(grid, 3, 0) < 9, False),
        (~np.tile(holes.scattered(3, 15), (2, 2)), False),
    ]:
        fixed = weights(grid, missing, preset, hole_margin=margin)
        assert np.array_equal(weights(grid, missing, preset), fixed) == same


def test_a_given_hole_margin_holds_at_a_wide_hole_and_has_a_key_of_its_own():
    grid = Grid.covering((0, 4), (-2, 2), 1.0)
    distance = angle_to(grid, 2, 0) - 15
    weight = weights(grid, distance < 0, "schutt24", hole_margin=(3, 12))
    assert not weight[distance < 2].any() and (weight[(distance > 13) & (distance < 50)] == 1).all()
    default, given = (
        Margins.suiting(Filters(), 1, **o) for o in ({}, {"hole_margin": (3.0, 12.0)})
    )
    assert default.hole_margin == given.hole_margin and key_of(default) != key_of(given)


@pytest.mark.parametrize("dec", [0, 65])
def test_the_smooth_margin_is_round_across_the_seams_of_the_sky_and_of_its_boxes(dec):
    """Against a flat convolution. The hole is on RA = 0, and on the row where two boxes meet."""
    grid = Grid.covering((0, 360), (dec - 512 / 30, dec + 3), 2.0)
    rows, columns = np.r_[482:542], np.r_[-80:80]
    ra, decs = np.meshgrid(grid.ra(columns), grid.dec(rows))
    distance = np.arccos(unit_vectors(ra, decs) @ unit_vectors(0, dec)) / ARCMIN
    missing = np.zeros(grid.shape, bool)
    missing[np.ix_(rows, columns)] = distance < 15
    weight = weights(grid, missing, "schutt24")[np.ix_(rows, columns)]

    radii, offset = np.arange(15, 60, 0.5), np.arange(-16, 16.1, 0.25)
    kernel = np.outer(*[(1 - (offset / 16) ** 2) ** 3] * 2)
    clear = np.hypot(radii[:, None, None] + offset, offset[:, None]) > 15 + 12
    true = np.interp(distance, radii, np.sum(clear * kernel, axis=(1, 2)) / kernel.sum(), left=0)
    # Half a pixel, where the weight rises by 0.068 in each arcmin.
    assert np.abs(weight - true).max() < 0.068
    assert not weight[distance < 15].any() and (weight[distance > 52] == 1).all()


def test_the_weights_do_not_depend_on_where_the_boxes_end(monkeypatch):
    """At this density some holes are crowded and some are not."""
    grid = Grid.covering((0, 6.4), (-3.2, 3.2), 1.0)
    missing = ~np.tile(holes.scattered(3, 10), (2, 2))
    whole = weights(grid, missing, "schutt24")
    monkeypatch.setattr("daskscreen.sky.footprint.CHUNK", 48)
    np.testing.assert_allclose(weights(grid, missing, "schutt24"), whole, atol=2e-5)


def test_a_wide_hole_is_an_edge():
    grid = Grid.covering((0, 5), (0, 5), 0.5)
    distance = angle_to(grid, 2.5, 2.5)
    footprint = trace_footprint(SPACE, grid, np.where(distance < 25, np.nan, 1), Margins())
    assert not footprint.has_holes
    assert (footprint.zone[distance < 25] & GAP).all()
    assert footprint.weight[distance < 45].max() == 0


def test_a_hole_is_filled_with_its_conditional_mean():
    """Against plain kriging on every pixel, for a hole that straddles two bands of rows."""
    flat, spectrum = FlatSky(5, shape=(605, 675)), experiment("act").observed(5950)
    sky = np.array(flat.observed(3), np.float32)
    y, x = np.indices(sky.shape)
    radius = np.hypot(y - 511.5, x - 300) / 2
    hole, around = radius < 4, (radius >= 4) & (radius < 12)
    power = np.interp(flat.ell, np.arange(5951), spectrum)
    table = np.fft.irfft2(power, sky.shape) / flat.pixel**2

    def covariance(a, b):
        return table[y[a][:, None] - y[b], x[a][:, None] - x[b]]

    weights = np.linalg.solve(covariance(around, around), covariance(around, hole)).T
    scatter = np.sqrt(np.mean(np.diag(covariance(hole, hole) - weights @ covariance(around, hole))))

    grid, masked = grid_of(ds.open_map(flat.observed(3))), np.where(hole, np.nan, sky)
    prepared = inpaint(SPACE, trace_footprint(SPACE, grid, masked, Margins()), masked, spectrum)
    filled = np.vstack([prepared[0:512, :], prepared[512 : len(sky), :]]) + prepared.mean
    assert np.std(filled[hole] - weights @ sky[around]) < 0.05 * scatter
    np.testing.assert_allclose(filled[around], sky[around], atol=1e-3)


def test_the_spectrum_is_measured_through_a_mask():
    flat, (_, keep) = FlatSky(8), holes.round_holes(5, side=9)
    grid, keep = grid_of(ds.open_map(flat.observed(1))), keep[: flat.shape[0], : flat.shape[1]]
    sky = np.where(keep, flat.observed(1), np.nan).astype(np.float32)
    footprint = trace_footprint(SPACE, grid, sky, Margins())
    ratio = (
        measure_spectrum(SPACE, footprint, sky, 5950)[2400:]
        / experiment("act").observed(5950)[2400:]
    )
    modes = (5950**2 - 2400**2) * footprint.area / (4 * np.pi)
    assert ratio.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / modes))  # 4σ


@pytest.mark.slow
@pytest.mark.parametrize("filters", ["schutt24", "lensing-safe"])
@pytest.mark.study("lensing-safe")
def test_acts_mask_biases_the_first_ring_by_under_2e_6(shared, filters):
    bias, error = holes.hole_bias(*holes.act_field(shared), skies=40, filters=filters)
    assert error < 1  # So the bound is at least 2σ from zero.
    assert abs(bias) < 2


@pytest.mark.slow
@pytest.mark.parametrize("radius", [3, 8])
def test_a_hole_in_each_square_degree_biases_the_first_ring_by_under_2e_6(radius):
    default, _ = np.abs([*holes.exact_biases(holes.scattered(radius, 1)).values()]).T
    assert 0 < default.max() < 2


@pytest.mark.slow
@pytest.mark.parametrize("mask", ["wide", "merged", "dense"])
def test_wide_and_crowded_holes_bias_the_first_ring_by_under_2e_6(mask):
    """The means are exact. The half cosine must fail, or the mask would test nothing."""
    masks = {
        "wide": holes.lattice(15, 64),
        "merged": holes.scattered(12, 1),
        "dense": holes.scattered(3, 15),
    }
    default, half_cosine = np.abs([*holes.exact_biases(masks[mask]).values()]).T
    assert default.max() < 2 < half_cosine.max()
