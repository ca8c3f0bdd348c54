"""What each figure of a stack shows. A result may be whole, or any selection from one."""

from collections.abc import Callable, Iterator
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from daskscreen.physics.estimators import is_filtered, measured_by
from daskscreen.physics.statistics import correlation
from daskscreen.physics.units import Array
from daskscreen.plot.layout import joined, literal, with_error
from daskscreen.plot.pictures import Picture, draw_pictures
from daskscreen.plot.points import Curve, Panel, Series, draw_points
from daskscreen.plot.sky import draw_sky

LABELS = {"ti": "TI", "qe": "QE", "qe-local": "local QE", "ksz": "kSZ"}
RADIUS = "outer radius [arcmin]"


def figures(result: xr.Dataset) -> dict[str, Figure]:
    """Every figure that a result has something to show in, by name."""
    kinds: dict[str, tuple[Callable, Callable]] = {
        "profile": (profile_panels, draw_points),
        "correlation": (correlation_pictures, draw_pictures),
        "split": (split_panels, draw_points),
        "null": (null_panels, draw_points),
        "image": (image_pictures, draw_pictures),
        "bands": (band_panels, draw_points),
        "compare": (comparison_panels, draw_points),
    }
    made = {name: draw(parts) for name, (find, draw) in kinds.items() if (parts := find(result))}
    # The view of the sky is no part of a result, and travels beside it only to be drawn.
    return made | ({"sky": draw_sky(result.encoding["sky"])} if "sky" in result.encoding else {})


def profile_panels(result: xr.Dataset) -> list[Panel]:
    """One panel for each quantity and unit, with the fits and the models."""
    panels, rows = [], [own for own in _each(result, "estimator") if _has(own, "profile")]
    for kind in dict.fromkeys((quantity(own), own["unit"].item()) for own in rows):
        alike = [own for own in rows if (quantity(own), own["unit"].item()) == kind]
        models = [_values(own["model"]) for own in alike if _has(own, "model")]
        # Models that the eye could not tell apart are drawn as one.
        same = (
            len(models) == len(alike) and np.ptp(models, axis=0).max() < 0.02 * np.abs(models).max()
        )
        series = []
        for own in alike:
            curves = _fitted(
                own, "model", sum(own.get(f"lensing_bias_{leg}", 0) for leg in ("small", "large"))
            )
            if _has(own, "model") and (not same or own is alike[-1]):
                label = "model, A = 1" if same else f"{_name(own)} model, A = 1"
                curves.append(Curve(label, _values(own["model"]), "--", same))
            series.append(_series(_name(own), own, "", *curves))
        panels.append(_panel(result.attrs.get("title", ""), alike[0], series))
    return panels


def split_panels(result: xr.Dataset) -> list[Panel]:
    def label(part: xr.Dataset) -> str:
        column = literal(part.attrs["split_by"], 24)
        return f"{part['bin_low'].item():g} ≤ {column} < {part['bin_high'].item():g}"

    return _parts(result, "split_", "bin", label)


def null_panels(result: xr.Dataset) -> list[Panel]:
    return _parts(
        result, "null_", "null", lambda n: joined(f"{n['null'].item()} null", _pte(n, "null_pte"))
    )


def comparison_panels(result: xr.Dataset) -> list[Panel]:
    """Each map through its own beam. The PTE is of its difference, at a common beam."""
    if "compare_name" not in result.coords or "compare_profile" not in result:
        return []
    paths = [result.attrs["map"], *np.atleast_1d(result["compare_name"]).tolist()]
    parts = {path: PurePosixPath(path.strip("<>")).parts for path in paths}
    # Maps that have one name in several folders are told apart by those.
    depth = 1 if len({own[-1:] for own in parts.values()}) == len(parts) else 2
    names = {path: literal("/".join(own[-depth:]), 32) for path, own in parts.items()}

    def label(part: xr.Dataset) -> str:
        pte = _pte(part, "compare_pte")
        return joined(names[part["compare_name"].item()], pte and f"difference {pte}")

    return _parts(result, "compare_", "compare", label, first=names[paths[0]])


