"""Measurements on many simulated skies. Each is kept in scratch, so that a run can resume."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from time import monotonic
from typing import Any

from daskscreen.errors import log
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.storage.fields import blocks
from daskscreen.storage.layout import CHUNK
from daskscreen.tasks import Scratch, Workspace
from daskscreen.tasks.cluster import progress_bar, reporting, thread_count
from daskscreen.tasks.side_by_side import side_by_side

# Up to this many pixels a task holds whole skies. Above it, each sky is spread over the workers.
MOST_PIXELS_IN_TASK = 2**24
# Skies that share one task, and so the reading of the objects and the solving for the holes.
SKIES_PER_TASK = 4
# The scratch that a sky is taken to need, until one has been measured. It errs on the high side.
BYTES_PER_PIXEL = 100
LONG_SECONDS = 120

# Measures the realisations with these numbers. The skies of one task share a dictionary, in which
# they may keep what they have in common; a sky that is spread over the workers gets None.
Measure = Callable[[Workspace, range, dict[Any, Any] | None], Array]


def monte_carlo(
    scratch: Scratch, grid: Grid, measure: Measure, count: int, together: int = 1, hint: str = ""
) -> Iterator[Array]:
    """The measurements of realisations 0 to `count` − 1, one array for each batch of `together`.

    A long run says how long it will take, and then gives the `hint`. Large skies are measured side
    by side, so `measure` may be called from several threads at once.
    """
    batches = [range(count)[part] for part in blocks(count, together)]
    saved = scratch.saved(map(_name, batches))
    missing = [numbers for numbers in batches if _name(numbers) not in saved]
    if done := count - sum(map(len, missing)):
        log.info(f"Reusing {done} of {count} realisations.")
    is_small = grid.size <= MOST_PIXELS_IN_TASK
    tasks = [missing[part] for part in blocks(len(missing), SKIES_PER_TASK // together)]
    pace = Pace(len(tasks if is_small else missing), count - done, hint)

    def finished(jobs: int, at_once: int) -> None:
        show(min(jobs, pace.jobs), pace.jobs)
        pace.note(jobs, at_once)

    with progress_bar("Simulating") as show:
        if is_small:
            with reporting(lambda _: nullcontext(lambda jobs, _: finished(jobs, thread_count()))):
                Workspace(scratch).map(partial(_in_memory, scratch, measure), tasks)
        else:
            skies = [partial(_spread, scratch, measure, numbers) for numbers in missing]
            bands, size = math.ceil(grid.shape[0] / CHUNK), BYTES_PER_PIXEL * grid.size
            side_by_side(scratch, skies, tasks=bands, size=size, finished=finished)
    # Copies, as a process may map only so many files.
    return (next((scratch / _name(numbers)).load()).copy() for numbers in batches)


@dataclass
class Pace:
    """Says how long the rest of some equal jobs will take, once the first round of them is done."""

    jobs: int
    skies: int
    hint: str
    start: float = field(default_factory=lambda: monotonic())
    done: int = 0
    promised: float | None = None

    def note(self, done: int, at_once: int) -> None:
        if done <= self.done or done < at_once:
            return
        self.done, spent = done, monotonic() - self.start
        # Jobs that start together end together, so a round that has begun to end counts as whole.
        width = max(at_once, 1)
        total = spent * math.ceil(self.jobs / width) / math.ceil(done / width)
        if total - spent < LONG_SECONDS or 2 / 3 < total / (self.promised or math.inf) < 3 / 2:
            return
        hint, self.promised = "" if self.promised else self.hint, total
        left = total - spent
        time = f"{left / 60:.0f} minutes" if left < 5400 else f"{left / 3600:.1f} hours"
        log.info(f"The {self.skies:,} simulated skies will take about {time} more. {hint}".strip())


def _in_memory(scratch: Scratch, measure: Measure, batches: list[range]) -> None:
    common: dict[Any, Any] = {}
    for numbers in batches:
        (scratch / _name(numbers)).save(measure(Workspace(), numbers, common))


def _spread(scratch: Scratch, measure: Measure, numbers: range, space: Workspace) -> None:
    (scratch / _name(numbers)).save(measure(space, numbers, None))


def _name(numbers: range) -> str:
    return f"{numbers.start:06}-{numbers.stop:06}.npy"
