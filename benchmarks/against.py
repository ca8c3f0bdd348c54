"""A commit and the working tree, run in turn on the same files, so that a gain is a ratio.

    python -m benchmarks.against c6cc47f --only dense sparse --folder ~/inputs

Each case runs in a new process, through functions that every release has. A time is the best of the
rounds. The targets are gains over c6cc47f, and the most GB a worker. The last two columns are the
largest differences between the two results, bins included: the profiles should agree to 0.01σ,
and the errors to 2%. The hardened cases differ by more, as the estimator has been corrected since.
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
from benchmarks.inputs import BOSS, LSST, UNWISE, Patch, Survey, bounds

ROOT = Path(__file__).parents[1]
# The cases that run by default, with the gain in time that each should show.
TARGETS = {
    "dense": 2.5,
    "random_order": 2.2,
    "second_map": 4,
    "sparse": 1.4,
    "sparse_ksz": 1.7,
    "analytic": 1.5,
    "ten_bins": 1.5,
    "whole_survey": 1.45,
    "hardened_survey": 2.5,
    "hardened_dense": 2.5,
    "hardened_corner": 3,
    "hardened_sources": 1.4,
    "hardened_sky": 2,
}
GIGABYTES_A_WORKER = {"whole_survey": 1.5, "hardened_survey": 2}
HARDENED = {"filters": "hardened", "beam": 1.6}
CASES = (*TARGETS, "command", "simulations", "realisations")
RUN_ONCE = ("whole_survey", "simulations", "realisations", *(c for c in CASES if "hardened" in c))
# Objects keep this many degrees from a patch's edge, so that all are used.
INSET = 0.75


class Inputs:
    """A method for each case, which writes its files and gives its arguments for `one_case`."""

    def __init__(self, folder, side, share):
        self.folder, self.side, self.share = folder, side, share

    @cached_property
    def patch(self):
        return Patch(self.folder / f"patch-{self.side:g}", self.side)

    @cached_property
    def wide(self):
        return Patch(self.folder / f"patch-{6 * self.side:g}", 6 * self.side)

    @property
    def count(self):
        return round(LSST * self.patch.area)

    def dense(self):
        catalog = self.patch.imported(self.count, INSET)
        return {"case": "stack", "sky": self.patch.map, "catalog": catalog}

    def random_order(self):
        catalog = self.patch.catalog(self.count, INSET)
        return {"case": "stack", "sky": self.patch.map, "catalog": catalog}

    def second_map(self):
        skies = [self.patch.sky(seed) for seed in range(6)]
        return {"case": "second_map", "skies": skies, "catalog": self.dense()["catalog"]}

    def sparse(self):
        catalog = self.wide.catalog(round(BOSS * self.wide.area), INSET)
        return {"case": "stack", "sky": self.wide.map, "catalog": catalog}

    def sparse_ksz(self):
        few = self.wide.catalog(round(BOSS * self.wide.area / 200), INSET)
        return self.sparse() | {"case": "ksz", "few": few}

    def analytic(self):
        return self.dense() | {"covariance": "analytic", "repeats": 2}

    def ten_bins(self):
        return self.dense() | {"split_by": "z", "bins": np.linspace(0, 1, 11).tolist()}

    def command(self):
        return {"case": "command", "sky": self.patch.map, "catalog": self.patch.catalog(self.count)}

    def simulations(self):
        count = max(round(128 * min(self.side / 10, 1) ** 4), 2)
        return self.command() | {"case": "simulations", "count": count}

    def whole_survey(self):
        survey = Survey(self.folder / f"survey-{self.share:g}", self.share)
        boxes, counts = survey.tiles(survey.rows)
        tiles, sky = [bounds(survey.grid, box) for box in boxes], survey.write_map()
        return {"case": "survey", "sky": sky, "tiles": tiles, "counts": counts.tolist()}

    def realisations(self):
        return self.whole_survey() | {"skies": 2}

    def hardened_survey(self):
        return self.whole_survey() | HARDENED

    def hardened_dense(self):
        patch = self.oblong(6, 3.5)
        catalog = patch.imported(round(4e7 * (self.side / 10) ** 2), INSET)
        return {"case": "once", "sky": patch.stored(), "catalog": catalog} | HARDENED

    def hardened_corner(self):
        patch = self.oblong(6, 3.5)
        return {"case": "once", "sky": patch.stored(), "catalog": patch.corner(50_000)} | HARDENED

    def hardened_sources(self):
        patch = self.oblong(3.6, 3)
        inputs = {"sky": patch.stored(True), "catalog": patch.catalog(round(UNWISE * patch.area))}
        return {"case": "once", "mask_sources": 6} | inputs | HARDENED

    def hardened_sky(self):
        return self.hardened_sources() | {"case": "one_sky"}

    def oblong(self, *sides):
        width, height = (self.side * side for side in sides)
        return Patch(self.folder / f"patch-{width:g}x{height:g}", width, height)


def tree_of(commit, folder):
    """A folder that holds a commit's package."""
    git = "git", "-C", ROOT
    full = subprocess.check_output([*git, "rev-parse", "--verify", commit], text=True).strip()
    if not (tree := folder / full).exists():
        archive = folder / "commit.tar"
        subprocess.run([*git, "archive", "-o", archive, full, "daskscreen"], check=True)
        shutil.unpack_archive(archive, tree)
    return tree


