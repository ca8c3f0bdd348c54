"""A commit and the working tree, run in turn on the same files, so that a gain is a ratio.

    python -m benchmarks.against cd6a0ae

Each case runs in a new process, through functions that every release has. A time is the best of the
rounds. The last column is the largest difference between the two profiles, in σ.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import cached_property
from pathlib import Path

import numpy as np

import daskscreen as ds
from benchmarks import scale, speed

ROOT = Path(__file__).parents[1]


class Inputs:
    """The cases' files, which are written when they are first needed."""

    def __init__(self, folder, side, share):
        self.folder, self.side, self.share = folder, side, share

    @cached_property
    def patch(self):
        return speed.Patch(self.folder / "patch", self.side)

    @cached_property
    def survey(self):
        survey = scale.Survey(self.folder, self.share)
        survey.write_map()
        return survey

    def dense(self):
        patch, imported = self.patch, self.folder / "imported.parquet"
        ds.import_catalog(patch.catalog(round(speed.LSST * patch.area), 0.75), imported)
        return {"case": "stack", "sky": patch.map, "catalog": imported}

    def sparse(self):
        wide = speed.Patch(self.folder / "wide", 6 * self.side)
        catalog = wide.catalog(round(speed.BOSS * wide.area), 0.75)
        return {"case": "stack", "sky": wide.map, "catalog": catalog}

    def command(self):
        catalog = self.patch.catalog(round(speed.LSST * self.patch.area))
        return {"case": "command", "sky": self.patch.map, "catalog": catalog}

    def simulations(self):
        count = max(round(128 * min(self.side / 10, 1) ** 4), 2)
        return self.command() | {"case": "simulations", "count": count}

    def whole_survey(self):
        """And its realisations, which reuse the legs."""
        boxes, counts = self.survey.tiles(self.survey.rows)
        tiles = [scale.bounds(self.survey.grid, box) for box in boxes]
        sky = self.folder / "map.zarr"
        return {"case": "survey", "sky": sky, "tiles": tiles, "counts": counts.tolist()}


def run(tree, case, folder):
    """The figures of one case, from a process that imports the package of this tree."""
    with tempfile.TemporaryDirectory(dir=folder) as work:
        os.sync()
        script, given = Path(__file__).with_name("one_case.py"), json.dumps(case, default=str)
        environment = os.environ | {"PYTHONPATH": str(tree)}
        pipes = {"input": given, "text": True, "stdout": subprocess.PIPE}
        line = [sys.executable, "-P", script]
        found = subprocess.run(line, cwd=work, env=environment, check=True, **pipes)
    return json.loads(found.stdout.splitlines()[-1])


def compare(trees, case, rounds, folder):
    """By figure, the best of the commit's and of the tree's; and their profiles' difference."""
    runs = [[run(tree, case, folder) for tree in trees] for _ in range(rounds)]
    before, now = runs[0]
    shift = np.max(np.abs(np.subtract(before.pop("profile"), now.pop("profile"))) / now["error"])
    names = [name for name in now if name != "error"]
    best = {name: [min(some[n][name] for some in runs) for n in (0, 1)] for name in names}
    return best, shift


def main(argv=None):
    cases = "dense", "sparse", "command", "simulations", "whole_survey"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", nargs="+", choices=cases, default=cases)
    parser.add_argument("--rounds", type=int, default=3, help="of the short cases")
    parser.add_argument("--side", type=float, default=10, help="of the dense patch, in degrees")
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the survey")
    given, figures = parser.parse_args(argv), {}
    warnings.simplefilter("ignore", ds.InputWarning)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = "archive", "-o", folder / "old.tar", given.commit, "daskscreen"
        subprocess.run(["git", "-C", ROOT, *archive], check=True)
        shutil.unpack_archive(folder / "old.tar", folder / "old")
        inputs, trees = Inputs(folder, given.side, given.scale), (folder / "old", ROOT)
        for tree in trees:  # This compiles the kernels.
            run(tree, {"case": "warm"}, folder)
        print(f"{'':44}{given.commit:>10}{'now':>10}{'gain':>8}{'shift, σ':>10}")
        for case in given.only:
            rounds = given.rounds if case in cases[:3] else 1
            best, shift = compare(trees, getattr(inputs, case)(), rounds, folder)
            for figure, (before, now) in best.items():
                figures[label := f"{case}: {figure}"] = before, now, shift
                times = f"{before:10.3f}{now:10.3f}{before / now:8.2f}"
                print(f"{label:44}{times}{shift:10.1e}", flush=True)
    return figures


if __name__ == "__main__":
    main()
