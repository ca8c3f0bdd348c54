"""How much repeating a patch around the pole changes a profile, against the plain transform."""

import tempfile
from pathlib import Path
from unittest import mock

import dask
import numpy as np

import daskscreen as ds
from daskscreen.sky.transforms import Sphere


def main():
    # The plain transform is patched into this process, so the tasks must run here.
    with dask.config.set(scheduler="synchronous"), tempfile.TemporaryDirectory() as folder:
        ds.simulate(folder, pixel=1, density=0.1)
        files = Path(folder) / "map.fits", Path(folder) / "catalog.parquet"
        for filters in ("schutt24", "lensing-safe"):
            options = {"filters": filters, "beam": 1.6, "estimator": "ti", "radii": range(1, 7)}
            folded = ds.stack(*files, **options)
            with mock.patch.object(Sphere, "fold", 1):
                plain = ds.stack(*files, **options)
            change = np.abs(folded["profile"] - plain["profile"])
            worst = (change / plain["error"]).max()
            print(f"{filters:13} up to {change.max():.1e}, and {worst:.1e} of the error")


if __name__ == "__main__":
    main()
