"""HDF5 catalogs, which are read whole: a dataset of records, or a dataset for each column."""

from collections import Counter
from typing import IO, Any

import numpy as np

from daskscreen.errors import InputError, log
from daskscreen.io.catalogs.attributes import Attributes, plain_attributes
from daskscreen.io.catalogs.columns import from_astropy
from daskscreen.io.catalogs.contents import Contents
from daskscreen.io.catalogs.names import choose_table, plausible_pairs
from daskscreen.physics.units import Array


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
