import pytest

import daskscreen as ds
from daskscreen.cli.terminal import show
from daskscreen.display import tables


@pytest.fixture(scope="module")
def result(patch):
    options = {"estimator": "ti,signed,ksz", "null": "shuffled", "scratch": patch.scratch}
    return ds.stack(patch.map, patch.catalog, beam=1.6, **options)


def test_profiles_of_one_unit_share_a_power_of_ten(result, capsys):
    changed = result.copy(deep=True)
    changed["profile"][:2] = [[2e-2], [3e-3]]
    show(tables.of_result(changed))
    _, header, _, first, *_ = capsys.readouterr().out.splitlines()
    assert header.count("[1e-2]") == 2
    assert first.split()[1::3][:2] == ["2.000", "0.300"]


def test_shuffled_velocities_are_shown_as_a_null_test_of_ksz_alone(result, capsys):
    show(tables.of_result(result))
    before, after = capsys.readouterr().out.split("\nksz ")
    assert "shuffled" not in before and "shuffled" in after
    assert result["null_pte"].notnull().values.tolist() == [[False, False, True]]


def test_a_forecasts_row_fits_80_columns(capsys):
    table = ds.forecast(sample="cmass", estimator="signed")
    show(tables.of_forecast(table))
    row = next(line for line in capsys.readouterr().out.splitlines() if "signed" in line)
    assert len(row) <= 80
    shown = [float(word) for word in row.split()[4::2]]
    assert shown == pytest.approx(table.query("clustering")["snr"].tolist(), rel=5e-3)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(1.0596, 0.0676, "1.060 ± 0.068"), (92.2, 12.3, "92 ± 12"), (-1e-4, 0.5, "0.00 ± 0.50")],
)
def test_a_value_ends_at_the_same_digit_as_its_error(value, error, text):
    assert tables.with_error(value, error) == text


def test_a_lopsided_interval_shows_both_its_ends(result, capsys):
    fit = ds.fit(result, estimator="ti", free="width")
    ends = {"width": 4.0, "width_low": 3.5, "width_high": 6.5, "width_error": 1.5}
    show(tables.of_fit(fit.assign({name: ("estimator", [end]) for name, end in ends.items()})))
    assert "4.00 +2.50 −0.50" in capsys.readouterr().out


@pytest.mark.slow
def test_band_powers_and_the_tests_of_agreement_are_shown(patch, capsys):
    other = ds.open_map(patch.map, beam=1.6)
    other["I"] = other["I"][::-1].variable
    options = {"filters": "hardened", "beam": 1.6, "split_by": "z", "bins": [0, 0.7, 2]}
    result = ds.stack(patch.map, patch.catalog, compare=other, edge_margin=30, **options)
    show(tables.of_result(result))
    shown = capsys.readouterr().out
    assert f"all the bins is {result['split_consistency_pte'].item():.2g} for ti" in shown
    assert (
        shown.split("Compared maps")[1]
        .split("\n\n")[0]
        .endswith(f"{result['compare_pte'].item():.2g}")
    )
    band = next(
        line for line in shown.splitlines() if line.startswith(f"{result['band_low'][0]:d} to")
    )
    value, error = map(float, band.split()[3::2])
    ratio = result["band_power"].values[0] / result["band_power_error"].values[0]
    assert value / error == pytest.approx(ratio, rel=0.02)


def test_a_fit_speaks_of_lensing_only_where_it_biases(result, capsys):
    for name, is_lensed in {"ti": True, "ksz": False}.items():
        show(tables.of_fit(ds.fit(result, estimator=name, halo=(2e13, 0.55))))
        assert ("lensing" in capsys.readouterr().out) == is_lensed


def test_a_model_that_does_not_fit_is_called_so(result, capsys):
    wrong = result.copy(deep=True)
    wrong["profile"][0, 4] += 30 * wrong["error"][0, 4]
    show(tables.of_fit(ds.fit(wrong, estimator="ti,signed")))
    assert "does not fit ti (PTE" in capsys.readouterr().out


def test_the_integral_of_a_mean_has_the_maps_unit(patch, capsys):
    mean = ds.stack(patch.map, patch.catalog, estimator="mean", beam=1.6)
    show(tables.of_fit(ds.fit(mean, tau_peak=-1)))
    shown = capsys.readouterr().out
    assert "∫T [" in shown and "uK arcmin²]" in shown and "τ" not in shown


def test_a_flag_with_no_keyword_says_what_python_has_instead(patch):
    with pytest.raises(TypeError, match="num_workers"):
        ds.stack(patch.map, patch.catalog, workers=1)
