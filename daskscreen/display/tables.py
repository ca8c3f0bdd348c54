"""Results as tables and notes."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from daskscreen.display.blocks import Block, Note, Table
from daskscreen.display.parts import along, label, parts
from daskscreen.errors import counted
from daskscreen.options import each
from daskscreen.options.measurement import FitOptions

BIASES = {"lensing": "lensing", "tsz_low": "tSZ, low model", "tsz_high": "tSZ, high model"}
FITTED = {
    "amplitude": "amplitude",
    "width": "width [′]",
    "slope": "slope β",
    "two_halo_amplitude": "two-halo amplitude",
    "kappa_amplitude": "κ amplitude",
}
# Under this PTE, a model is said not to fit.
POOR_FIT = 0.001


def with_error(value: float, error: float) -> str:
    """A value ± its error, both to the error's second significant digit."""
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
    if "chi2" in result and result["radius"].size != (rings := len(result.attrs["radii"])):
        yield Note(f"The χ² and any fit are those of all {rings} apertures.", "yellow")
    yield from _of_agreement(result)
    if "n_dropped" in result:
        counts = zip(result["reason"].values.flat, result["n_dropped"].values.flat, strict=True)
        dropped = ", ".join(f"{count:,} {reason}" for reason, count in counts if count) or "none"
        used, rows = result["n_used"].item(), result["n_input"].item()
        yield Note(f"Used {used:,} of {rows:,} rows; dropped {dropped}.")
    elif "n_used" in result:  # A published profile has no objects.
        yield Note(f"Used {counted(result['n_used'].item(), 'object')}.")
    yield from _of_beams(result.attrs)
    yield from of_checks(result, in_full=stored)
    yield from of_caution(result)


def _of_beams(attrs: Mapping[str, Any]) -> Iterator[Block]:
    if "beam_fwhm" not in attrs:
        return
    others = {"large_from": "T_L's map", "compare": "a compared map"}
    widths = [f"{attrs['beam_fwhm']:.3g}′"] + [
        f"{f'{width:.3g}′' if width else 'none'} in {where}"
        for name, where in others.items()
        for width in each(attrs.get(f"{name}_beam_fwhm"))
    ]
    yield Note(f"The beam's FWHM is {', '.join(widths)}.")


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
    """Which checks failed. A run has warned of them; a stored result explains them `in_full`."""
    if "source" in result.dims:
        yield Note(f"Masked {counted(result.sizes['source'], 'source')}.")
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
    names, is_joint = list(dict.fromkeys(fit["estimator"].values.flat)), "part_pte" in fit
    samples = [("joint", _numbers(fit))] if is_joint else _samples(fit)
    if "bin_low" in fit.coords and "bin" not in fit.dims:
        samples = [(f"{name}, {label(fit, 'bin')}", own) for name, own in samples]
    free = [name for name in FITTED if name in fit]
    cells = [(name, _fitted(own, free)) for name, own in samples]
    parameters, limits = [FITTED[name] for name in free], ["amplitude in σ", "amplitude 95% limit"]
    tables = {_titled("Fit", fit): [*parameters, "fit χ²/dof", "fit PTE"], "Detection": limits}
    for title, header in tables.items():
        rows = [[name, *(own.get(column, "none") for column in header)] for name, own in cells]
        yield Table(title, ["", *header], rows)
    if is_joint:
        yield from _of_parts(fit)

    header, columns = [""], [[name for name, _ in samples]]
    symbol = _held(fit) if names == ["mean"] else "τ"
    area = "uK arcmin²" if symbol == "T" else "arcmin²"
    integrals = {"tau_integral": (f"∫{symbol}", area), "gas_mass": ("gas", "M☉")}
    integrals["y_integral"] = "Y", "arcmin²"
    if symbol == "y":
        del integrals["tau_integral" if fit.attrs["model"] == "gnfw" else "y_integral"]
    is_mixed = "mean" in names and len(names) > 1 and not is_joint
    if is_mixed and "y_integral" in fit:  # Y speaks for mean, whose ∫T would swamp the others' ∫τ.
        blank = dict.fromkeys(("tau_integral", "tau_integral_upper_limit_95"), math.nan)
        samples = [
            (n, {**own, **blank} if math.isfinite(own["y_integral"]) else own) for n, own in samples
        ]
    for name in filter(fit.__contains__, integrals):
        if name == "gas_mass" and names == ["mean"]:
            continue
        power = _power_of_ten(abs(own[name]) for _, own in samples)
        title, unit = integrals[name]
        header += [_heading(title, power, unit), f"{title} 95% limit"]
        columns.append([_estimate(own, name, 10**power) for _, own in samples])
        columns.append([_digits(own[f"{name}_upper_limit_95"] / 10**power) for _, own in samples])
    rows = [[cell.replace("nan", "none") for cell in row] for row in zip(*columns, strict=True)]
    yield Table(f"Within {fit.attrs['within']:g}′", header, rows)

    is_lensed = fit.attrs["filters"] not in ("hardened", "")
    yield Note(_model_in_words(fit.attrs, symbol) + _lensing_in_words(fit.attrs) * is_lensed)
    if is_mixed and "y_integral" not in fit:
        yield Note(f"For mean, τ stands for the halo's {_held(fit)}, in the map's unit.")
    yield from _of_velocities(fit)
    yield from _of_velocity_bias(fit)
    yield from _of_poor_fits(
        [("the parts together", samples[0][1])] if is_joint else samples, "pte"
    )
    if bounds := fit.attrs["bounds"]:
        yield Note(
            f"The {fit.attrs['free'][1]} was free within --bounds {bounds[0]:.3g},{bounds[1]:.3g}. "
            "If the detection is weak, the limits depend on that range, and the search over it "
            "raises the amplitude in σ."
        )
    for reason in filter(None, dict.fromkeys(own["withheld"] for _, own in samples)):
        yield Note(f"No fit: {reason}")
    yield from of_caution(fit)


