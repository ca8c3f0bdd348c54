"""Whether a model allows for the gas of an object's neighbours, and counts it only once."""

import math

import numpy as np
import xarray as xr

from daskscreen.checks import Check
from daskscreen.physics.halo_model import HaloModel
from daskscreen.physics.halos import epoch
from daskscreen.physics.units import ARCMIN

MOST_BOOST = 1.1
# Two bands of ℓ, as shares of the highest. That is 6000, or k = 4/Mpc for a nearby sample.
BANDS, HIGHEST_ELL, HIGHEST_K = ((0.135, 0.25), (0.4, 1)), 6000, 4
# Between those bands, the spectrum of pairs in separate halos falls at least as fast as this power.
LINEAR_SLOPE = -1.8
# Pairs in one halo matter once they are this share of the signal, and so many σ.
MOST_SHARED, SIGMAS = 0.05, 4
REMEDY = "Fit with --hod, which has satellites, or with --two-halo if the objects are centrals."


def check_neighbours(result: xr.Dataset, model: HaloModel) -> Check:
    """The check of a result that holds its catalog's `neighbour_spectrum`, against a model."""
    boost = result["neighbour_boost"].max().item() if "neighbour_boost" in result else math.nan
    if model.two_halo:
        return Check("neighbours", boost, 1, True, "")
    shared = share_in_one_halo(result, model.mean_redshift)
    pairs = (
        f"--neighbours does not apply to this catalog: {shared:.0%} of the signal that it expects "
        "at small scales is from pairs within one halo. It gives each satellite a halo of its "
        f"own, and so lowers the amplitude. {REMEDY}"
    )
    if model.neighbours:
        return Check("neighbours", boost, 1, not shared, pairs)
    advice = "Give --neighbours to put them in the model, or fit with --two-halo."
    message = (
        "The objects are clustered. As halos of their own, their neighbours would multiply the "
        f"amplitude by {boost:.2f}. {pairs if shared else advice}"
    )
    return Check("neighbours", boost, 1, not boost > MOST_BOOST, message)


def share_in_one_halo(result: xr.Dataset, redshift: float) -> float:
    """The share of 1 + n̄·C_ℓ at small scales that pairs in one halo give, or 0 if it is slight.

    Their spectrum is flat, and that of pairs in separate halos falls steeply.
    """
    if "neighbour_spectrum" not in result:
        return 0.0
    excess = result["neighbour_spectrum"].values - 1.0
    # Past the multipoles that were measured, the spectrum is a constant.
    top = min(np.flatnonzero(np.diff(excess)).max(initial=0), HIGHEST_ELL)
    if redshift:
        top = min(top, HIGHEST_K * epoch(redshift).distance * (1 + redshift))
    bands = [np.arange(math.ceil(low * top), int(high * top)) for low, high in BANDS]
    if not all(map(len, bands)):
        return 0.0
    means = np.array([np.average(excess[ell], weights=ell) for ell in bands])
    low, high = (np.average(ell**LINEAR_SLOPE, weights=ell) for ell in bands)
    to_flat = np.array([-high, low]) / (low - high)
    area = float(result["n_used"] / result["object_density"]) * ARCMIN**2
    modes = np.array([area / (2 * math.pi) * ell.sum() for ell in bands])
    flat, error = to_flat @ means, np.linalg.norm(to_flat * (1 + means) * np.sqrt(2 / modes))
    is_notable = flat > max(MOST_SHARED * (1 + means[1]), SIGMAS * error)
    return float(flat / (1 + means[1])) if is_notable else 0.0
