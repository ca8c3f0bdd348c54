import ast
import re
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "daskscreen"
MIDDLE = {"settings", "io", "storage", "kernels", "physics", "errors"}
GROUND = {"objects", "sky", "tasks", *MIDDLE}
STACKING = {"checks", "harmonic", "models", "covariances", "sums", *GROUND}
BELOW = {
    "cli": {"display.blocks", "display.tables", "options", "errors", "tasks.cluster"},
    "api": {"results", "mocks", "plot", "options", "display", *STACKING},
    "display": {"physics.estimators", "physics.units", "tasks.cluster", "options", "errors"},
    "results": STACKING,
    "checks": {"models", "covariances", "sums", *GROUND},
    "harmonic": {"models", "sums", *GROUND},
    "models": {"sums", *GROUND},
    "covariances": {"sums", *GROUND},
    "sums": GROUND,
    "mocks": GROUND,
    "objects": {"sky", "tasks", *MIDDLE},
    "sky": {"tasks", *MIDDLE},
    "tasks": {"storage", "physics.units", "errors"},
    "settings": {"physics"},
    "plot": {"display.parts", "display.tables", "physics", "errors"},
    "io": {"tasks", "storage", "kernels", "errors"}
    | {"physics.grid", "physics.units", "physics.filters"},
    "storage": {"kernels", "physics.estimators", "physics.grid", "physics.units", "errors"},
    "kernels": set(),
    "physics": {"errors"},
    "options": {"errors", "storage.locations"},
}
LIBRARIES = {
    "physics": {"numpy", "scipy", "ducc0", "astropy", "colossus"},
    "kernels": {"numpy", "numba", "llvmlite"},
    "options": set(),
}


def nodes(room):
    for file in [*(PACKAGE / room).rglob("*.py"), *PACKAGE.glob(f"{room}.py")]:
        yield from ast.walk(ast.parse(file.read_text()))


def imports(room):
    for node in nodes(room):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_room_has_its_place():
    rooms = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    others = {"__init__", "__main__", "errors", "interpreter"}
    assert {room.removesuffix(".py") for room in rooms} == others.union(BELOW)


@pytest.mark.parametrize("room", sorted(set(BELOW) - {"api", "cli", "options"}))
def test_only_the_api_and_the_commands_see_options(room):
    assert "options" not in {node.arg for node in nodes(room) if isinstance(node, ast.arg)}


@pytest.mark.parametrize("room", BELOW)
def test_imports_point_down(room):
    allowed = tuple(f"daskscreen.{name}." for name in {room, "__version__", *BELOW[room]})
    ours = {f"{name}." for name in imports(room) if name.startswith("daskscreen.")}
    assert {name for name in ours if not name.startswith(allowed)} == set()


@pytest.mark.parametrize("room", LIBRARIES)
def test_the_lowest_rooms_use_no_dask_and_no_file_formats(room):
    used = {name.split(".")[0] for name in imports(room)}
    assert used - sys.stdlib_module_names - {"daskscreen"} <= LIBRARIES[room]


@pytest.mark.parametrize("room", BELOW)
def test_every_class_has_a_docstring(room):
    classes = [node for node in nodes(room) if isinstance(node, ast.ClassDef)]
    assert [node.name for node in classes if not ast.get_docstring(node)] == []


def test_the_benchmarks_do_not_import_the_tests():
    used = {name.split(".")[0] for name in imports("../benchmarks")}
    assert "daskscreen" in used and "tests" not in used


def test_only_a_location_knows_what_kind_of_place_it_is():
    kinds = re.compile(r"import .*\b(fsspec|Disk|Bucket|Web)\b|from fsspec|storage\.requests")
    knowing = {file.name for file in PACKAGE.rglob("*.py") if kinds.search(file.read_text())}
    assert knowing == {"locations.py", "requests.py"}
