import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=15,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder that holds the reference files (reference/) and the public data (data/)."""
    default = Path(__file__).parents[2] / "shared"
    folder = Path(os.environ.get("DASKSCREEN_SHARED", default)).resolve()
    if not (folder / "data").is_dir():
        absent = pytest.fail if os.environ.get("DASKSCREEN_REQUIRE_ALL") else pytest.skip
        absent(f"no reference data in {folder}; set DASKSCREEN_SHARED")
    return folder
