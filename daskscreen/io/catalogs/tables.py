"""Catalogs that are read whole, into arrow: numpy, pandas, astropy, HDF5 and VOTable."""

import io
import re
from collections import Counter
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from daskscreen.errors import InputError, log
from daskscreen.io.catalogs.contents import (
    Attributes,
    Contents,
    held_whole,
    plain_attributes,
    with_attributes,
)
from daskscreen.io.catalogs.declarations import choose_table, plausible_pairs, stated_frame
from daskscreen.io.text import ASTROPY_LOCK
from daskscreen.physics.units import Array


def from_numpy(values: Array) -> pa.Array:
    """A column in native byte order, which is null where it is masked. Bytes become text.

    A vector for each row becomes a list, unless it has one value.
    """
    if values.ndim > 1:
        width, flat = int(np.prod(values.shape[1:])), from_numpy(values.reshape(-1))
        offsets = np.arange(len(values) + 1) * width
        return flat if width == 1 else pa.LargeListArray.from_arrays(offsets, flat)
    mask = getattr(values, "mask", False)
    blank = np.asarray(mask) if np.any(mask) else None
    values = np.asarray(getattr(values, "unmasked", values))
    if values.dtype.kind == "c":
        return from_numpy(np.stack([values.real, values.imag], axis=1))
    if values.dtype.kind == "O":
        return _from_objects(values, blank)
    native = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    column = pa.array(native, mask=blank)
    return pc.utf8_rtrim(as_text(column), " ") if values.dtype.kind in "SU" else column


def from_pandas(name: str, frame: pd.DataFrame) -> Contents:
    if any(frame.index.names) and not set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index()
    columns = [
        _from_objects(values.to_numpy(), None) if values.dtype == object else pa.array(values)
        for _, values in in_native_order(frame).items()
    ]
    table = pa.table(columns, names=[str(label) for label in frame.columns])
    return with_attributes(held_whole(name, table), frame.attrs, {})


