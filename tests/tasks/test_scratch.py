import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from daskscreen.physics.grid import Grid
from daskscreen.storage.layout import map_dataset
from daskscreen.storage.stores import open_fields
from daskscreen.tasks.scratch import Scratch
from daskscreen.tasks.workspace import Workspace

GRID, JOBS = Grid.covering((0, 1), (0, 1), 5), 4


@pytest.mark.parametrize("damaged", [False, True])
def test_jobs_that_finish_one_store_together_all_read_the_first(tmp_path, damaged):
    together = threading.Barrier(JOBS)

    def job(key, number):
        def build(folder):
            field = Workspace(folder).array(GRID.shape, name="I")
            field[:, :] = np.full(GRID.shape, number)
            folder.finish_store(map_dataset(GRID, {}), {"I": field})
            together.wait(60)

        return open_fields(Scratch(tmp_path).cached_store("map", key, build))["I"][:, :].mean()

    with ThreadPoolExecutor(JOBS) as pool:
        for key in range(20):
            if damaged:
                (tmp_path / f"map-{key}.zarr/I").mkdir(parents=True)
            assert len(set(pool.map(job, [key] * JOBS, range(JOBS)))) == 1
    assert len(list(tmp_path.iterdir())) == 20
