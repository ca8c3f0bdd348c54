import pytest

from benchmarks import occupation


@pytest.mark.slow
def test_the_occupation_benchmark_times_both_kinds_of_redshift(capsys):
    occupation.main(["--steps", "2", "--estimators", "mean"])
    rows = capsys.readouterr().out.splitlines()[1:]
    assert [row[6:16].strip() for row in rows] == list(occupation.REDSHIFTS)
