"""A simulated sky with halos in it, written as ordinary files."""

import json
import math
from typing import Any

import numpy as np

from daskscreen import __version__
from daskscreen.api.maps import catalog_name, input_paths
from daskscreen.api.profiles import assumed_tau
from daskscreen.api.record import recorded
from daskscreen.errors import InputError, check_limit
from daskscreen.io.catalogs import read_catalog, write_catalog
from daskscreen.io.curves import read_beam, read_spectrum
from daskscreen.io.fields import blocks
from daskscreen.io.layout import CHUNK
from daskscreen.io.maps import write_fits
from daskscreen.io.outputs import FORMAT_VERSION, new_entries
from daskscreen.io.paths import PathLike
from daskscreen.mocks import mock_catalog, mock_map
from daskscreen.objects.selection import check_overlap
from daskscreen.options import commands, flag, takes
from daskscreen.options.inputs import CatalogOptions
from daskscreen.options.simulation import HaloOptions, SkyOptions
from daskscreen.physics import halos, spectra
from daskscreen.physics.filters import Filters
from daskscreen.physics.grid import Grid
from daskscreen.physics.harmonics import divide
from daskscreen.physics.units import ARCMIN, Array
from daskscreen.sky.transforms import Sphere
from daskscreen.tasks import Scratch, Workspace, check_workers, compute

OUTPUTS = ("map.fits", "catalog.parquet", "spectrum.txt", "truth.json")
# The CMB and the halos end here: past all that the presets' two legs can couple.
SKY_LMAX = 9000


@takes(*commands.SIMULATE)
def simulate(out: PathLike, *, overwrite: bool = False, **options: Any) -> dict[str, Any]:
    """Simulate a screened CMB map, and the catalog of its halos.

    The map is beam ∗ [T·exp(−δτ) + ∇φ·∇T + foregrounds] + noise, in µK, on a CAR grid.

    Parameters
    ----------
    out : path
        The folder for map.fits, catalog.parquet, the map's spectrum.txt and truth.json.
    overwrite : bool, default False
        Replace an earlier output.

    Returns
    -------
    dict
        The truth: every setting, and `n_objects`.

    Examples
    --------
    >>> ds.simulate("sim", ra_range=(0, 2), dec_range=(0, 2), tau_peak=1e-3)["tau_peak"]
    0.001
    """
    sky, halo = SkyOptions.pick(options), HaloOptions.pick(options)
    generating = {"sample", "density", "clustered"} & set(halo.changed())
    if halo.catalog is not None and generating:
        raise InputError(
            f"--catalog and {flag(min(generating))} both set the positions. Give one of them."
        )
    grid = _grid(sky)
    sphere = Sphere(grid, min(SKY_LMAX, grid.lmax))
    beam, cmb, noise = _spectra(sky, sphere.lmax)
    profiles = _profiles(halo, sphere.lmax)
    with new_entries(out, OUTPUTS, overwrite) as draft:
        check_workers(input_paths(halo.catalog), Scratch(draft.parent))
        with Workspace(Scratch(draft), "Simulating the sky").inner() as space:
            if halo.catalog is None:
                sample = spectra.SAMPLES[halo.sample]
                clustering = sample.clustering(sphere.lmax) if halo.clustered else None
                density = halo.density or sample.density
                frame = mock_catalog(space, sphere, density, clustering, sky.seed)
            else:
                frame = read_catalog(halo.catalog, **vars(CatalogOptions.pick(options)))
                check_overlap(frame, grid, catalog_name(halo.catalog))
            (folder := draft / "catalog.parquet").mkdir()
            rows = compute(write_catalog(frame, folder), label="Writing the catalog").sum()

            total = mock_map(
                space, sphere, (beam, cmb, noise), read_catalog(folder), profiles, sky.seed
            )
            bands = (total[band, :] for band in blocks(grid.shape[0], CHUNK))
            write_fits(draft / "map.fits", grid, bands)

        observed = np.column_stack([sphere.ell, cmb * beam**2 + noise])
        np.savetxt(draft / "spectrum.txt", observed, "%d %.6e", header="ell C_ell [uK^2 sr]")
        truth = recorded((SkyOptions, HaloOptions), options, beam=_beam_source(sky)) | {
            "n_objects": int(rows),
            "lmax": sphere.lmax,
            "kind": "truth",
            "format_version": FORMAT_VERSION,
            "daskscreen_version": __version__,
        }
        (draft / "truth.json").write_text(json.dumps(truth, indent=2) + "\n")
    return truth


def _grid(sky: SkyOptions) -> Grid:
    (west, east), (south, north) = map(float, sky.ra_range), map(float, sky.dec_range)
    if not (-90 <= south < north <= 90 and math.isfinite(east - west) and east != west):
        raise InputError("Give --dec-range from south to north, within ±90, and two different RA.")
    grid = Grid.covering((west, east), (south, north), sky.pixel)
    check_limit("pixels", grid.size, "--ra-range, --dec-range and --pixel")
    if min(grid.shape) < 32:
        raise InputError(f"The patch has {grid.shape} pixels. Widen it, or lower --pixel.")
    return grid


def _beam_source(sky: SkyOptions) -> Any:
    return spectra.experiment(sky.experiment).beam if sky.beam is None else sky.beam


def _spectra(sky: SkyOptions, lmax: int) -> tuple[Array, Array, Array]:
    """The beam, the CMB, and the noise. A user's spectrum is CMB as far as there is one."""
    beam, cmb = read_beam(_beam_source(sky), lmax), spectra.cmb(lmax)
    noise = spectra.experiment(sky.experiment).noise(lmax)
    if sky.spectrum is not None:
        observed = read_spectrum(sky.spectrum, min(lmax, Filters.lmax))[: lmax + 1]
        observed = np.pad(observed, (0, lmax + 1 - len(observed)), mode="edge")
        cmb = np.minimum(cmb, divide(observed, beam**2))
        noise = np.maximum(observed - cmb * beam**2, 0)
    return beam, cmb, noise * sky.noise_scale**2


def _profiles(halo: HaloOptions, lmax: int) -> dict[str, Array]:
    """One halo's τ_ℓ and φ_ℓ in sr, and its emission in µK sr: those that are not 0."""
    if not math.isfinite(halo.tau_peak + halo.kappa + halo.point_source):
        raise InputError("Give finite numbers for --tau-peak, --kappa and --point-source.")
    emission = halos.tsz_profile(halo.tsz, lmax) if halo.tsz else np.zeros(lmax + 1)
    profiles = {
        "tau": assumed_tau(halo, lmax),
        "potential": halos.potential(halos.kappa_profile(lmax, halo.kappa)),
        "emission": emission + halo.point_source * ARCMIN**2,
    }
    return {name: profile for name, profile in profiles.items() if profile.any()}
