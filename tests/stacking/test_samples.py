"""Null tests on randoms, clipping, and the velocities' correlation, against plain numpy."""

import numpy as np
import pytest

import daskscreen as ds
from tests.real_skies import RealSky


@pytest.fixture(scope="module")
def survey():
    flat, rng = RealSky(4), np.random.default_rng(0)

    def catalog(seed):
        rows = flat.rows(flat.counts(0.05, seed))
        return rows.assign(w=rng.uniform(0.5, 2, len(rows)), velocity=rng.normal(0, 300, len(rows)))

    return flat, flat.sky(0), catalog(0), catalog(1)


@pytest.mark.parametrize("covariance", ["jackknife", "analytic"])
def test_a_null_test_on_randoms_is_a_stack_on_them(survey, covariance):
    _, sky, objects, randoms = survey
    options = {"estimator": "mean,ksz", "weight": "w", "where": "w > 0.7", "covariance": covariance}
    both = ds.stack(sky, objects, null="shifted,randoms", randoms=randoms, **options)
    plain, alone = ds.stack(sky, objects, **options), ds.stack(sky, randoms, **options)
    for name in ("profile", "error", "n_used", "pte"):
        np.testing.assert_allclose(both[f"null_{name}"].sel(null="randoms"), alone[name], rtol=1e-5)
        np.testing.assert_allclose(both[name], plain[name], rtol=1e-5)
    assert both["n_input"] == plain["n_input"]


def test_randoms_need_only_positions(survey):
    _, sky, objects, randoms = survey
    options = {"estimator": "mean,ksz", "weight": "w", "where": "w > 0.7"}
    both = ds.stack(sky, objects, null="randoms", randoms=randoms[["ra", "dec"]], **options)
    np.testing.assert_allclose(
        both["null_profile"][0, 0],
        ds.stack(sky, randoms, estimator="mean")["profile"][0],
        rtol=1e-5,
    )
    assert (both["null_pte"] > 1e-3).all() and 0.6 < both["null_error"][0, 1, 0] / both["error"][
        1, 0
    ] < 1.2


def test_clipping_drops_the_objects_with_an_outlier_in_any_aperture(survey):
    flat, sky, objects, _ = survey
    sky = flat.map(sky + flat.source(100, 120, 5000, 2))
    rows = ds.photometry(sky, objects, estimator="mean").compute().dropna()
    values = rows.filter(like="cap_").astype(float)
    kept = (abs(values - values.mean()) <= 4 * values.std(ddof=0)).all(axis=1)
    result = ds.stack(
        sky, objects, estimator="mean,ksz", clip=4, covariance="analytic", spectrum=None
    )
    assert result["n_dropped"].sel(reason="clipped") == (~kept).sum() > 2
    by_hand = ds.stack(
        sky, rows[kept][["ra", "dec", "velocity"]], estimator="mean,ksz", covariance="analytic"
    )
    np.testing.assert_allclose(result["profile"][0], values[kept].mean(), rtol=1e-4)
    np.testing.assert_allclose(
        result[["profile", "error"]].to_dataarray(),
        by_hand[["profile", "error"]].to_dataarray(),
        rtol=1e-4,
    )


def test_the_velocities_correlation_divides_ksz_alone(survey):
    _, sky, objects, _ = survey
    plain, divided = (
        ds.stack(sky, objects, estimator="mean,ksz", beam=1.6, velocity_correlation=r)
        for r in (1, 0.65)
    )
    for name in ("profile", "error"):
        np.testing.assert_allclose(divided[name], plain[name] / [[1], [0.65]], rtol=1e-9)
    np.testing.assert_array_equal(divided["tau_response"], plain["tau_response"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"null": "randoms"}, "needs `randoms`"),
        ({"randoms": "randoms.fits"}, 'needs `null="randoms"`'),
        ({"clip": 5}, "for mean and ksz"),
        ({"velocity_correlation": 0.6}, "only on ksz"),
        ({"velocity_correlation": 65, "estimator": "ksz"}, "at most 1"),
        ({"estimator": "mean", "fit": True, "beam": 1.6, "halo": "2e13,0.5"}, "map's `frequency`"),
    ],
)
def test_mistakes_are_refused(survey, options, cause):
    with pytest.raises(ds.InputError, match=cause):
        ds.stack(*survey[1:3], **options)
