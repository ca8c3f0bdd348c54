"""VOTables, which are read whole."""

import io
import re
from typing import IO, Any

from daskscreen.errors import InputError
from daskscreen.io.astropy_text import ASTROPY_LOCK
from daskscreen.io.catalogs.attributes import Attributes
from daskscreen.io.catalogs.columns import from_astropy
from daskscreen.io.catalogs.contents import Contents
from daskscreen.io.catalogs.declarations import stated_frame
from daskscreen.io.catalogs.names import choose_table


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
