"""What each figure of a stack or of a τ map shows. A result may be whole, or a selection."""

from collections.abc import Callable, Sequence
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from daskscreen.display.parts import along, label, parts
from daskscreen.display.tables import with_error
from daskscreen.errors import counted
from daskscreen.physics.estimators import is_filtered, measured_by
from daskscreen.physics.statistics import correlation
from daskscreen.physics.units import Array, quantity_of
from daskscreen.plot.layout import joined, literal
from daskscreen.plot.pictures import Picture, draw_pictures
from daskscreen.plot.points import Curve, Panel, Series, draw_points

LABELS = {"ti": "TI", "qe": "QE", "qe-local": "local QE", "ksz": "kSZ"}
QUADRATICS = {"qe": "QE", "lhqe": "lens-hardened QE", "hardened": "hardened QE"}
RADIUS = "outer radius [arcmin]"
# More bins than this share a panel.
MOST_PANELS = 12


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Every figure that a result has something to show in, by name."""
    kinds: dict[str, tuple[Callable, Callable]] = {
        "profile": (profile_panels, draw_points),
        "correlation": (correlation_pictures, draw_pictures),
        "split": (bin_panels, draw_points),
        "null": (null_panels, draw_points),
        "image": (image_pictures, draw_pictures),
        "bands": (band_panels, draw_points),
        "compare": (comparison_panels, draw_points),
    }
    return {name: draw(found) for name, (find, draw) in kinds.items() if (found := find(result))}


def profile_panels(result: xr.Dataset) -> list[Panel]:
    """One panel for each quantity and unit, with the fits and the models."""
    panels, rows = [], [own for own in along(result, "estimator") if _has(own, "profile")]
    for kind in dict.fromkeys((quantity(own), own["unit"].item()) for own in rows):
        alike = [own for own in rows if (quantity(own), own["unit"].item()) == kind]
        models = [_values(own["model"]) for own in alike if _has(own, "model")]
        # Models that the eye could not tell apart are drawn as one.
        same = len(models) == len(alike)
        same = same and np.ptp(models, axis=0).max() < 0.02 * np.abs(models).max()
        series = []
        for own in alike:
            bias = sum(own.get(f"lensing_bias_{leg}", 0) for leg in ("small", "large"))
            curves = _fitted(own, "model", bias)
            if _has(own, "model") and (not same or own is alike[-1]):
                name = "model, A = 1" if same else f"{_name(own)} model, A = 1"
                curves.append(Curve(name, _values(own["model"]), "--", same))
            series.append(_series(_name(own), own, curves))
        panels.append(_panel(result.attrs.get("title", ""), alike[0], series))
    return panels


def split_panels(result: xr.Dataset) -> list[Panel]:
    return _by_part(result, "bin", lambda part: literal(label(part, "bin"), 60))


def bin_panels(result: xr.Dataset) -> list[Panel]:
    """A panel for each bin, with its estimators and its own fits."""
    if result.sizes.get("bin", 0) > MOST_PANELS:
        return split_panels(result)
    return [
        panel._replace(title=literal(label(part, "bin"), 60))
        for part in parts(result, "bin")
        for panel in profile_panels(part)
    ]


def null_panels(result: xr.Dataset) -> list[Panel]:
    return _by_part(result, "null", lambda part: joined(label(part, "null"), _pte(part, "pte")))


def comparison_panels(result: xr.Dataset) -> list[Panel]:
    """A series for each map, through its own beam. Its PTE is of the difference at a common one."""
    if "compare_name" not in result.coords or "compare_profile" not in result:
        return []
    paths = [result.attrs["map"], *np.atleast_1d(result["compare_name"]).tolist()]
    steps = {path: PurePosixPath(path.strip("<>")).parts for path in paths}
    # Maps that have one name in several folders are told apart by those.
    depth = 1 if len({own[-1:] for own in steps.values()}) == len(steps) else 2
    names = {path: literal("/".join(own[-depth:]), 32) for path, own in steps.items()}

    def named(part: xr.Dataset) -> str:
        pte = _pte(part, "compare_pte")
        return joined(names[part["compare_name"].item()], pte and f"difference {pte}")

    return _by_part(result, "compare", named, first=names[paths[0]])


def band_panels(result: xr.Dataset) -> list[Panel]:
    if not _has(result, "band_power"):
        return []
    own = along(result, "estimator")[0]
    names = "band", "band_low", "band_high", "band_power", "band_power_error"
    ell, low, high, values, errors = (_values(own[name]) for name in names)
    curves = _fitted(own, "band_power_model")
    if _has(own, "band_power_model"):
        curves.append(Curve("model, A = 1", _values(own["band_power_model"]), "--", True))
    series = Series("band powers", ell, values, errors, curves, np.array([ell - low, high - ell]))
    caption = joined(_method(own), counted(own["n_used"].item(), "object"))
    held = r"mean $\tau_L$" if quantity_of(own.attrs) == "temperature" else quantity(own)
    return [Panel(result.attrs.get("title", ""), caption, "multipole L", held, "arcmin2", [series])]


def cross_spectrum_panels(tau: xr.Dataset) -> list[Panel]:
    """L·C_L of what `reconstruct` returns, with the model at A = 1 and at the fitted A."""
    if "cross" not in tau:
        return []
    ell, attrs = np.atleast_1d(tau["L"]), tau.attrs
    measured, error, model = (ell * tau[n].values for n in ("cross", "cross_error", "cross_model"))
    fitted = Curve(_fit_label(attrs), attrs["amplitude"] * model)
    curves = fitted, Curve("model, A = 1", model, "--", True)
    series = Series(QUADRATICS[attrs["estimator"]], ell, measured, error, curves)
    caption = f"from the map's {attrs['lmin']} < ℓ < {attrs['lmax']}"
    return [Panel("", caption, "multipole L", r"$L\,C_L^{\tau g}$", "sr", [series])]


def correlation_pictures(result: xr.Dataset) -> list[Picture]:
    pictures = []
    for own in along(result, "estimator"):
        if "covariance" in own and "radius" in own.dims:
            covariance = own["covariance"].sel(radius_2=own["radius"].values).values
            if np.isfinite(values := correlation(covariance)).any():
                # A selection of rings may not start at 0, but the other axis has them all.
                every = np.r_[0, own["radius_2"].values]
                edges = np.r_[every[every < own["radius"].values[0]][-1], own["radius"].values]
                title = f"{_name(own)}\n{_caption(own, objects=False)}"
                pictures.append(Picture(title, values, edges))
    return pictures


def image_pictures(result: xr.Dataset) -> list[Picture]:
    pictures = []
    for own in (own for own in along(result, "estimator") if _has(own, "image")):
        image, unit = own["image"].values, own["unit"].item().replace("arcmin2", "").strip()
        method = _method(own)
        if not is_filtered(own["estimator"].item()):
            image, method = _levelled(image), "less its offset and slope"
        noise = own["image_noise"].item() if "image_noise" in own else np.nan
        axes = own["east"].values, own["north"].values, quantity(own), unit, noise
        pictures.append(Picture(joined(_name(own), method), image, *axes))
    return pictures


def _levelled(image: Array) -> Array:
    """An image less its border's plane: the CMB's large scales, which no aperture feels."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, length) for length in image.shape), indexing="ij")
    # The image of an early result is a disc.
    whole = np.isfinite(image).all()
    rim = np.maximum(abs(x), abs(y)) == 1 if whole else np.isfinite(image) & (np.hypot(x, y) > 0.9)
    terms = np.stack([np.ones_like(x), x, y], axis=-1)
    return image - terms @ np.linalg.lstsq(terms[rim], image[rim])[0]


