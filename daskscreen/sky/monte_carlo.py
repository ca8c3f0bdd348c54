"""Measurements on many simulated skies. Each is kept in scratch, so that a run can resume."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from daskscreen.errors import log
from daskscreen.io.fields import blocks
from daskscreen.physics.grid import Grid
from daskscreen.physics.units import Array
from daskscreen.tasks import Scratch, Workspace

# Up to this many pixels a task holds whole skies. Above it, each sky is spread over the workers.
MOST_PIXELS_IN_TASK = 2**24
# Skies that share one task, and so the reading of the objects and the solving for the holes.
SKIES_PER_TASK = 4

# Measures the realisations with these numbers. The skies of one task share a dictionary, in which
# they may keep what they have in common; a sky that is spread over the workers gets None.
Measure = Callable[[Workspace, range, dict[Any, Any] | None], Array]


def monte_carlo(
    scratch: Scratch, grid: Grid, measure: Measure, count: int, together: int = 1
) -> Iterator[Array]:
    """The measurements of realisations 0 to `count` − 1, one array for each batch of `together`."""
    batches = [range(count)[part] for part in blocks(count, together)]
    missing = [numbers for numbers in batches if not _file(scratch, numbers).is_saved()]
    if done := count - sum(map(len, missing)):
        log.info(f"Reusing {done} of {count} realisations.")
    if grid.size <= MOST_PIXELS_IN_TASK:
        tasks = [missing[part] for part in blocks(len(missing), SKIES_PER_TASK // together)]
        Workspace(scratch, "Simulating").map(partial(_in_memory, scratch, measure), tasks)
    else:
        for numbers in missing:
            with scratch.temporary() as own:
                space = Workspace(own, f"Simulating sky {numbers.start + 1} of {count}")
                _file(scratch, numbers).save(measure(space, numbers, None))
    return (next(_file(scratch, numbers).load()) for numbers in batches)


def _in_memory(scratch: Scratch, measure: Measure, batches: list[range]) -> None:
    common: dict[Any, Any] = {}
    for numbers in batches:
        _file(scratch, numbers).save(measure(Workspace(), numbers, common))


def _file(scratch: Scratch, numbers: range) -> Scratch:
    return scratch / f"{numbers.start:06}-{numbers.stop:06}.npy"
