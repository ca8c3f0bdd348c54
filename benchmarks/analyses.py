"""The commands of the manual's worked analyses, on files of ACT's shape, 10320 × 43200.

The practice sky is a strip of 6° around the equator. The other rows repeat it, and are masked.
It takes 20 GB of disk. `--width` makes the map narrower.
"""

import argparse
import contextlib
import re
import shlex
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from astropy.io import fits

from benchmarks.speed import command
from daskscreen.api.practice import BOOST, write_practice

PAGES = Path(__file__).parents[1] / "docs/analyses"
# Where each page's commands leave their fit.
ANALYSES = {"act-unwise": "tau/fit.zarr", "act-desi": "ksz/fit.zarr"}
# ACT's rows of 0.5′ start at Dec −63°, and the strip's at −3°.
ROWS, BELOW = 10320, 7200


def commands(text):
    """The words of each `daskscreen` command in a page or a script."""
    lines = re.findall(r"(?:^|bin/)daskscreen (.*)", text.replace("\\\n", " "), re.M)
    return [shlex.split(line, comments=True) for line in lines]


def extend(path):
    """Give the strip's FITS image all of ACT's rows. The footprint is zero in the new ones."""
    strip, header = fits.getdata(path, header=True, memmap=False, do_not_scale_image_data=True)
    header["NAXIS2"] = ROWS
    header["CRPIX2"] += BELOW
    path.unlink()
    height, width = strip.shape[-2:]
    with fits.StreamingHDU(path, header) as stream:
        for plane in strip.reshape(-1, height, width):
            for rows in np.array_split(np.arange(ROWS) - BELOW, 20):
                band = plane[rows % height]
                if "footprint" in path.name:
                    band[(rows < 0) | (rows >= height)] = 0
                stream.write(band)


def analyse(page, width):
    """Run a page in the working folder. Returns the fitted amplitude and its error."""
    write_practice(page, ".", False, ra_range=(-width / 2, width / 2))
    for path in [*Path().glob("act*.fits"), *Path().glob("ilc*.fits")]:
        extend(path)
    for words in commands((PAGES / f"{page}.md").read_text())[1:]:
        seconds, gigabytes = command(*words)
        print(f"{seconds:6.0f} s {gigabytes:5.1f} GB  {' '.join(words)[:80]}", flush=True)
    with xr.open_zarr(ANALYSES[page]) as fitted:
        return fitted["amplitude"].values.item(), fitted["amplitude_error"].values.item()


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=float, default=360, help="in degrees of RA")
    parser.add_argument("--only", nargs="+", choices=ANALYSES, default=ANALYSES)
    given, amplitudes = parser.parse_args(words), {}
    for page in given.only:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            amplitude, error = amplitudes[page] = analyse(page, given.width)
        print(f"{page}: amplitude {amplitude:.1f} ± {error:.1f}, for {BOOST}")
    return amplitudes


if __name__ == "__main__":
    main()
