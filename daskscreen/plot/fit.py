"""The figure of a fit: the profiles with their models and residuals, and the contours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daskscreen.display.parts import along, label, parts
from daskscreen.errors import refuse_if
from daskscreen.physics.estimators import is_filtered
from daskscreen.plot import layout
from daskscreen.plot.layout import COLOURS, joined, literal
from daskscreen.plot.points import Curve, Panel, Series, draw_points, overlaid, points_axes
from daskscreen.plot.stack import LABELS, MOST_PANELS, RADIUS, quantity

# Δχ² that holds 95% and 68% for two parameters.
CONTOURS = (5.99, 2.30)
# A lensing bias under this share of the errors is not drawn.
VISIBLE = 0.01
SHAPES = {"width": "width [arcmin]", "slope": "slope β"}
PROBES = {"screening": "screening", "ksz": "kSZ", "mean": "mean"}
TERMS = {"one_halo_term": ("one halo", "--"), "two_halo_term": ("two halos", "-.")}
TERMS |= {"lensing_bias": ("lensing bias", ":")}

Named = Sequence[tuple[str, xr.Dataset]]


def draw_fit(named: Named, given: Sequence[Axes] = ()) -> Figure:
    """A panel for each estimator or probe, then any contours, then a panel for each bin.

    On a user's axes there are no residuals, and bins share their estimator's panel.
    """
    shapes = {shape for _, fit in named for shape in SHAPES if shape in fit}
    refuse_if(len(shapes) > 1, "One fit has a free width, and another a slope. Plot them apart.")
    is_joint = ["part_pte" in fit for _, fit in named]
    refuse_if(any(is_joint) != all(is_joint), "One fit is joint, and another not. Plot them apart.")
    bins: list[Panel]
    if all(is_joint):
        panels, bins, regions = overlaid([(n, _probes(fit)) for n, fit in named]), [], [named]
    else:
        apart = not given and all(fit.sizes.get("bin", 0) <= MOST_PANELS for _, fit in named)
        panels, bins, regions = _estimators(named, apart)
    count, regions = len(panels), regions if shapes else []
    layout.check_panels(given, count, count + len(regions))
    axes = list(given) or points_axes([*panels, *bins], len(regions), layout.STRIP)
    beside, drawn = axes[count : count + len(regions)], axes[:count] + axes[count + len(regions) :]
    strips = [] if given else [layout.strip_below(ax) for ax in drawn]
    figure = draw_points([*panels, *bins], drawn, scaled=not given, strips=strips)
    for ax, samples in zip(beside, regions, strict=False):
        _regions(ax, samples, min(shapes))
    return figure


def _estimators(named: Named, apart: bool) -> tuple[list[Panel], list[Panel], list[Named]]:
    """Each estimator's panel, those of its bins if they stand `apart`, and all its samples."""
    wholes, bins, samples = [], [], dict[tuple[str, ...], list]()
    for name, fit in named:
        for own in along(fit, "estimator"):
            binned = parts(own, "bin")
            wholes.append((name, [panel := _panel(own, [own] if apart else [own, *binned])]))
            kind, every = (panel.title, panel.quantity, panel.unit), (own, *binned)
            samples.setdefault(kind, []).extend((joined(name, _sample(s)), s) for s in every)
            for number, part in enumerate(binned if apart else (), 1):
                title = joined(panel.title, _sample(part))
                some = _panel(part, [part])._replace(title=title, first=number * (len(named) == 1))
                bins += [(name, [some])] if not part["withheld"].item() else []
    bins.sort(key=lambda pair: pair[1][0].first)
    return overlaid(wholes), overlaid(bins), list(samples.values())


def _panel(fit: xr.Dataset, samples: list[xr.Dataset]) -> Panel:
    series = []
    for own in samples:
        fitted = f"χ²/dof = {own['chi2']:.1f}/{own['dof']:.0f}" * (not own["withheld"].item())
        series.append(_series(joined(_sample(own), fitted), own, own is samples[0]))
    name, unit = fit["estimator"].item(), fit["unit"].item()
    caption, redshift = _caption(fit, is_filtered(name)), _redshift(samples)
    return Panel(LABELS.get(name, name), caption, RADIUS, quantity(fit), unit, series, redshift)


