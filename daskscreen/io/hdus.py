"""The headers of a FITS file, and where the data of each lies.

fits.open only warns of a file that is cut off, and allocates whatever size a header claims.
"""

import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING

from daskscreen.errors import warn
from daskscreen.io.files import damaged, open_bytes

if TYPE_CHECKING:
    from astropy.io.fits import HDUList, Header

BLOCK = 2880
DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
MAX_HEADER_BLOCKS = 2000
# The cards that astropy can read. It warns of any other, and ignores it.
_CARD = re.compile(rb"(?is)(comment |history |continue|end     | {8}|.{0,8}= |hierarch .*=).*")


@dataclass(frozen=True)
class Hdu:
    """One header of a FITS file, and the place of its data."""

    path: str
    index: int
    header: "Header"
    offset: int  # of the data, in bytes
    length: int  # of the data, without its padding
    shape: tuple[int, ...]  # of the unpacked image, if it is tiled

    @property
    def name(self) -> str:
        return str(self.header.get("EXTNAME", "")).strip().upper()

    @property
    def aliases(self) -> tuple[str, ...]:
        """Its number, and its name if it has one."""
        return str(self.index), *filter(None, [self.name])

    @property
    def is_tiled(self) -> bool:
        return bool(self.header.get("ZIMAGE"))

    @property
    def is_table(self) -> bool:
        return self.header.get("XTENSION") in ("BINTABLE", "TABLE") and not self.is_tiled

    @property
    def is_image(self) -> bool:
        plain = self.header.get("XTENSION", "IMAGE") == "IMAGE"
        return (plain or self.is_tiled) and len(self.shape) >= 2 and 0 not in self.shape

    @property
    def is_healpix(self) -> bool:
        marked = self.header.get("PIXTYPE") == "HEALPIX" or "ORDERING" in self.header
        return self.header.get("XTENSION") == "BINTABLE" and (marked or "NSIDE" in self.header)

    @property
    def is_healsparse(self) -> bool:
        return self.header.get("PIXTYPE") == "HEALSPARSE"


def walk_hdus(path: str, file: IO[bytes]) -> Iterator[Hdu]:
    """Each HDU in turn. That its data is all there is checked before the next is read."""
    from astropy.io import fits

    size, start, index = file.seek(0, io.SEEK_END), 0, 0
    while start < size:
        file.seek(start)
        if index and not b"XTENSION".startswith(file.read(8)):
            break  # The standard allows other records after the last HDU.
        file.seek(start)
        try:
            header = _read_header(file)
            shape = _axes(header, "ZNAXIS" if header.get("ZIMAGE") else "NAXIS")
            hdu = Hdu(path, index, header, file.tell(), _data_length(header), shape)
        except (KeyError, TypeError, ValueError, fits.VerifyError) as error:
            raise damaged(path, f"the header of HDU {index}: {error}") from None
        yield hdu
        if (end := hdu.offset + hdu.length) > size:
            axes = ", ".join(f"{key} = {value}" for key, value in header["NAXIS?"].items())
            raise damaged(
                path, f"HDU {index} calls for {end:,} bytes by {axes}, and it has {size:,}"
            )
        if hdu.is_table and not header.get("PCOUNT"):
            _check_last_row(hdu, file)
        start, index = end + -hdu.length % BLOCK, index + 1


@contextmanager
def open_fits(path: str, **options: bool) -> Iterator["HDUList"]:
    """The file as astropy opens it, which can unpack tiles. A failure becomes an InputError."""
    from astropy.io import fits

    with open_bytes(path, jumping=True) as stream:
        try:
            with fits.open(stream, **options) as file:
                yield file
        except MemoryError:
            raise
        except Exception as error:  # Each codec has exceptions of its own.
            raise damaged(path, error) from error


def _check_last_row(hdu: Hdu, file: IO[bytes]) -> None:
    """A writer that was stopped may leave rows that NAXIS2 does not count. Padding is blank."""
    file.seek(hdu.offset + hdu.length)
    padding = -hdu.length % BLOCK
    beyond = file.read(padding + 8)
    ends = b"XTENSION".startswith(beyond[padding:])
    if (beyond[:padding] if padding or ends else beyond).strip(b"\0 "):
        warn(
            f"{hdu.path}: HDU {hdu.index} goes on past the NAXIS2 = {hdu.shape[0]:,} rows that its "
            "header counts, and only those are read. If it has more, correct NAXIS2."
        )


def equatorial_frame(header: "Header | dict[str, object]") -> str:
    """The frame of a header's RA and Dec: "icrs", or a system and equinox such as "fk4 1950".

    An unknown system comes back as its card, which is the name of no frame.
    """
    equinox = re.search(r"\d{4}(\.\d*)?", str(header.get("EQUINOX", header.get("EPOCH"))))
    year = float(equinox[0]) if equinox else None
    implied = "icrs" if not year else "fk4" if year < 1984 else "fk5"
    system = str(header.get("RADESYS", header.get("RADECSYS")) or implied).lower()
    if system.startswith("fk4"):
        return f"fk4 {year or 1950:.10g}"
    if system.startswith("fk5"):
        # FK5 at J2000 is within 0.03″ of ICRS.
        return "icrs" if year in (None, 2000) else f"fk5 {year:.10g}"
    return "icrs" if system.startswith(("icr", "j2000")) else f"radesys = {system}"


def _read_header(file: IO[bytes]) -> "Header":
    from astropy.io import fits

    blocks = []
    for _ in range(MAX_HEADER_BLOCKS):
        blocks.append(block := file.read(BLOCK))
        if len(block) < BLOCK:
            break
        if any(block[start : start + 8] == b"END     " for start in range(0, BLOCK, 80)):
            text = b"".join(blocks)
            cards = (text[start : start + 80] for start in range(0, len(text), 80))
            header = fits.Header.fromstring(b"".join(filter(_CARD.fullmatch, cards)))
            for card in header.cards:
                card.verify("silentfix+ignore")
            return header
    raise ValueError("it has no end")


def _axes(header: "Header", key: str) -> tuple[int, ...]:
    axes = tuple(header[f"{key}{axis}"] for axis in range(header[key], 0, -1))
    if not all(isinstance(length, int) and length >= 0 for length in axes):
        raise ValueError(f"its axes have lengths {axes}")
    return axes


def _data_length(header: "Header") -> int:
    possible = {"BITPIX": DTYPES, "PCOUNT": range(2**50), "TFIELDS": range(1000)}
    for key, values in possible.items():
        if key in header and not (isinstance(header[key], int) and header[key] in values):
            raise ValueError(f"{key} = {header[key]} is impossible")
    axes = _axes(header, "NAXIS")
    return abs(header["BITPIX"]) // 8 * (math.prod(axes) + header.get("PCOUNT", 0)) if axes else 0
