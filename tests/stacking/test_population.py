"""The halo model on skies of a whole population of halos, which are made apart from it."""

import warnings

import numpy as np
import pytest

import daskscreen as ds
from tests.real_skies import failed, stack
from tests.studies.population import HOD, Z, amplitudes, emission_shifts, population, signals

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::daskscreen.InputWarning")]


@pytest.mark.parametrize(
    ("name", "skies", "tolerance"),
    [
        ("kSZ", 2, 0.05),
        ("screening", 8, 0.065),
        pytest.param("screening", 48, 0.05, marks=pytest.mark.study),
    ],
)
def test_the_true_occupation_has_amplitude_one(name, skies, tolerance):
    """kSZ scatters by 1.5% from sky to sky, and screening by 6%, so each is 3σ or more."""
    found = [amplitudes(seed, names=[name])[name] for seed in range(skies)]
    print(f"{np.mean(found):.3f} ± {np.std(found, ddof=1) / np.sqrt(skies):.3f}")
    assert np.mean(found) == pytest.approx(1, abs=tolerance)


def test_a_healpix_large_leg_with_no_tsz_takes_away_its_bias():
    own, clean = np.transpose([[*emission_shifts(n, flux=0).values()] for n in range(2)])
    assert abs(clean).max() < 0.002 and abs(own).max() > 0.02


def test_the_mean_term_takes_away_the_dust_of_a_dense_sample():
    """With no mean term it fakes −8%, and with the galaxies' own dust left in that term, +5%."""
    shifts = [emission_shifts(seed, tsz=0, clean=False)["emission"] for seed in range(4)]
    assert abs(np.mean(shifts)) < 0.024  # 3σ, for 1.6% a sky.


def test_central_galaxies_need_their_masses_and_the_second_term():
    """One sky scatters by 2.5%, and the second term is 15%."""
    (result,) = signals(7, names=["kSZ"], where="central > 0", halo_columns="10**logm,z").values()
    both, alone = (ds.fit(result, two_halo=has)["amplitude"].item() for has in (True, False))
    assert both == pytest.approx(1, abs=0.075) and alone > both + 0.1


def test_neighbours_are_said_not_to_apply_only_where_pairs_share_a_halo():
    flat, *_, rows = population(8, 7)
    own = {"estimator": "ti", "fit": True, "halo": (1e13, Z)}
    centrals = rows[rows["central"] > 0]
    assert not failed(stack(flat.sky(0), centrals, neighbours=True, **own))
    result = stack(flat.sky(0), rows, **own)
    (message,) = result["check_message"].sel(check=["neighbours"]).values
    assert "--neighbours does not apply" in message and "--hod" in message
    with pytest.warns(ds.InputWarning, match="does not apply.*`hod`"):
        assert np.isfinite(ds.fit(result, neighbours=True)["amplitude"]).all()
    with warnings.catch_warnings(action="error", category=ds.InputWarning):
        ds.fit(result, hod=HOD, redshift=Z)