def _by_part(
    result: xr.Dataset, dim: str, named: Callable[[xr.Dataset], str], first: str = ""
) -> list[Panel]:
    """One panel for each estimator, with a series for each bin, null test or compared map.

    `first` names the result's own profile, if that is shown too.
    """
    panels = []
    for own in along(result, "estimator"):
        if series := [_series(named(p), p) for p in parts(own, dim) if _has(p, "profile")]:
            # The caption counts the objects of the bins that are shown.
            own = own.assign(n_used=own["split_n_used"].sum()) if dim == "bin" else own
            panels.append(_panel(_name(own), own, [_series(first, own)] * bool(first) + series))
    return panels


def _has(own: xr.Dataset, name: str) -> bool:
    return name in own and bool(np.isfinite(own[name].values).any())


def _values(array: xr.DataArray) -> Array:
    return np.atleast_1d(array.values).astype(float)


def _series(name: str, own: xr.Dataset, curves: Sequence[Curve] = ()) -> Series:
    radii, values, errors = (_values(own[key]) for key in ("radius", "profile", "error"))
    return Series(name, radii, values, errors, curves)


def _fitted(own: xr.Dataset, model: str, bias: Any = 0) -> list[Curve]:
    if not (_has(own, "amplitude") and _has(own, model)):
        return []
    return [Curve(f"{_name(own)} {_fit_label(own)}", _values(own["amplitude"] * own[model] + bias))]


def _fit_label(fit: Any) -> str:
    amplitude = with_error(float(fit["amplitude"]), float(fit["amplitude_error"]))
    return f"fit, A = {amplitude.replace('-', '−')}"


def _panel(title: str, own: xr.Dataset, series: list[Series]) -> Panel:
    return Panel(
        title, _caption(own), RADIUS, quantity(own), own["unit"].item(), series, _redshift(own)
    )


def _redshift(own: xr.Dataset) -> float:
    """The objects' mean redshift, from their columns or from the model's halo; or else 0."""
    if "halo_weight" in own and own["halo_weight"].sum() > 0:
        return float(own["halo_redshift"].weighted(own["halo_weight"].fillna(0)).mean())
    return float(halo[1]) if len(halo := own.attrs.get("halo", "")) else 0


def _pte(part: xr.Dataset, name: str) -> str:
    return f"PTE = {part[name].item():.2g}" if _has(part, name) else ""


def _name(own: xr.Dataset) -> str:
    return LABELS.get(name := own["estimator"].item(), name)


def quantity(own: xr.Dataset) -> str:
    return measured_by(own["estimator"].item(), own.attrs)


def _method(own: xr.Dataset) -> str:
    if not is_filtered(own["estimator"].item()):
        return "disk minus ring" if own.attrs.get("aperture") == "cap" else "ring means"
    return "user's filters" if own.attrs.get("large") else f"{own.attrs['filters']} filters"


def _caption(own: xr.Dataset, objects: bool = True) -> str:
    errors = own.attrs["covariance"] if _has(own, "error") else "no"
    count = counted(own["n_used"].item(), "object") if objects and "n_used" in own else ""
    return joined(_method(own), count, f"{errors} errors")
