"""The parts of a result or a fit: its bins, null tests and compared maps, each as a result.

The commands import this before they print their help, so it does without numpy and xarray.
"""

from typing import Any

# By the dimension of some parts: their variables' prefix, and the option that made them.
PARTS = {"bin": ("split_", "bins"), "null": ("null_", "null"), "compare": ("compare_", "compare")}
# What is still true of a part, and what else is true of another map at the same objects.
OF_ANY_PART = ("unit", "check_", "source_")
OF_ANY_MAP = ("n_used", "n_input", "n_dropped", "compare_pte")
NO_LENSING = "Lensing biases these filters, and the model has none. Give --kappa or --halo."


def along(result: Any, dim: str) -> list[Any]:
    """A result at each place on a dimension, or itself if one place was already selected."""
    if dim not in result.dims:
        return [result]
    return [result.isel({dim: number}) for number in range(result.sizes[dim])]


def parts(result: Any, dim: str) -> list[Any]:
    """Each bin, null test or compared map, if there are any, with its variables' prefix dropped.

    So a bin's `profile` is its `split_profile`. The attribute `selection` names the part.
    """
    if f"{PARTS[dim][0]}profile" not in result:
        return []
    return [_part(one, dim) for one in along(result, dim)]


def label(part: Any, dim: str) -> str:
    """The name of the one bin, null test or compared map that was selected."""
    if dim == "bin":
        return f"{part['bin_low']:g} ≤ {part.attrs['split_by']} < {part['bin_high']:g}"
    if dim == "null":
        return f"{part['null'].item()} null"
    return part["compare_name"].item().rstrip("/").rpartition("/")[2]


def selections(result: Any, but: str = "") -> list[Any]:
    """The parts that a user selected, or else the whole result. The dimension `but` stays.

    `sel` and `isel` leave the whole catalog's `profile` beside the selected `split_profile`.
    """
    chosen = [dim for dim in PARTS if _is_selected(result, dim)]
    if {"bin", "null"} <= set(chosen):  # A null test is of the whole catalog, and not of a bin.
        apart = [_without(result, other) for other in ("null", "bin") if other != but]
        return [part for some in apart for part in selections(some, but)]
    found = [result]
    for dim in (dim for dim in chosen if dim != but):
        found = [part for some in found for part in parts(some, dim)]
    return list(map(without_idle_filters, found))


def without_idle_filters(result: Any) -> Any:
    """A result or a fit that, if it has only mean and ksz, names no filters or bias of theirs."""
    from daskscreen.physics.estimators import is_filtered

    if any(map(is_filtered, result["estimator"].values.flat)):
        return result
    plain = result.assign_attrs(filters="")
    caution = plain.attrs.pop("caution", "").replace(NO_LENSING, "").strip()
    return plain.assign_attrs(caution=caution) if caution and "best_fit" in plain else plain


def _without(result: Any, dim: str) -> Any:
    return result.drop_vars([name for name in result if name.startswith(PARTS[dim][0])])


def _is_selected(result: Any, dim: str) -> bool:
    prefix, option = PARTS[dim]
    given = result.attrs.get(option)
    count = 1 if isinstance(given, str | None) else len(given) - (dim == "bin")
    return f"{prefix}profile" in result and result.sizes.get(dim, 0) < max(count, 1)


def _part(one: Any, dim: str) -> Any:
    prefix, name = PARTS[dim][0], label(one, dim)
    kept = [n for n in one if n.startswith(OF_ANY_PART)]
    kept += [n for n in one if dim == "compare" and n.endswith(OF_ANY_MAP)]
    own = [n for n in one if prefix in n and n not in (*kept, "split_consistency_pte")]
    part = one[kept + own].rename({n: n.replace(prefix, "") for n in own})
    if name == "shuffled null" and "estimator" in part.dims:  # Only ksz uses the velocities.
        part = part.sel(estimator=part["estimator"] == "ksz")
    earlier = part.attrs.get("selection")
    return part.assign_attrs(selection=f"{earlier}, {name}" if earlier else name)
