import os
import shutil
import uuid
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

# Tests run side by side, so each keeps to one thread of linear algebra.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from astropy.io import fits
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

import daskscreen as ds
from benchmarks.object_store import object_store
from daskscreen.cli.app import app
from daskscreen.storage.locations import Location
from tests.skies import turned_round

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=15,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--studies", action="store_true", help="run the tests marked study too")


def pytest_collection_modifyitems(config, items):
    """A study is left out unless asked for. With words, only the cases that they name are one."""

    def is_study(item):
        marks = item.iter_markers("study")
        return any(
            not m.args or any(w in item.name.partition("[")[2] for w in m.args) for m in marks
        )

    if not config.getoption("--studies"):
        config.hook.pytest_deselected(items=list(filter(is_study, items)))
        items[:] = [item for item in items if not is_study(item)]


def absent(remedy):
    (pytest.fail if os.environ.get("DASKSCREEN_REQUIRE_ALL") else pytest.skip)(remedy)


@pytest.fixture(scope="session")
def s3_installed():
    if not (shutil.which("weed") and find_spec("s3fs")):
        absent("needs SeaweedFS's weed on the path, and the extra s3")


@pytest.fixture(scope="session")
def traffic(s3_installed, tmp_path_factory):
    """Starts an S3 server on loopback, and gives the counts of its requests and bytes."""
    with object_store(tmp_path_factory.mktemp("s3"), "bucket") as count:
        yield count


@pytest.fixture
def s3(traffic):
    """A new folder on that server."""
    return Location(f"s3://bucket/{uuid.uuid4().hex}")


@pytest.fixture(scope="session")
def shared():
    """The folder that holds the reference files (reference/) and the public data (data/)."""
    default = Path(__file__).parents[2] / "shared"
    folder = Path(os.environ.get("DASKSCREEN_SHARED", default)).resolve()
    if not (folder / "data").is_dir():
        absent(f"no reference data in {folder}; set DASKSCREEN_SHARED")
    return folder


@pytest.fixture(scope="session")
def patch(tmp_path_factory):
    """20 simulated deg² with 6,000 halos whose τ is 100 times the paper's, as files.

    The map lies across RA = 0 at Dec −48°. Its sides, 521 and 811 pixels, are primes, and it is
    stored with north at the bottom and east to the right.
    """
    folder = tmp_path_factory.mktemp("patch")
    box = {"ra_range": (357, 811 / 120 - 3), "dec_range": (-50, 521 / 120 - 50)}
    ds.simulate(folder, **box, density=0.085, tau_peak=2.45e-2)
    values, header = fits.getdata(folder / "map.fits", header=True, memmap=False)
    fits.writeto(folder / "map.fits", *turned_round(values, header), overwrite=True)
    return SimpleNamespace(
        map=folder / "map.fits",
        catalog=folder / "catalog.parquet",
        spectrum=folder / "spectrum.txt",
        scratch=folder / "scratch",
    )


@pytest.fixture
def cli():
    """Runs a command in this process. The result has `exit_code` and `output`."""
    return lambda *words: CliRunner().invoke(app, [*map(str, words)], catch_exceptions=False)
