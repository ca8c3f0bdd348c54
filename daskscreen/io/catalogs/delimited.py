"""Text catalogs."""

import io
from typing import IO

import pandas as pd

from daskscreen.io.catalogs.columns import from_pandas
from daskscreen.io.catalogs.contents import Contents


def open_text(address: str, file: IO[bytes], codec: str) -> Contents:
    data = io.BytesIO(file.read())
    table = pd.read_csv(data, comment="#", encoding=codec, float_precision="round_trip")
    return from_pandas(address, table)
