"""Write tiny stores of the current format version, for every later release to open."""

import shutil
from pathlib import Path

import daskscreen as ds
from daskscreen.storage.outputs import FORMAT_VERSION
from daskscreen.storage.results import write_result
from tests.skies import FlatSky, positions

SCALES = {"lmax": 1000, "large_edge": (400, 450), "small_edge": (500, 550), "edge_margin": 60}
HARDENED = SCALES | {"filters": "hardened", "beam": 1.6, "product_edge": (550, 650)}
RINGS = {"radii": (8, 16, 24)}


def inputs():
    flat = FlatSky(6.4, pixel=8)
    return flat.observed(0), positions(flat.shape, flat.wcs, 60, 0)


if __name__ == "__main__":
    folder, (sky, objects) = Path(__file__).parent / f"format-{FORMAT_VERSION}", inputs()
    ds.import_map(sky, folder / "map.zarr", mask=sky > -250, ivar=sky * 0 + 2, beam=1.6)
    ds.filter_map(sky, folder / "legs.zarr", **SCALES)
    ds.import_catalog(objects, folder / "catalog.parquet")
    ds.photometry(
        sky, objects, out=folder / "rows.parquet", scratch=folder / "scratch", **SCALES, **RINGS
    )
    result = ds.stack(sky, objects, **SCALES, **RINGS, covariance="analytic")
    write_result(result, folder / "result.zarr")
    shutil.rmtree(folder / "scratch")