def _of_parts(fit: Any) -> Iterator[Block]:
    """The profiles that went into a joint fit."""
    parts = [
        (f"{own['estimator'].item()}, {own['sample'].item()}".rstrip(", "), _numbers(own))
        for own in along(fit, "part")
    ]
    rows = [
        [
            name,
            with_error(own["part_amplitude"], own["part_amplitude_error"]),
            f"{own['part_chi2']:.1f}/{own['part_modes']}",
            f"{own['part_pte']:.2g}",
        ]
        for name, own in parts
    ]
    yield Table("Its parts", ["", "own amplitude", "joint χ²/modes", "joint PTE"], rows)
    if fit["pte"] >= POOR_FIT:
        yield from _of_poor_fits(parts, "part_pte")


def _of_velocity_bias(fit: Any) -> Iterator[Block]:
    if "velocity_bias" in fit:
        words = _estimate(own := _numbers(fit), "velocity_bias")
        yield Note(f"The velocities' bias, kSZ's amplitude over screening's, is {words}.")
        if own["velocity_bias_pte"] < POOR_FIT:
            yield Note(
                "That is not 1, as the joint amplitude takes it to be. Check --velocity-rms and "
                f"--velocity-correlation. Screening alone gives {own['screening_amplitude']:.3g}.",
                "yellow",
            )


def _of_velocities(result: Any) -> Iterator[Block]:
    """The rms velocity that turns the model's τ into kSZ."""
    found = [result[name] for name in ("velocity_rms", "split_velocity_rms") if name in result]
    if not (known := [rms for some in found for rms in some.values.flat if math.isfinite(rms)]):
        return
    span = " to ".join(dict.fromkeys(_digits(end(known)) for end in (min, max)))
    words = f"The model of ksz takes the true velocities' rms to be {span} km/s"
    if not result.attrs.get("velocity_rms"):
        words += (
            ", the catalog's own. For reconstructed ones, which are smaller, give --velocity-rms"
        )
    yield Note(f"{words}.")


def _of_poor_fits(samples: Iterable[tuple[str, Mapping[str, Any]]], pte: str) -> Iterator[Block]:
    if poor := [name.strip() for name, own in samples if own.get(pte, 1) < POOR_FIT]:
        yield Note(
            f"The model does not fit {', '.join(dict.fromkeys(poor))} (PTE < {POOR_FIT}), so the "
            "errors understate the doubt. Check the beam, or fit another shape, with --free or "
            "--tau-profile.",
            "yellow",
        )


def _samples(result: Any) -> list[tuple[str, dict[str, Any]]]:
    """A row's name and numbers: for each estimator, and below it for its bins and null tests."""
    found = []
    for own in along(result, "estimator"):
        found.append((name := own["estimator"].item(), own))
        found += [(f"  {label(part, 'bin')}", part) for part in parts(own, "bin")]
        for part in parts(own, "null"):
            # Only ksz uses the velocities, so shuffling them tests nothing else.
            if (null := part["null"].item()) != "shuffled" or name == "ksz":
                found.append((f"  null: {null}", part.drop_vars("snr", errors="ignore")))
    return [(name, _numbers(own)) for name, own in found]


def _numbers(result: Any) -> dict[str, Any]:
    return {name: own.item() for name, own in result.items() if not own.dims}


