"""Results as tables and notes."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from daskscreen.display.blocks import Block, Note, Table
from daskscreen.options.measurement import FitOptions

BIASES = {"lensing": "lensing", "tsz_low": "tSZ, low model", "tsz_high": "tSZ, high model"}
FITTED = {"width": "width [′]", "slope": "slope β", "kappa_amplitude": "κ amplitude"}
# Under this PTE, a model is said not to fit.
POOR_FIT = 0.001


def with_error(value: float, error: float) -> str:
    """Both to the error's second significant digit."""
    decimals = _decimals(error)
    return f"{value:z.{decimals}f} ± {error:.{decimals}f}"


def _decimals(error: float) -> int:
    return max(1 - math.floor(math.log10(error)), 0) if 0 < error < math.inf else 2


def _held(result: Any) -> str:
    """The symbol of what the map of a result or a fit holds."""
    from daskscreen.physics.units import SYMBOLS, quantity_of  # The command's help needs no numpy.

    return SYMBOLS[quantity_of(result.attrs)]


def _titled(title: str, result: Any) -> str:
    part = f" of {result.attrs['selection']}" if "selection" in result.attrs else ""
    return f"{title}{part} ({result.attrs['covariance']} errors)"


def of_result(result: Any, *, stored: bool = False) -> Iterator[Block]:
    yield from _of_profiles(result)
    yield from _of_band_powers(result)
    if "withheld" in result:
        yield from _of_significance(result)
    if "chi2" in result and result.sizes["radius"] != (rings := len(result.attrs["radii"])):
        yield Note(f"The χ² and any fit are those of all {rings} apertures.", "yellow")
    yield from _of_agreement(result)
    if "n_dropped" in result:
        counts = zip(result["reason"].values.flat, result["n_dropped"].values.flat, strict=True)
        dropped = ", ".join(f"{count:,} {reason}" for reason, count in counts if count) or "none"
        used, rows = result["n_used"].item(), result["n_input"].item()
        yield Note(f"Used {used:,} of {rows:,} rows; dropped {dropped}.")
    else:
        yield Note(f"Used {result['n_used'].item():,} objects.")
    yield from of_checks(result, in_full=stored)
    yield from of_caution(result)


def of_caution(result: Any) -> Iterator[Block]:
    if result.attrs.get("caution"):
        yield Note(f"Caution: {result.attrs['caution']}", "yellow")


def of_cross_spectrum(tau: Any) -> Iterator[Block]:
    attrs = tau.attrs
    if "amplitude" in attrs:
        amplitude = with_error(attrs["amplitude"], attrs["amplitude_error"])
        own = attrs.get("halo") or attrs["tau_profile"] or attrs["tau_peak"] != FitOptions.tau_peak
        model = "your τ" if own else "the default τ, which came from a detection since withdrawn"
        yield Note(f"The cross-spectrum's amplitude is {amplitude}, where 1 is {model}.")


def of_checks(result: Any, *, in_full: bool = False) -> Iterator[Block]:
    """One line. A run has already warned of its failures; a stored result shows them `in_full`."""
    if "source" in result.dims:
        yield Note(f"Masked {result.sizes['source']:,} sources.")
    if "check" not in result.dims:
        return
    failed, count = result.isel(check=~result["check_passed"].values), result.sizes["check"]
    if not failed.sizes["check"]:
        yield Note(
            f"All {count} checks passed." if count > 1 else "The one check that applies passed."
        )
        return
    names = ", ".join(failed["check"].values)
    yield Note(f"{failed.sizes['check']} of {count} checks failed: {names}.", "yellow")
    for message in failed["check_message"].values if in_full else ():
        yield Note(f"Warning: {message}", "yellow")


