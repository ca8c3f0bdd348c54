from functools import cache
from types import SimpleNamespace

import dask
import numpy as np
import pandas as pd
import pytest
from pixell import enmap

import daskscreen as ds
from daskscreen.io.catalogs import contents, read_catalog
from tests.cluster.processes import Cluster, Processes


def make_survey(folder, parts, **patch):
    """A simulated map, and its catalog in random order, with some rows that cannot be used."""
    with dask.config.set(scheduler="threads"):
        ds.simulate(folder, **patch)
    rows = pd.read_parquet(folder / "catalog.parquet").sample(frac=1, random_state=0)
    rows["id"] = np.arange(len(rows))
    rows.iloc[::97, rows.columns.get_loc("dec")] = np.nan
    rows.iloc[::89, rows.columns.get_loc("dec")] = -60
    (folder / "parts").mkdir()
    for number in range(parts):
        rows.iloc[number::parts].to_parquet(folder / f"parts/{number}.parquet", index=False)
    # Small files would be read as one partition.
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(contents, "PARTITION_ROWS", len(rows) // parts + 1)
        frame = read_catalog(folder / "parts")
    assert frame.npartitions == parts
    sky = folder / "map.fits"

    @cache
    def on_threads(**options):
        """The undisturbed result."""
        with dask.config.set(scheduler="threads"):
            result = ds.stack(sky, frame, scratch=folder / "scratch", **options)
        assert result["n_input"] == len(rows)
        return result

    return SimpleNamespace(
        sky=sky, catalog=folder / "parts", frame=frame, rows=rows, on_threads=on_threads
    )


@pytest.fixture(scope="session")
def survey(tmp_path_factory):
    """Two tiles, with a hole."""
    folder = tmp_path_factory.mktemp("survey")
    made = make_survey(folder, 6, ra_range=(200, 205), dec_range=(10, 13), density=0.05)
    pixels = enmap.read_map(str(made.sky))
    pixels[180:186, 300:306] = np.nan
    enmap.write_map(str(made.sky), pixels)
    return made


@pytest.fixture(scope="session")
def long_survey(tmp_path_factory):
    """So many tiles that the catalog is shuffled before it is stacked."""
    folder = tmp_path_factory.mktemp("long")
    return make_survey(folder, 6, ra_range=(170, 245), dec_range=(10, 12.5), tau_peak=0)


@pytest.fixture(scope="session")
def lasting_cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def cluster(lasting_cluster):
    lasting_cluster.fill(2)
    return lasting_cluster


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started