def _fitted(own: Mapping[str, Any], free: Iterable[str]) -> dict[str, str]:
    """A fit's cells, by their columns' headings."""
    if own["withheld"]:
        return {}
    return {FITTED[name]: _estimate(own, name) for name in free} | {
        "fit χ²/dof": f"{own['chi2']:.1f}/{own['dof']:.3g}",
        "fit PTE": f"{own['pte']:.2g}",
        "amplitude in σ": _sigmas(own),
        "amplitude 95% limit": _digits(own["upper_limit_95"]),
    }


def _sigmas(own: Mapping[str, Any]) -> str:
    """The amplitude against zero. An earlier release's fit has no such number."""
    return f"{own['fit_significance']:z.1f}" if "fit_significance" in own else "none"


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
    tau = f"the {'gas' if symbol == 'τ' else 'pressure'} of {_halo(attrs)}"
    if attrs["model"] == "gaussian":
        fwhm = "" if "width" in attrs["free"] else f" and FWHM {attrs['tau_fwhm']:g}′"
        tau = f"a Gaussian {symbol} of peak {attrs['tau_peak']:g}{fwhm}"
    elif attrs["model"] != "gnfw":
        tau = f"the {symbol} of {attrs['tau_profile']}"
    if attrs.get("two_halo"):
        return f"Amplitude 1 is {tau}, with the two-halo term."
    return f"Amplitude 1 is {tau}, {'with' if attrs['neighbours'] else 'without'} its neighbours."


def _lensing_in_words(attrs: Mapping[str, Any]) -> str:
    lens = "the same halo" if attrs["model"] == "gnfw" else _halo(attrs)
    kappa = f"that of {attrs['kappa_profile'] or lens}"
    kappa = kappa if attrs["kappa"] == "" else f"∫κ = {attrs['kappa']:g} arcmin²"
    if attrs["marginalise_kappa"] or attrs["kappa_error"]:
        kappa += ", times the κ amplitude"
    return f" The lensing is {kappa}."


def _halo(attrs: Mapping[str, Any]) -> str:
    if attrs["halo"]:
        return "a halo of {:g} M☉ at z = {:g}".format(*attrs["halo"])
    if not attrs.get("hod"):
        return "the catalog's halos"
    z = attrs["redshift"]
    where = f"at z = {z:g}" if isinstance(z, float) else "over its dN/dz"
    shares = f"bias {attrs['galaxy_bias']:.2f}, {attrs['satellite_share']:.1%} satellites"
    return f"the occupation {','.join(f'{n:g}' for n in attrs['hod'])} {where} ({shares})"


def of_forecast(table: Any) -> Iterator[Block]:
    """SNRs with and without clustering, then the biases."""
    experiments, samples = list(table["experiment"].unique()), list(table["sample"].unique())
    cells: dict[str, dict[str, dict[tuple[str, bool], Any]]] = {name: {} for name in samples}
    for row in table.itertuples():
        method = f"  {row.estimator:<6} ℓ < {row.lmax}"
        cells[row.sample].setdefault(method, {})[row.experiment, row.clustering] = row

    snrs = []
    for sample in samples:
        snrs.append([sample])
        for method, own in cells[sample].items():
            pairs = [
                [_digits(own[name, on].snr) if (name, on) in own else "–" for on in (True, False)]
                for name in experiments
            ]
            snrs.append([method, *(f"{a} ({b})" for a, b in pairs)])
    yield Table("SNR with galaxy clustering (and without)", ["", *experiments], snrs)

    biases = []
    for bias, title in BIASES.items():
        biases.append([title])
        for method, own in cells[samples[0]].items():
            rows = (own.get((name, True)) or own.get((name, False)) for name in experiments)
            biases.append([method, *(f"{getattr(r, bias):z.1%}" if r else "–" for r in rows)])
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

    header, columns = ["outer radius"], [[f"{r:11.3f}′" for r in result["radius"].values.flat]]
    sizes = (abs(result["profile"]) + result["error"].fillna(0)).fillna(0)
    for own in along(result, "estimator"):
        # Columns of one unit share a power of ten, so that they can be compared by eye.
        name, unit = own["estimator"].item(), own["unit"].item()
        size = sizes.where(result["unit"] == unit, 0).max().item()
        power = _power_of_ten([size]) if size < 0.1 else 0
        title = name if _held(result) == "T" else f"{name}: {measured_by(name, result.attrs)}"
        header.append(_heading(title, power, unit))
        columns.append([f" {cell}" for cell in _cells(own["profile"], own["error"], power)])
    title = _titled(result.attrs.get("title", "Stacked profile"), result)
    yield Table(title, header, [*zip(*columns, strict=True)])


