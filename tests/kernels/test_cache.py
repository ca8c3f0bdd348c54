"""numba's cache, tried on a copy of compile.py beside a kernel that inlines another file."""

import os
import shutil
import subprocess
import sys

import pytest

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


OTHER_MODEL = """
import llvmlite.binding as llvm
features = llvm.get_host_cpu_features()
features.update(sha=False, aes=False, crc=False)
llvm.get_host_cpu_name, llvm.get_host_cpu_features = lambda: "other", lambda: features
"""


@pytest.mark.skipif(compile.LEVEL is None, reason="This kind of processor has no levels.")
def test_another_model_of_the_same_level_finds_the_cache_whatever_the_files_times(tmp_path):
    shutil.copy(compile.__file__, tmp_path)
    (tmp_path / "helper.py").write_text("from compile import inline\nfactor = inline(lambda: 2)")
    env, hits = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}, []
    for script in (RUN, OTHER_MODEL + RUN):
        (tmp_path / "kernels.py").write_text(KERNEL)
        words = [sys.executable, "-B", "-c", script]
        hits.append(subprocess.check_output(words, cwd=tmp_path, env=env, text=True).split()[-1])
    assert hits == ["0", "2"]


CORE_2 = "+sse2,+sse3,+ssse3,+cx16,+sahf"
NEHALEM = f"{CORE_2},+sse4.1,+sse4.2,+popcnt"
HASWELL = f"{NEHALEM},+avx,+xsave,+f16c,+avx2,+fma,+bmi,+bmi2,+lzcnt,+movbe"
SKYLAKE = f"{HASWELL},+avx512f,+avx512cd,+avx512bw,+avx512dq,+avx512vl"


@pytest.mark.parametrize(
    ("features", "level"),
    [
        (CORE_2, "x86-64"),
        (f"{NEHALEM},+avx,+xsave,-avx2", "x86-64-v2"),
        (HASWELL, "x86-64-v3"),
        (f"{HASWELL},+avx512f,+avx512cd,-avx512vl", "x86-64-v3"),
        (SKYLAKE, "x86-64-v4"),
        (SKYLAKE.replace("+fma", "-fma"), "x86-64-v2"),  # As a hypervisor may have it.
        ("+neon,+fp-armv8,+lse,+sve", "generic"),
        ("+altivec", None),
        ("", None),
    ],
)
def test_a_level_needs_every_feature_of_those_below_it(features, level):
    assert compile.level_of(features) == level
