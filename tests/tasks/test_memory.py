import os
import platform
import subprocess
import sys

import distributed  # noqa: F401  # It declares the workers' environment.
import pytest
from dask import config

COUNT_FAULTS = """
import resource, daskscreen.tasks
before = resource.getrusage(0).ru_minflt
for _ in range(100):
    bytearray(2**20)
print(resource.getrusage(0).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has this setting")
def test_a_worker_reuses_freed_memory_unless_its_user_chose_otherwise():
    def faults(threshold):
        environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": str(threshold)}
        return int(subprocess.check_output([sys.executable, "-c", COUNT_FAULTS], env=environment))

    default = config.get("distributed.nanny.pre-spawn-environ")["MALLOC_TRIM_THRESHOLD_"]
    assert faults(default) < faults(0) / 20
