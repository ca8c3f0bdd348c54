"""Workers read stores and catalogs from a web server that lists no folders."""

import shutil
import sys

import pytest

import daskscreen as ds
from tests.cluster.checks import assert_same_result
from tests.cluster.processes import Processes, free_ports, listening, wait_for

pytestmark = pytest.mark.slow

SERVER = """
import sys
from aiohttp import web
app = web.Application()
app.add_routes([web.static("/", ".")])
web.run_app(app, host="127.0.0.1", port=int(sys.argv[1]))
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory, survey):
    folder, (port,) = tmp_path_factory.mktemp("site"), free_ports(1)
    shutil.copy(survey.sky, folder)
    shutil.copytree(survey.catalog, folder / "parts")
    ds.import_map(survey.sky, folder / "map.zarr")
    ds.filter_map(survey.sky, folder / "legs.zarr")
    ds.import_catalog(survey.frame, folder / "catalog.parquet")
    with Processes(folder) as processes:
        server = processes.start("server", sys.executable, "-c", SERVER, port)
        wait_for(lambda: listening(server), "the web server")
        yield folder, f"http://127.0.0.1:{port}"


@pytest.mark.parametrize(
    ("sky", "catalog"),
    [
        ("map.zarr", ["catalog.parquet"]),
        ("legs.zarr", ["catalog.parquet"]),
        ("map.fits", [f"parts/{number}.parquet" for number in range(6)]),
    ],
)
def test_a_url_gives_what_the_file_gives(cluster, survey, site, tmp_path, sky, catalog):
    _, url = site
    with cluster.client():
        result = ds.stack(f"{url}/{sky}", [f"{url}/{name}" for name in catalog], scratch=tmp_path)
    assert_same_result(result, survey.on_threads())


def test_a_legs_chunk_that_the_server_lacks_is_damage(cluster, survey, site, tmp_path):
    chunk = "legs.zarr/small/0.0"
    (folder, url), store = site, chunk.split("/")[0]
    shutil.copytree(folder / store, folder / f"cut-{store}")
    (folder / f"cut-{chunk}").unlink()
    with cluster.client(), pytest.raises(ds.InputError, match=f"{url}/cut-{chunk} is missing"):
        ds.stack(f"{url}/cut-{store}", survey.catalog, scratch=tmp_path)
