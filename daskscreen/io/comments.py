"""What a file's comments say of its numbers: settings such as "equinox = 1950", and units."""

import re

ANGLE_UNITS = r"rad(?:ians?)?|deg(?:rees?)?|arc ?min(?:utes?)?|arc ?sec(?:onds?)?"

_SETTING = re.compile(r"^[\W_]*(\w[\w -]{0,24}?) *[:=] *['\"]?([\w.+-]+)", re.MULTILINE)
# A statement opens a line or a clause, perhaps with the column's number.
_OPENING = r"(?:^[\W_]*|[,;.\])] *)(?:(?:col(?:umn)?s?)?\W*\d*\W+)?(?:(?:the|all) )?"
_FILLER = r"and|is|are|given|units?|[jb]?(?:2000|1950)(?:\.0)?|icrs|fk[45]"


def settings_in(comments: str) -> dict[str, str]:
    """The lines of the form "key = value" or "key: value", by their keys in upper case."""
    found: dict[str, set[str]] = {}
    for key, value in _SETTING.findall(comments):
        found.setdefault(re.sub("[ -]", "_", key.upper()), set()).add(value)
    return {key: values.pop() for key, values in found.items() if len(values) == 1}


def units_in(comments: str, subject: str, units: str, beside: str = "and") -> set[str]:
    """The units that statements such as "r is in degrees" or "RA, Dec [rad]" give to a subject.

    All three are patterns. `beside` matches the names that may share the subject's statement.
    """
    between = rf"(?:[ ,&/_:()-]+(?:{_FILLER}|{beside})){{0,8}}"
    lead = r"\)?(?:[ :,]+in +(?:units of +)?|[ \t]*[\[(:=] *(?:in +)?['\"]?)(?:decimal +)?"
    statement = (
        rf"{_OPENING}(?:(?:{beside})(?:[ ,&/]+|[ ,]+and ))?(?:{subject}){between}"
        rf"{lead}({units})(?![\w/^])"
    )
    return {unit.lower() for unit in re.findall(statement, comments, re.IGNORECASE | re.MULTILINE)}


def without_asides(text: str, term: str) -> str:
    """The text less phrases such as "converted from B1950", which say what the numbers are not."""
    aside = r"\b(?i:from|not|no|without|instead of|rather than|to get|to obtain)"
    return re.sub(
        rf"{aside}(?: +(?:the|an?|in|original|factor|of))* +(?:(?:{term})[ /]*)+", " ", text
    )
