from benchmarks import reading


def test_the_reading_benchmark_runs_both_sizes(capsys):
    reading.main(["--scale", "0.001", "--formats", "fits"])
    rows = [line.split()[:2] for line in capsys.readouterr().out.splitlines()[1:]]
    assert rows == [["fits", "3,000"], ["fits", "30,000"]]