def band_panels(result: xr.Dataset) -> list[Panel]:
    if not _has(result, "band_power"):
        return []
    own = next(_each(result, "estimator"))
    ell, low, high, *measured = (
        _values(own[name])
        for name in ("band", "band_low", "band_high", "band_power", "band_power_error")
    )
    curves = _fitted(own, "band_power_model")
    if _has(own, "band_power_model"):
        curves.append(Curve("model, A = 1", _values(own["band_power_model"]), "--", True))
    widths = np.array([ell - low, high - ell])
    series = Series("band powers", ell, measured[0], measured[1], tuple(curves), widths)
    caption = joined(_method(own), f"{own['n_used'].item():,} objects")
    axes = "multipole L", r"mean $\tau_L$", "arcmin2"
    return [Panel(result.attrs.get("title", ""), caption, *axes, (series,))]


def correlation_pictures(result: xr.Dataset) -> list[Picture]:
    pictures = []
    for own in _each(result, "estimator"):
        if "covariance" in own and "radius" in own.dims:
            covariance = own["covariance"].sel(radius_2=own["radius"].values).values
            if np.isfinite(values := correlation(covariance)).any():
                # A selection of rings may not start at 0, but the other axis has them all.
                every = np.r_[0, own["radius_2"].values]
                edges = np.r_[every[every < own["radius"].values[0]][-1], own["radius"].values]
                pictures.append(
                    Picture(f"{_name(own)}\n{_caption(own, objects=False)}", values, edges)
                )
    return pictures


def image_pictures(result: xr.Dataset) -> list[Picture]:
    pictures = []
    for own in (own for own in _each(result, "estimator") if _has(own, "image")):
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


def _parts(
    result: xr.Dataset, prefix: str, dim: str, label: Callable[[xr.Dataset], str], first: str = ""
) -> list[Panel]:
    """One panel for each estimator, with a series for each bin, null test or map."""
    panels = []
    for own in _each(result, "estimator"):
        parts = [part for part in _each(own, dim) if _has(part, f"{prefix}profile")]
        if series := [_series(label(part), part, prefix) for part in parts]:
            # The caption counts the objects of the bins that are shown.
            own = own.assign(n_used=own["split_n_used"].sum()) if dim == "bin" else own
            panels.append(_panel(_name(own), own, [_series(first, own, "")] * bool(first) + series))
    return panels


def _each(result: xr.Dataset, dim: str) -> Iterator[xr.Dataset]:
    if dim not in result.dims:
        return iter([result])
    return (result.isel({dim: number}) for number in range(result.sizes[dim]))


def _has(own: xr.Dataset, name: str) -> bool:
    return name in own and bool(np.isfinite(own[name].values).any())


def _values(array: xr.DataArray) -> Array:
    return np.atleast_1d(array.values).astype(float)


def _series(label: str, own: xr.Dataset, prefix: str, *curves: Curve) -> Series:
    measured = (_values(own[name]) for name in ("radius", f"{prefix}profile", f"{prefix}error"))
    return Series(label, *measured, curves=curves)  # type: ignore[misc, arg-type]


def _fitted(own: xr.Dataset, model: str, bias: Any = 0) -> list[Curve]:
    if not (_has(own, "amplitude") and _has(own, model)):
        return []
    amplitude = with_error(own["amplitude"].item(), own["amplitude_error"].item())
    return [
        Curve(f"{_name(own)} fit, A = {amplitude}", _values(own["amplitude"] * own[model] + bias))
    ]


def _panel(title: str, own: xr.Dataset, series: list[Series]) -> Panel:
    unit = own["unit"].item()
    return Panel(title, _caption(own), RADIUS, quantity(own), unit, tuple(series))


def _pte(part: xr.Dataset, name: str) -> str:
    return f"PTE = {part[name].item():.2g}" if _has(part, name) else ""


def _name(own: xr.Dataset) -> str:
    return LABELS.get(name := own["estimator"].item(), name)


def quantity(own: xr.Dataset) -> str:
    return measured_by(own["estimator"].item(), own.attrs)


def selection_of(result: xr.Dataset) -> str:
    return literal(result.attrs.get("selection", ""), 60)


def _method(own: xr.Dataset) -> str:
    if not is_filtered(own["estimator"].item()):
        return "disk minus ring" if own.attrs.get("aperture") == "cap" else "ring means"
    return "user's filters" if own.attrs.get("large") else f"{own.attrs['filters']} filters"


def _caption(own: xr.Dataset, objects: bool = True) -> str:
    errors = own.attrs["covariance"] if _has(own, "error") else "no"
    return joined(_method(own), f"{own['n_used'].item():,} objects" * objects, f"{errors} errors")
