import pytest

from benchmarks import analyses
from daskscreen.api.practice import BOOST


@pytest.mark.slow
def test_the_worked_analyses_find_the_halos_on_a_narrow_map_with_all_of_acts_rows():
    amplitudes = analyses.main(["--width", "7"])
    assert set(amplitudes) == {"act-unwise", "act-desi"}
    for amplitude, error in amplitudes.values():
        assert abs(amplitude - BOOST) < 4 * error < BOOST  # 4σ