def _probes(fit: xr.Dataset) -> list[Panel]:
    """A joint fit's panels: one for each probe, or more if its parts differ in their units."""
    groups: dict[tuple[str, ...], list[xr.Dataset]] = {}
    for own in along(fit, "part"):
        kind = tuple(own[name].item() for name in ("probe", "quantity", "unit"))
        groups.setdefault(kind, []).append(own.isel(aperture=own["radius"].notnull().values))
    panels = []
    for (probe, held, unit), owns in groups.items():
        series = []
        for own in owns:
            name = joined(LABELS.get(name := own["estimator"].item(), name), own["sample"].item())
            series.append(_series(literal(name, 60), own, own is owns[0]))
        title = f"{PROBES[probe]}, joint χ²/dof = {fit['chi2']:.1f}/{fit['dof']:.3g}"
        caption = _caption(fit, probe == "screening")
        panels.append(Panel(title, caption, RADIUS, held, unit, series, _redshift(owns)))
    return panels


def _series(name: str, own: xr.Dataset, with_terms: bool) -> Series:
    keys = "radius", "profile", "error", "best_fit"
    x, values, errors, best = (own[key].values.ravel() for key in keys)
    curves = [Curve("best fit" * with_terms, best)]
    for key, (words, style) in TERMS.items():
        least = VISIBLE * own["error"] if key == "lensing_bias" else 0
        if with_terms and key in own and (abs(own[key]) > least).any():
            curves.append(Curve(words, own[key].values.ravel(), style))
    return Series(name, x, values, errors, curves)


def _sample(own: xr.Dataset) -> str:
    is_bin = "bin_low" in own.coords and "bin" not in own.dims
    return literal(label(own, "bin"), 60) if is_bin else "all"


def _caption(fit: xr.Dataset, filtered: bool) -> str:
    model = {"gaussian": "Gaussian", "gnfw": "GNFW"}.get(fit.attrs["model"], "tabulated")
    filters = f"{fit.attrs['filters']} filters" * filtered
    return joined(filters, f"{fit.attrs['covariance']} errors", f"{model} model")


def _redshift(samples: list[xr.Dataset]) -> float:
    """The samples' redshift if they share one, or else 0."""
    found = {float(f"{own.get('mean_redshift', 0):.3g}") for own in samples}
    return float(np.nan_to_num(found.pop())) if len(found) == 1 else 0


def _regions(ax: Axes, samples: Named, shape: str) -> None:
    for number, (name, sample) in enumerate(samples):
        if shape in sample:
            _contours(ax, sample, shape, COLOURS[number % len(COLOURS)], name)
    # Where the filters pass little of a halo, its amplitude runs up steeply.
    low, high = ax.dataLim.intervaly
    sizes = [abs(own["scan_error"]).min().item() for _, own in samples if shape in own]
    least = min((size for size in sizes if size > 0), default=np.inf)
    if 0 < 10 * low < high:
        layout.log_scale(ax, (1, 2, 5) if high < 1000 * low else (1,))
    elif low <= 0 and high - low > 100 * least:
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(least)))
        ax.yaxis.set_major_formatter(lambda value, _: f"{value:g}".replace("-", "−"))
    ax.set(xlabel=SHAPES[shape], ylabel="amplitude")
    estimator = "joint fit" if "part_pte" in sample else sample["estimator"].item()
    layout.set_title(
        ax, f"{LABELS.get(estimator, estimator)}\nbest fit (+), and 68% and 95% regions"
    )
    ax.tick_params(which="both", direction="in", top=True, right=True)
    if 1 < len(samples) <= len(COLOURS):
        handles, _ = ax.get_legend_handles_labels()
        ax.set_ylim(top=layout.legend_above(ax, handles, ax.get_ylim()))


def _contours(ax: Axes, fit: xr.Dataset, shape: str, colour: Any, name: str) -> None:
    for level in CONTOURS:
        room = level - fit["scan_delta_chi2"].values
        reach = fit["scan_error"].values * np.sqrt(np.maximum(room, 0))
        ends = fit["scan_amplitude"].values - reach, fit["scan_amplitude"].values + reach
        area = ax.fill_between(fit["scan_shape"], *ends, room >= 0, color=colour, alpha=0.25, lw=0)
    area.set_label(name)
    ax.plot(fit[shape], fit["amplitude"], "+", color=colour)
