"""The field's symbols, for a terminal or a log whose encoding does not have them."""

import codecs
import io
import sys
import unicodedata

SPELT = {"µ": "u", "μ": "u", "′": "'", "″": '"', "°": " deg", "²": "^2", "³": "^3", "√": "sqrt"}
SPELT |= {"±": "+-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "−": "-", "–": "-", "─": "-"}
SPELT |= {"☉": "sun", "∫": "integral of ", "⟨": "<", "⟩": ">", "→": "->", "≈": "~", "▶": ">>>"}


def spell_out_symbols() -> None:
    """Make the standard streams write `tau` for τ, and so on, where they would otherwise fail."""
    codecs.register_error("daskscreen.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="daskscreen.spell")


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    symbol = error.object[error.start]
    name, simpler = unicodedata.name(symbol, ""), unicodedata.normalize("NFKC", symbol)
    if symbol in SPELT:
        spelt = SPELT[symbol]
    elif name.startswith("GREEK"):
        spelt = name.split()[-1].title() if symbol.isupper() else name.split()[-1].lower()
    else:
        spelt = simpler.encode("ascii", "backslashreplace").decode()
    return spelt, error.start + 1
