import ast
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "daskscreen"
BELOW = {
    "cli": {"options", "errors", "pipeline.engine", "pipeline.reports"},
    "pipeline": {"plot", "io", "kernels", "physics", "options", "errors"},
    "plot": {"physics", "errors"},
    "io": {"kernels", "physics.grid", "physics.units", "physics.filters", "errors"},
    "kernels": set(),
    "physics": {"errors"},
    "options": {"errors"},
}
LIBRARIES = {
    "physics": {"numpy", "scipy", "ducc0"},
    "kernels": {"numpy", "numba", "llvmlite"},
    "options": set(),
}


def imports(room):
    for file in (PACKAGE / room).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("room", BELOW)
def test_imports_point_down(room):
    allowed = tuple(f"daskscreen.{name}." for name in {room, "__version__", *BELOW[room]})
    ours = {f"{name}." for name in imports(room) if name.startswith("daskscreen.")}
    assert {name for name in ours if not name.startswith(allowed)} == set()


@pytest.mark.parametrize("room", LIBRARIES)
def test_the_lowest_rooms_use_no_dask_and_no_file_formats(room):
    used = {name.split(".")[0] for name in imports(room)}
    assert used - sys.stdlib_module_names - {"daskscreen"} <= LIBRARIES[room]
