"""numba's cache, tried on a copy of compile.py beside a kernel that inlines another file."""

import os
import shutil
import subprocess
import sys

from daskscreen.kernels import compile

KERNEL = """
from compile import kernel
from helper import factor

@kernel
def scaled(x):
    return factor() * x
"""
RUN = """
import resource, sys
from kernels import scaled
if "full" in sys.argv:
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
print(scaled(1), scaled(0.25), len(scaled.stats.cache_hits))
"""


def test_the_cache_follows_every_source_and_the_processor_and_may_be_unwritable(tmp_path):
    shutil.copy(compile.__file__, tmp_path)
    (tmp_path / "kernels.py").write_text(KERNEL)

    def run(factor, *words, **variables):
        helper = f"from compile import inline\n@inline\ndef factor():\n    return {factor}\n"
        (tmp_path / "helper.py").write_text(helper)
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | variables
        words = [sys.executable, "-B", "-c", RUN, *words]
        return subprocess.check_output(words, cwd=tmp_path, env=env, text=True).split()

    assert run(2) == ["2", "0.5", "0"]
    assert run(3, "full") == ["3", "0.75", "0"]
    assert run(2, NUMBA_CPU_NAME="generic") == ["2", "0.5", "0"]
    assert run(2) == ["2", "0.5", "2"]
    # No index is shared, so jobs that start together cannot mix their entries.
    assert len(list(tmp_path.rglob("*.nbi"))) == len(list(tmp_path.rglob("*.nbc"))) == 4
