import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pixell import enmap

import daskscreen as ds
from daskscreen.objects import overview
from daskscreen.plot import sky as sky_plots
from tests.compatibility.stores import RINGS, SCALES, inputs
from tests.skies import FlatSky, positions


def shown(figure):
    """The objects' places, by their status."""
    return {line.get_label().split(",")[0]: line.get_xydata() for line in figure.axes[2].lines}


@pytest.mark.slow
def test_the_objects_and_holes_are_where_photometry_has_them():
    flat = FlatSky(12, pixel=8)
    sky, objects = flat.observed(0), positions(flat.shape, flat.wcs, 1500, 0)
    mask = sky * 0 + 1
    mask[30:33, 55:58] = 0
    options = {"mask": mask, "weight": "dec + 3", **SCALES, **RINGS}
    figure, rows = (
        ds.plot_sky(sky, objects, **options),
        ds.photometry(sky, objects, **options).compute(),
    )
    found = shown(figure)
    assert {"used", "near_edge", "near_hole", "bad_value"} <= set(found)
    for status, places in found.items():
        expected = rows[rows["status"] == status]
        np.testing.assert_allclose(np.sort(places[:, 0] % 360), np.sort(expected["ra"]))
    assert all(axes.xaxis_inverted() for axes in figure.axes)

    holes = figure.axes[0].images[1]
    (left, right, bottom, top), values = holes.get_extent(), holes.get_array()
    y, x = (np.argwhere(~values.mask).mean(axis=0) + 0.5) / values.shape
    dec, ra = np.degrees(sky.pix2sky([31, 56]))
    assert (left + x * (right - left)) % 360 == pytest.approx(ra % 360)
    assert bottom + y * (top - bottom) == pytest.approx(dec)
    drawn = figure.get_tightbbox()
    assert (drawn.min >= 0).all() and (drawn.max <= figure.get_size_inches()).all()


def test_a_large_catalog_is_drawn_evenly_from_uneven_partitions(monkeypatch):
    monkeypatch.setattr(overview, "SHOWN", 500)
    monkeypatch.setattr(overview, "SIDE", 20)
    sky, _ = inputs()
    objects = positions(sky.shape, sky.wcs, 5000, 0).sort_values("dec", ignore_index=True)
    parts = dd.from_map(pd.DataFrame, [objects[:4000], objects[4000:], objects[:0]])
    figure = ds.plot_sky(sky, parts, estimator="mean", **RINGS)
    dec = np.concatenate(list(shown(figure).values()))[:, 1]
    assert len(dec) == 500 and np.mean(dec >= objects.dec[4000]) == pytest.approx(
        0.2, abs=0.05
    )  # 3σ
    assert figure.axes[0].images[0].get_array().shape == (16, 16)


def test_a_map_or_a_slice_of_it_returns_to_pixell_as_it_came():
    sky, _ = inputs()
    opened = ds.open_map(sky, ivar=sky * 0 + 2)
    for back, expected in [
        (ds.to_ndmap(opened), sky),
        (ds.to_ndmap(opened["I"][5:30, 8:]), sky[5:30, 8:]),
        (ds.to_ndmap(opened, ["ivar", "I"])[1], sky),
    ]:
        np.testing.assert_allclose(back, expected, rtol=1e-6)
        np.testing.assert_allclose(back.posmap(), expected.posmap(), atol=1e-10)
    with pytest.raises(ds.InputError, match="from: I, ivar"):
        ds.to_ndmap(opened, "small")


def test_a_stacked_image_keeps_east_and_north_in_pixell():
    sky, _ = inputs()
    dec, ra = np.degrees(sky.posmap())
    place = pd.DataFrame({"ra": [ra[24, 24]], "dec": [dec[24, 24]]})
    spot = np.exp(-((ra - ra[24, 24] - 16 / 60) ** 2 + (dec - dec[24, 24] + 8 / 60) ** 2) / 0.02)
    with pytest.warns(ds.InputWarning):
        result = ds.stack(
            enmap.ndmap(spot + 1, sky.wcs), place, estimator="mean", image=True, **RINGS
        )
    (image,) = ds.to_ndmap(result)
    peak = np.degrees(image.pix2sky(np.unravel_index(np.argmax(np.asarray(image)), image.shape)))
    assert 60 * ((peak + 180) % 360 - 180) == pytest.approx([-8, 16])


def test_a_stack_writes_the_sky_with_the_objects_that_it_clipped(tmp_path, monkeypatch):
    figures, draw = [], sky_plots.draw_sky

    def kept(view):
        figures.append(draw(view))
        return figures[-1]

    monkeypatch.setattr(sky_plots, "draw_sky", kept)
    options = {"estimator": "mean", "clip": 2, "null": "shifted"}
    result = ds.stack(*inputs(), out=tmp_path, **options, **RINGS)
    assert (tmp_path / "sky.png").read_bytes().startswith(b"\x89PNG")
    found = shown(figures[0])
    assert len(found["used"]) == result["n_used"]
    assert len(found["clipped"]) == result["n_dropped"].sel(reason="clipped") > 0
