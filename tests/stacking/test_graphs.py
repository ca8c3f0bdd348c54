"""Graphs run one after another, and a cluster idles between them. So a stack must run few."""

from contextlib import nullcontext

import numpy as np
import pytest
from dask.callbacks import Callback
from pixell import enmap

import daskscreen as ds
from daskscreen.tasks.cluster import reporting

STEPS = [
    "Importing the map",
    "Tracing edges and holes",
    "Measuring the spectrum",
    "Filtering",
    "Reading the catalog",
    "Hardening",
    "Stacking",
    "Band powers",
    "Counting neighbours",
]


@pytest.mark.parametrize(("fit", "most"), [(False, 10), (True, 14)])
def test_a_hardened_stack_takes_each_step_once_in_about_a_dozen_graphs(patch, fit, most):
    mask = enmap.ones(*enmap.read_map_geometry(str(patch.map)), np.float32)
    mask[260:266, 300:306] = mask[190:200, 220:228] = 0
    graphs, labels = [], []

    def note(label):
        labels.append(label)
        return nullcontext(lambda done, total: None)

    with Callback(start=graphs.append), reporting(note):
        result = ds.stack(
            patch.map, patch.catalog, mask=mask, filters="hardened", beam=1.6, fit=fit
        )
    assert result["n_dropped"].sel(reason="near_hole") > 0 and "band_power" in result
    assert len(labels) <= len(graphs) <= most
    if fit:  # The neighbours are counted without the objects' weights, on a grid of their own.
        assert labels.pop(labels.index("Counting neighbours") - 1) == "Reading the catalog"
    assert labels == sorted(labels, key=STEPS.index)