def of_fit(fit: Any) -> Iterator[Block]:
    """The parameters and the goodness of fit, then what follows from them."""
    samples = list(_fitted_samples(fit))
    free = [name for name in ("amplitude", "width", "slope", "kappa_amplitude") if name in fit]
    rows = [
        [label, "none"]
        if own["withheld"]
        else [
            label,
            *(_estimate(own, name) for name in free),
            _digits(own["upper_limit_95"]),
            f"{own['chi2']:.1f}/{own['dof']:.0f}",
            f"{own['pte']:.2g}",
        ]
        for label, own in samples
    ]
    header = ["", *(FITTED.get(name, name) for name in free), "95% limit", "χ²/dof", "PTE"]
    yield Table(_titled("Fit", fit), header, rows)

    header, columns = [""], [[label for label, _ in samples]]
    for name in filter(fit.__contains__, ("tau_integral", "gas_mass")):
        power = _power_of_ten(abs(own[name]) for _, own in samples)
        title, unit = _integral_of(fit) if name == "tau_integral" else ("gas", "M☉")
        header += [f"{title} [1e{power} {unit}]".replace("1e0 ", ""), "95% limit"]
        columns.append([_estimate(own, name, 10**power) for _, own in samples])
        columns.append([_digits(own[f"{name}_upper_limit_95"] / 10**power) for _, own in samples])
    rows = [[cell.replace("nan", "none") for cell in row] for row in zip(*columns, strict=True)]
    yield Table(f"Within {fit.attrs['within']:g}′", header, rows)

    is_lensed, names = fit.attrs["filters"] not in ("hardened", ""), list(fit["estimator"].values)
    model = _model_in_words(fit.attrs, _held(fit) if names == ["mean"] else "τ")
    yield Note(model + _lensing_in_words(fit.attrs) * is_lensed)
    if "mean" in names and len(names) > 1:
        yield Note(f"For mean, τ stands for the halo's {_held(fit)}, in the map's unit.")
    if poor := [label.strip() for label, own in samples if own["pte"] < POOR_FIT]:
        yield Note(
            f"The model does not fit {', '.join(poor)} (PTE < {POOR_FIT}), so the errors "
            "understate the doubt. Try another shape, with --free or --tau-profile.",
            "yellow",
        )
    if bounds := fit.attrs["bounds"]:
        yield Note(
            f"The {fit.attrs['free'][1]} was free within --bounds {bounds[0]:.3g},{bounds[1]:.3g}. "
            "If the detection is weak, the limits depend on that range."
        )
    for reason in filter(None, dict.fromkeys(own["withheld"] for _, own in samples)):
        yield Note(f"No fit: {reason}")
    yield from of_caution(fit)


def _integral_of(fit: Any) -> tuple[str, str]:
    """What is integrated, and the integral's unit."""
    if list(fit["estimator"].values) == ["mean"]:
        return f"∫{_held(fit)}", "uK arcmin²" if "K" in fit["unit"].item() else "arcmin²"
    return "∫τ", "arcmin²"


