"""The share of a stack's processor time that goes to checksums, for which the target is 5%."""

import argparse
import shutil
import tempfile
import threading
import time
import uuid
import warnings
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import daskscreen as ds
from benchmarks.inputs import BOSS, LSST, Patch
from daskscreen.storage import drafts, results
from daskscreen.tasks import scratch

STEPS = [(scratch, name) for name in ("_is_whole", "_files", "_checksums", "_seal", "checksum")]
STEPS += [(results, "add_checksums")]


def share(run):
    """The seconds of a run, and the percentage of them in STEPS."""
    spent, inside = [], set()

    def timed(step):
        def call(*args):
            if (thread := threading.get_ident()) in inside:
                return step(*args)
            inside.add(thread)
            start = time.thread_time()
            try:
                return step(*args)
            finally:
                spent.append(time.thread_time() - start)
                inside.remove(thread)

        return call

    with ExitStack() as stack:
        # One batch, so that no checksum is made on a thread that is not timed.
        stack.enter_context(patch.object(scratch, "BYTES_IN_TASK", 2**60))
        for module, name in STEPS:
            stack.enter_context(patch.object(module, name, timed(getattr(module, name))))
        start = time.process_time()
        run()
    return (total := time.process_time() - start), 100 * sum(spent) / total


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=float, default=10, help="of the map, in degrees")
    parser.add_argument("--repeats", type=int, default=5)
    given, figures = parser.parse_args(argv), {}
    warnings.simplefilter("ignore", ds.InputWarning)
    with tempfile.TemporaryDirectory() as name:
        sky, kept = Patch(Path(name), given.side), Path(name, "scratch")
        for sample, density in (("sparse", BOSS), ("dense", LSST)):
            catalog = sky.catalog(int(density * sky.area))

            def again(catalog=catalog, **more):
                ds.stack(sky.map, catalog, scratch=kept, **more)

            def first():
                shutil.rmtree(kept, ignore_errors=True)
                again()

            def elsewhere():
                with patch.object(drafts, "this_machine", return_value=uuid.uuid4().hex[:12]):
                    again()

            runs = {"first run": first, "again": again, "again on another machine": elsewhere}
            runs["again, with --out"] = lambda: again(out=Path(name, "out"), overwrite=True)
            for label, run in runs.items():
                rounds = sorted(share(run) for _ in range(given.repeats))
                figures[sample, label] = seconds, percent = rounds[len(rounds) // 2]
                print(f"{sample:7}{label:26}{seconds:7.3f} s {percent:5.1f}%", flush=True)
    return figures


if __name__ == "__main__":
    main()