def run(tree, case, folder):
    """The figures and the profile of one case, from a process that imports this tree's package."""
    with tempfile.TemporaryDirectory(dir=folder) as work:
        os.sync()
        script, given = Path(__file__).with_name("one_case.py"), json.dumps(case, default=str)
        environment = os.environ | {"PYTHONPATH": str(tree)}
        pipes = {"input": given, "text": True, "stdout": subprocess.PIPE}
        line = [sys.executable, "-P", script]
        output = subprocess.run(line, cwd=work, env=environment, check=True, **pipes).stdout
    found = json.loads(output.splitlines()[-1])
    if Path(found["package"]).parents[1] != tree:
        raise RuntimeError(f"{found['package']} was imported, and not the package in {tree}.")
    return found


def shifts(before, now):
    """The largest change of the profile in σ, and of its errors in percent."""
    sigmas = np.subtract(now["profile"], before["profile"]) / before["error"]
    return np.abs(sigmas).max(), 100 * np.abs(np.divide(now["error"], before["error"]) - 1).max()


def verdict(case, figure, before, now):
    """A figure's target, if it has one, and whether that is met."""
    if figure == "GB a worker" and (most := GIGABYTES_A_WORKER.get(case)):
        return f"{most:g} GB {'met' if now <= most else 'MISSED'}"
    if case in TARGETS:
        return f"{TARGETS[case]:g} {'met' if before / now >= TARGETS[case] else 'MISSED'}"
    return ""


def main(argv=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("commit")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(TARGETS))
    parser.add_argument("--rounds", type=int, default=3, help="of the short cases")
    parser.add_argument("--side", type=float, default=10, help="of the dense patch, in degrees")
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the survey")
    parser.add_argument("--folder", type=Path, help="keep the inputs here, for later runs")
    given, figures = parser.parse_args(argv), {}
    warnings.simplefilter("ignore", ds.InputWarning)
    with tempfile.TemporaryDirectory() as name:
        (folder := (given.folder or Path(name)).resolve()).mkdir(parents=True, exist_ok=True)
        inputs = Inputs(folder, given.side, given.scale)
        trees = tree_of(given.commit, folder), ROOT
        if set(given.only) & set(RUN_ONCE):  # The others compile before they are timed.
            for tree in trees:
                run(tree, {"case": "warm"}, folder)
        heads = f"{given.commit:>9}{'now':>9}{'gain':>7}{'target':>15}{'shift, σ':>10}"
        print(f"{'':32}{heads}{'errors, %':>11}")
        for case in given.only:
            arguments, rounds = getattr(inputs, case)(), 1 if case in RUN_ONCE else given.rounds
            runs = [[run(tree, arguments, folder) for tree in trees] for _ in range(rounds)]
            shift, change = shifts(*runs[0])
            for figure in runs[0][0]["figures"]:
                before, now = np.min([[own["figures"][figure] for own in two] for two in runs], 0)
                figures[label := f"{case}: {figure}"] = before, now, shift, change
                times = f"{before:9.3f}{now:9.3f}{before / now:7.2f}"
                target = verdict(case, figure, before, now)
                print(f"{label:32}{times}{target:>15}{shift:10.4f}{change:11.2f}", flush=True)
    return figures


if __name__ == "__main__":
    main()
