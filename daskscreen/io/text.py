"""Text as it gets saved: any of the usual encodings."""

import codecs
import re

from daskscreen.errors import InputError, log

# The longer marks first: UTF-32's begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN = bytes(range(256)).decode("cp1252", "replace")


def find_encoding(address: str, start: bytes, stated: str | None = None) -> str:
    """The codec of a file that begins with `start`. A byte-order mark outranks `stated`."""
    for mark, codec in _MARKS.items():
        if start.startswith(mark):
            return codec
    if stated is not None:
        try:
            "".encode(stated)
        except LookupError:
            raise InputError(f"--encoding {stated} is unknown. Try utf-8 or latin-1.") from None
        codec = codecs.lookup(stated).name
        # These would look for a mark, of which there is none, in front of every block.
        unmarked = {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}
        return unmarked.get(codec, codec)
    for codec, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes) and start.count(0) < 0.6 * len(start):
            return codec
    if b"\0" in start:
        raise InputError(
            f"{address} has NUL bytes, so it is neither text nor a known kind of table. "
            "Check that it is the right file, or save it as FITS or CSV."
        )
    if "\ufffd" in start.decode("utf-8", "replace")[:-1]:
        log.info(f"{address} is not UTF-8, so it is read as Latin-1. --encoding names another.")
    return "utf-8"


def decode(address: str, data: bytes, codec: str) -> str:
    """Text with plain line ends. What is not valid UTF-8 is taken for Western European."""
    try:
        text = data.decode(codec)
    except UnicodeError as error:
        if codec != "utf-8":
            raise InputError(
                f"{address} is cut off, or is not in {codec} ({error}). Pass another --encoding."
            ) from None
        escaped = data.decode(codec, "surrogateescape")
        text = re.sub("[\udc80-\udcff]", lambda byte: _WESTERN[ord(byte[0]) - 0xDC00], escaped)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").rstrip("\x1a")