def _of_band_powers(result: Any) -> Iterator[Block]:
    if "band_power" in result:
        values, errors = result["band_power"], result["band_power_error"]
        power = _power_of_ten((abs(values) + errors).values.flat)
        edges = result["band_low"].values.flat, result["band_high"].values.flat
        bands = zip(*edges, _cells(values, errors, power), strict=True)
        rows = [[f"{low} to {high}", cell] for low, high, cell in bands]
        title = "τ_L" if _held(result) == "T" else f"modulation of {_held(result)}"
        yield Table("Band powers", ["L", _heading(title, power, "arcmin²")], rows)


def _heading(title: str, power: int, unit: str) -> str:
    unit = f"1e{power} {unit}".strip() if power else unit
    return f"{title} [{unit}]" if unit else title


def _cells(values: Any, errors: Any, power: int) -> list[str]:
    pairs = zip(values.values.flat, errors.values.flat, strict=True)
    return [f"{value / 10**power:z.3f} ± {error / 10**power:.3f}" for value, error in pairs]


def _of_agreement(result: Any) -> Iterator[Block]:
    """Whether the bins agree with each other, and each compared map with the first."""

    def chances(name: str) -> str:
        rows = along(result, "estimator")
        return ", ".join(f"{_chance(own[name])} for {own['estimator'].item()}" for own in rows)

    if "split_consistency_pte" in result:
        yield Note(f"The PTE of one profile in all the bins is {chances('split_consistency_pte')}.")
    if "compare_pte" not in result:
        return
    if "compare" not in result.dims:
        yield Note(f"The PTE of its difference from the first map is {chances('compare_pte')}.")
        return
    rows = []
    for other in parts(result, "compare"):
        rows.append([label(other, "compare")])
        for own in along(other, "estimator"):
            value, error = own["profile"].values.flat[0], own["error"].values.flat[0]
            power = _power_of_ten([size]) if (size := abs(value) + error) < 0.1 else 0
            cell = with_error(value / 10**power, error / 10**power)
            cell = f"({cell})e{power}" if power else cell
            cell = f"{cell} {own['unit'].item()}".strip()
            rows.append([f"  {own['estimator'].item()}", cell, _chance(own["compare_pte"])])
    first = f"its own profile at {result['radius'].values.flat[0]:g}′"
    yield Table("Compared maps", ["", first, "PTE of the difference, at a common beam"], rows)


def _chance(probability: Any) -> str:
    return f"{probability.item():.2g}".replace("nan", "none")


def _power_of_ten(sizes: Iterable[float]) -> int:
    """The power of ten of the largest finite size."""
    return math.floor(math.log10(max((size for size in sizes if 0 < size < math.inf), default=1)))


def _of_significance(result: Any) -> Iterator[Block]:
    samples = _samples(result)
    withheld = [own["withheld"] for _, own in samples]
    if not all(withheld):
        header = ["", "objects", "χ²/modes", "PTE", "PTE in σ", "SNR"]
        rows = [[name, _objects(own), *_significance(own)] for name, own in samples]
        yield Table("Significance against zero", header, rows)
        yield Note(
            "Quote the PTE, or its equivalent in σ. SNR is √(χ² − modes), for use in forecasts."
        )
    # A null test, which has no SNR, has no halo to fit.
    fitted = [(name, own) for name, own in samples if {"amplitude", "snr"} <= own.keys()]
    if fitted and not all(withheld):
        header = ["", "amplitude", "amplitude in σ", "fit PTE"]
        yield Table("Fit", header, [[name, *_amplitude(own)] for name, own in fitted])
        yield from _of_velocities(result)
        yield from _of_poor_fits(fitted, "fit_pte")
    for reason in filter(None, dict.fromkeys(withheld)):
        yield Note(f"No χ² or SNR: {reason}")


def _objects(own: Mapping[str, Any]) -> str:
    return f"{own['n_used']:,}" if "n_used" in own else "unknown"


def _significance(own: Mapping[str, Any]) -> list[str]:
    if own["withheld"]:
        return ["none"]
    cells = [f"{own['chi2']:.1f}/{own['n_modes']:.0f}", f"{own['pte']:.2g}"]
    # A result of the first release has no significance, and a null test needs no SNR.
    return cells + [f"{own[name]:.1f}" if name in own else "" for name in ("significance", "snr")]


def _amplitude(own: Mapping[str, Any]) -> list[str]:
    if own["withheld"]:
        return ["none"]
    amplitude = with_error(own["amplitude"], own["amplitude_error"])
    return [amplitude, _sigmas(own), f"{own['fit_pte']:.2g}"]