def in_native_order(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame in native byte order: pandas and arrow cannot use FITS's big-endian columns."""
    swapped = {
        label: kind.newbyteorder("=")
        for label, kind in frame.dtypes.items()
        if isinstance(kind, np.dtype) and not kind.isnative
    }
    return frame.astype(swapped) if swapped else frame


def as_text(column: pa.Array) -> pa.Array:
    try:
        return column.cast(pa.large_string())
    except pa.ArrowInvalid:
        texts = [text and text.decode("latin-1") for text in column.to_pylist()]
        return pa.array(texts, pa.large_string())


def _from_objects(values: Array, blank: Array | None) -> pa.Array:
    items = [item.tolist() if isinstance(item, np.ndarray) else item for item in values]
    for kind in (None, pa.uint64()):
        try:
            column = pa.array(items, kind, mask=blank, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            continue
        return as_text(column) if pa.types.is_binary(column.type) else column
    return pa.array([None if item is None else str(item) for item in items], mask=blank)


def from_astropy(name: str, table: Any, noted: Mapping[str, Mapping] | None = None) -> Contents:
    """An astropy table. A SkyCoord column `c` becomes `c_ra` and `c_dec`, in ICRS.

    `noted` holds attributes of its columns that astropy has not kept.
    """
    columns, attributes = {}, {}
    for label, column in (dict(table.columns) | _joined_angles(table)).items():
        parts, own = {label: column}, dict(column.info.meta or {})
        own |= {"description": column.info.description, **(noted or {}).get(label, {})}
        if hasattr(column, "icrs"):
            parts = {f"{label}_ra": column.icrs.ra, f"{label}_dec": column.icrs.dec}
            own = {"frame": "icrs"}
        for key, part in parts.items():
            columns[key] = from_numpy(np.asanyarray(getattr(part, "value", part)))
            unit = getattr(part, "unit", None)
            attributes[key] = own if unit is None else own | {"unit": str(unit)}
    meta = plain_attributes(table.meta)
    if isinstance(keywords := meta.get("KEYWORDS"), dict):  # IPAC and TDAT keep theirs apart.
        meta |= {
            key: at.get("value") if isinstance(at, dict) else at for key, at in keywords.items()
        }
    return with_attributes(held_whole(name, pa.table(columns)), meta, attributes)


def _joined_angles(table: Any) -> dict[str, Any]:
    """RAdeg and DEdeg, where a journal's table has only RAh, RAm, RAs, DE-, DEd, DEm and DEs."""
    names = table.colnames
    if not {"RAh", "RAm", "DE-", "DEd", "DEm"} <= set(names) or plausible_pairs(names):
        return {}
    from astropy.table import Column

    def angle(*parts: str) -> Array:
        given = [np.ma.filled(table[part].astype(float), np.nan) for part in parts if part in names]
        return np.sum([np.abs(values) / 60**place for place, values in enumerate(given)], axis=0)

    sign = np.where(np.ma.filled(table["DE-"].astype(str), "+") == "-", -1, 1)
    described = {"unit": "deg", "description": table["RAh"].description}
    return {
        "RAdeg": Column(15 * angle("RAh", "RAm", "RAs"), **described),
        "DEdeg": Column(sign * angle("DEd", "DEm", "DEs"), unit="deg"),
    }


def open_hdf5(address: str, file: IO[bytes], choice: int | str | None) -> Contents:
    import h5py
    from astropy.table import Table

    tables: dict[tuple[str, ...], Any] = {}

    def note(path: str, item: Any) -> None:
        if "pandas_type" in item.attrs:
            raise InputError(
                f"{address} was written by pandas, whose HDF5 files hold pickles. "
                "Save the table with to_parquet."
            )
        if not isinstance(item, h5py.Dataset) or not item.shape or "__table_column" in path:
            return
        if item.dtype.names:
            tables[item.name,] = item.dtype.names
        else:
            tables.setdefault((item.parent.name,), []).append(path.rpartition("/")[2])

    with h5py.File(file) as root:
        root.visititems(note)
        (path,) = key = choose_table(address, tables, choice)
        noted = {}
        if isinstance(root[path], h5py.Dataset):
            table = Table.read(root, path=path, format="hdf5")
        else:
            columns = _of_one_length(address, {name: root[path][name] for name in tables[key]})
            table = Table(columns, copy=False)
            noted = {name: _column_attributes(root[path][name]) for name in columns}
        table.meta = _inherited(root[path]) | plain_attributes(table.meta)
        return from_astropy(address, table, noted)


def _of_one_length(address: str, datasets: dict[str, Any]) -> dict[str, Array]:
    """The datasets that have an axis as long as the positions, with that axis first.

    Where no names are those of positions, the commonest length of a column stands in.
    """
    pairs = plausible_pairs(list(datasets))
    if len({datasets[name].size for pair in pairs[:1] for name in pair[:2]}) > 1:
        raise InputError(
            f"{address}: {pairs[0]} differ in length, so they are not one table. "
            "Put the catalog's columns in a group of their own, and pass --hdu."
        )
    lengths = Counter(max(dataset.shape) for dataset in datasets.values())
    rows = datasets[pairs[0].longitude].size if pairs else max(lengths, key=lengths.__getitem__)
    if pairs and rows not in (shape := datasets[pairs[0].longitude].shape):
        raise InputError(
            f"{address}: {pairs[0]} have shape {shape}. Save them with one value for each object."
        )
    columns = {
        name: np.moveaxis(dataset[()], dataset.shape.index(rows), 0)
        for name, dataset in datasets.items()
        if rows in dataset.shape
    }
    if others := [name for name in datasets if name not in columns]:
        log.info(f"{address}: not read, as they have no axis of {rows:,} rows: {', '.join(others)}")
    return columns


def _column_attributes(dataset: Any) -> Attributes:
    """A dataset's attributes, with HDF5's fill value as a blank unless it is a plain 0 or 1."""
    is_marker = dataset.dtype.kind in "iuf" and dataset.fillvalue not in (0, 1)
    return dict(dataset.attrs) | ({"fill_value": dataset.fillvalue} if is_marker else {})


def _inherited(item: Any) -> Attributes:
    """The attributes of a group or dataset, and of the groups above it."""
    above = {} if item.name == "/" else _inherited(item.parent)
    return above | plain_attributes(item.attrs)


def open_votable(address: str, file: IO[bytes], choice: int | str | None) -> Contents:
    text = file.read()
    if re.search(rb"<STREAM[^>]*href", text):
        raise InputError(
            f"{address} is a VOTable that only points to rows kept elsewhere. "
            "Give that file instead."
        )
    document = _parse(text)
    elements = {
        (str(index), *filter(None, [element.name])): element
        for index, element in enumerate(document.iter_tables())
    }
    names = {key: [field.name for field in element.fields] for key, element in elements.items()}
    element = elements[choose_table(address, names, choice)]
    table = element.to_table(use_names_over_ids=True)
    table.meta |= {param.name: param.value for param in element.params}
    systems = [_system(system) for system in document.iter_coosys()]
    if len({stated_frame(system) for system in systems}) == 1:
        table.meta |= systems[0]
    else:
        # A column that refers to none of several systems is in doubt, as if a comment named them.
        table.meta["comments"] = [
            f"Coordinates are {at['FRAME']} {at['EQUINOX']}" for at in systems
        ]
    return from_astropy(address, table, _field_attributes(document, element))


def votable_attributes(text: bytes) -> dict[str, Attributes]:
    """The attributes of each column of a VOTable that only describes a parquet file."""
    with ASTROPY_LOCK:
        document = _parse(text)
        tables = list(document.iter_tables())
        return _field_attributes(document, tables[0]) if tables else {}


def _parse(text: bytes) -> Any:
    from astropy.io import votable

    return votable.parse(io.BytesIO(text), verify="ignore")


def _system(system: Any) -> Attributes:
    # The standard's default system is FK5.
    return {"FRAME": system.system or "eq_FK5", "EQUINOX": system.equinox}


def _field_attributes(document: Any, element: Any) -> dict[str, Attributes]:
    """Each FIELD's attributes, with the COOSYS that it or its GROUP refers to."""
    systems = {system.ID: _system(system) for system in document.iter_coosys()}
    grouped: dict[str | None, Attributes] = {}
    for group in element.iter_groups():
        if group.ref in systems:
            systems[group.ID] = systems[group.ref]
            grouped |= {getattr(entry, "ref", None): systems[group.ref] for entry in group.entries}
    return {
        field.name: {"description": field.description, "ucd": field.ucd}
        | ({} if field.unit is None else {"unit": str(field.unit)})
        | (systems.get(field.ref) or grouped.get(field.ID) or {})
        for field in element.fields
    }