def _fitted_samples(fit: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each estimator's numbers, and those of its bins, with a label."""
    for name in fit["estimator"].values:
        own = fit.sel(estimator=name)
        keys = [key for key, value in own.items() if not value.dims and key != "unit"]
        one_bin = "bin_low" in own.coords and "bin" not in own.dims
        yield f"{name}, {_edges(own)}" if one_bin else name, {key: own[key].item() for key in keys}
        for number in range(fit.sizes.get("bin", 0)):
            part = own.isel(bin=number)
            yield f"  {_edges(part)}", {key: part[f"split_{key}"].item() for key in keys}


def _estimate(own: Mapping[str, Any], name: str, unit: float = 1) -> str:
    value, error = own[name] / unit, own[f"{name}_error"] / unit
    if math.isnan(value):
        return "none"
    if math.isfinite(error):
        below, above = (
            abs(own.get(name + end, math.nan) / unit - value) for end in ("_low", "_high")
        )
        if not abs(above - below) > 0.3 * error:
            return with_error(value, error)
        decimals = _decimals(min(above, below) or error)
        return f"{value:z.{decimals}f} +{above:.{decimals}f} −{below:.{decimals}f}"
    ends = ((">", own[f"{name}_low"]), ("<", own[f"{name}_high"]))
    return next((f"{sign} {end:.2g}" for sign, end in ends if math.isfinite(end)), "unbounded")


def _model_in_words(attrs: Mapping[str, Any], symbol: str) -> str:
    tau = f"the gas of {_halo(attrs)}"
    if attrs["model"] == "gaussian":
        fwhm = "" if "width" in attrs["free"] else f" and FWHM {attrs['tau_fwhm']:g}′"
        tau = f"a Gaussian {symbol} of peak {attrs['tau_peak']:g}{fwhm}"
    elif attrs["model"] != "gnfw":
        tau = f"the {symbol} of {attrs['tau_profile']}"
    return f"Amplitude 1 is {tau}, {'with' if attrs['neighbours'] else 'without'} its neighbours."


def _lensing_in_words(attrs: Mapping[str, Any]) -> str:
    lens = "the same halo" if attrs["model"] == "gnfw" else _halo(attrs)
    kappa = f"that of {attrs['kappa_profile'] or lens}"
    kappa = kappa if attrs["kappa"] == "" else f"∫κ = {attrs['kappa']:g} arcmin²"
    if attrs["marginalise_kappa"] or attrs["kappa_error"]:
        kappa += ", times the κ amplitude"
    return f" The lensing is {kappa}."


def _halo(attrs: Mapping[str, Any]) -> str:
    return attrs["halo"] and "a halo of {:g} M☉ at z = {:g}".format(*attrs["halo"])


def _edges(part: Any) -> str:
    return f"{part['bin_low']:g} ≤ {part.attrs['split_by']} < {part['bin_high']:g}"


def of_forecast(table: Any) -> Iterator[Block]:
    """SNRs with and without clustering, then the biases."""
    experiments, samples = list(table["experiment"].unique()), list(table["sample"].unique())
    cells: dict[str, dict[str, dict[tuple[str, bool], Any]]] = {name: {} for name in samples}
    for row in table.itertuples():
        label = f"  {row.estimator:<6} ℓ < {row.lmax}"
        cells[row.sample].setdefault(label, {})[row.experiment, row.clustering] = row

    snrs = []
    for sample in samples:
        snrs.append([sample])
        for label, own in cells[sample].items():
            pairs = [
                [_digits(own[name, on].snr) if (name, on) in own else "–" for on in (True, False)]
                for name in experiments
            ]
            snrs.append([label, *(f"{a} ({b})" for a, b in pairs)])
    yield Table("SNR with galaxy clustering (and without)", ["", *experiments], snrs)

    biases = []
    for bias, title in BIASES.items():
        biases.append([title])
        for label, own in cells[samples[0]].items():
            rows = (own.get((name, True)) or own.get((name, False)) for name in experiments)
            biases.append([label, *(f"{getattr(r, bias):z.1%}" if r else "–" for r in rows)])
    yield Table(f"Bias, as a share of the signal, for {samples[0]}", ["", *experiments], biases)

    if "snr_simulated" in table:
        for row in table.dropna(subset="snr_simulated").itertuples():
            yield Note(
                f"Simulations give SNR = {with_error(row.snr_simulated, row.snr_simulated_error)} "
                f"for {row.estimator} {'with' if row.clustering else 'without'} clustering."
            )
    yield from of_caution(table)


def _digits(value: float) -> str:
    return f"{value:#.3g}" if abs(value) < 99.5 else f"{value:.0f}"


def _of_profiles(result: Any) -> Iterator[Block]:
    from daskscreen.physics.estimators import measured_by

    header, columns = ["outer radius"], [[f"{r:11.3f}′" for r in result["radius"].values]]
    profiles, errors, units = (result[name].values for name in ("profile", "error", "unit"))
    sizes = (abs(result["profile"]) + result["error"].fillna(0)).fillna(0).values
    for n, name in enumerate(result["estimator"].values):
        # Columns of one unit share a power of ten, so that they can be compared by eye.
        size = sizes[units == units[n]].max()
        power = math.floor(math.log10(size)) if 0 < size < 0.1 else 0
        unit = " ".join(filter(None, [f"1e{power}" if power else "", units[n]]))
        label = name if _held(result) == "T" else f"{name}: {measured_by(name, result.attrs)}"
        header.append(f"{label} [{unit}]" if unit else label)
        pairs = zip(profiles[n] / 10**power, errors[n] / 10**power, strict=True)
        columns.append([f" {value:z.3f} ± {error:.3f}" for value, error in pairs])
    title = _titled(result.attrs.get("title", "Stacked profile"), result)
    yield Table(title, header, [*zip(*columns, strict=True)])


def _of_band_powers(result: Any) -> Iterator[Block]:
    if "band_power" not in result:
        return
    names = "band_power", "band_power_error", "band_low", "band_high"
    values, errors, *ends = (result[name].values.ravel() for name in names)
    power, edges = _power_of_ten(abs(values) + errors), zip(*ends, strict=True)
    pairs = zip(values / 10**power, errors / 10**power, strict=True)
    rows = [
        [f"{low} to {high}", f"{value:z.3f} ± {error:.3f}"]
        for (low, high), (value, error) in zip(edges, pairs, strict=True)
    ]
    yield Table("Band powers", ["L", f"τ_L [1e{power} arcmin²]".replace("1e0 ", "")], rows)


def _of_agreement(result: Any) -> Iterator[Block]:
    """Whether the bins agree with each other, and each compared map with the first."""
    names = result["estimator"].values
    if "split_consistency_pte" in result:
        chances = zip(names, map(_chance, result["split_consistency_pte"].values), strict=True)
        listed = ", ".join(f"{chance} for {name}" for name, chance in chances)
        yield Note(f"The PTE of one profile in all the bins is {listed}.")
    if "compare_pte" in result and "compare" not in result.dims:
        chances = zip(names, map(_chance, result["compare_pte"].values), strict=True)
        listed = ", ".join(f"{chance} for {name}" for name, chance in chances)
        yield Note(f"The PTE of its difference from the first map is {listed}.")
    rows = []
    for number in range(result.sizes.get("compare", 0) * ("compare_pte" in result)):
        rows.append([result["compare_name"].values[number].rstrip("/").rpartition("/")[2]])
        for name in names:
            own = result.isel(compare=number).sel(estimator=name)
            first = [own[key].values[0] for key in ("compare_profile", "compare_error")]
            power = _power_of_ten([size]) if (size := abs(first[0]) + first[1]) < 0.1 else 0
            value = with_error(first[0] / 10**power, first[1] / 10**power)
            value = f"({value})e{power}" if power else value
            value = f"{value} {own['unit'].item()}".strip()
            rows.append([f"  {name}", value, _chance(own["compare_pte"].item())])
    if rows:
        header = ["", "its own first aperture", "PTE of the difference, at a common beam"]
        yield Table("Compared maps", header, rows)


def _chance(probability: float) -> str:
    return "none" if math.isnan(probability) else f"{probability:.2g}"


def _power_of_ten(sizes: Iterable[float]) -> int:
    """That of the largest finite size."""
    return math.floor(math.log10(max((size for size in sizes if 0 < size < math.inf), default=1)))


def _of_significance(result: Any) -> Iterator[Block]:
    rows, withheld = [], []
    tests = result["null"].values if "null" in result.dims else ()
    for name in result["estimator"].values:
        own = result.sel(estimator=name)
        parts = [(name, own, "")]
        for number in range(result.sizes.get("bin", 0)):
            part = own.isel(bin=number)
            parts.append((f"  {_edges(part)}", part, "split_"))
        # Only ksz uses the velocities, so shuffling them tests nothing else.
        nulls = [null for null in tests if null != "shuffled" or name == "ksz"]
        parts += [(f"  null: {null}", own.sel(null=null), "null_") for null in nulls]
        rows += [[label, *_significance(part, prefix)] for label, part, prefix in parts]
        withheld += [part[prefix + "withheld"].item() for _, part, prefix in parts]
    if not all(withheld):
        fit = ["amplitude", "fit PTE"] if "amplitude" in result else []
        header = ["", "objects", "χ²/modes", "PTE", "in σ", "SNR", *fit]
        yield Table(f"Significance against zero{', and the fit' if fit else ''}", header, rows)
        yield Note(
            "Quote the PTE, or its equivalent in σ. SNR is √(χ² − modes), for use in forecasts."
        )
    for reason in filter(None, dict.fromkeys(withheld)):
        yield Note(f"No χ² or SNR: {reason}")


def _significance(own: Any, prefix: str) -> list[str]:
    def value(name: str) -> Any:
        return own[prefix + name].item()

    cells = [f"{value('n_used'):,}"]
    if value("withheld"):
        return [*cells, "none"]
    cells += [f"{value('chi2'):.1f}/{value('n_modes'):.0f}", f"{value('pte'):.2g}"]
    # A result of the first release has no significance of its own.
    cells.append(f"{value('significance'):.1f}" if "significance" in own else "")
    if prefix == "null_":
        return cells
    cells.append(f"{value('snr'):.1f}")
    if "amplitude" in own:
        amplitude = with_error(value("amplitude"), value("amplitude_error"))
        cells += [amplitude, f"{value('fit_pte'):.2g}"]
    return cells
