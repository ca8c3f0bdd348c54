import re
from pathlib import Path

import healpy
import numpy as np
import pytest
from astropy.table import Table
from pixell import enmap

import daskscreen as ds


@pytest.mark.slow
def test_the_manuals_recipe_finds_the_halos_in_a_piece_of_a_map_like_plancks(cli, tmp_path):
    patch = {"ra_range": (200, 210), "dec_range": (-5, 5), "pixel": 1}
    ds.simulate(tmp_path, **patch, beam=5, density=0.1, tau_peak=0.1)
    nside, galactic = 2048, healpy.Rotator(coord="CG")
    pixels = healpy.query_disc(
        nside, galactic(healpy.ang2vec(205, 0, lonlat=True)), np.radians(4.9)
    )
    ra, dec = galactic.I(*healpy.pix2ang(nside, pixels, lonlat=True), lonlat=True)
    values = enmap.read_map(str(tmp_path / "map.fits")).at(np.radians([dec, ra % 360]), order=3)
    header = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": nside, "COORDSYS": "G"}
    columns = {"PIXEL": pixels, "I_STOKES": 1e-6 * np.asarray(values)}
    table = Table(columns, units={"I_STOKES": "K"}, meta=header | {"INDXSCHM": "EXPLICIT"})
    table.write(tmp_path / "planck.fits")

    page = (Path(__file__).parents[3] / "docs/inputs.md").read_text()
    recipe = re.search(r"Planck.*?\n    (--lmax [^\n]*)", page, re.S)[1].split()
    options = "--filters", "hardened", "--beam", 5, "--fit", "--tau-peak", 0.1, "--out", tmp_path
    run = cli("stack", tmp_path / "planck.fits", tmp_path / "catalog.parquet", *recipe, *options)
    assert run.exit_code == 0, run.output
    result = ds.open_result(tmp_path).squeeze()
    assert abs(result["amplitude"] - 1) < 3 * result["amplitude_error"] < 0.5  # 3σ
