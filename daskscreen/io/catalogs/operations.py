"""The operators of an expression, on whole columns.

They give what pandas gives, except that whole numbers never overflow and text loses its padding.
"""

import operator
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types
from pandas.api.extensions import ExtensionArray

from daskscreen.errors import refuse_if
from daskscreen.io.catalogs.tables import as_text

Kind = Literal["condition", "whole", "real", "text"]

COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
COMPARISONS |= {"==": operator.eq, "!=": operator.ne}
_ARITHMETIC: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
_ARITHMETIC |= {"%": np.mod, "//": np.floor_divide, "**": np.power, "real power": operator.pow}
FUNCTIONS = {"abs": np.abs, "log10": np.log10, "log": np.log, "exp": np.exp, "sqrt": np.sqrt}
_BITS = {"&": np.bitwise_and, "|": np.bitwise_or}


class Operand(NamedTuple):
    """A column or a constant. It is `unknown` where a whole number or a condition is blank."""

    values: Any
    unknown: Any = np.False_


def kind_of(dtype: Any) -> Kind | None:
    """What a dtype is to an expression, or None for vectors, dates and others of no use to it."""
    if isinstance(dtype, pd.CategoricalDtype):
        return kind_of(dtype.categories.dtype)
    if types.is_bool_dtype(dtype):
        return "condition"
    if types.is_integer_dtype(dtype):
        return "whole"
    if types.is_numeric_dtype(dtype):
        return None if dtype.kind == "c" else "real"
    return "text" if types.is_string_dtype(dtype) or dtype.type is bytes else None


def column_operand(column: pd.Series) -> Operand:
    kind, dtype = kind_of(column.dtype), column.dtype
    if kind == "text":
        text = pa.array(column, from_pandas=True)
        text = text.cast(text.type.value_type) if pa.types.is_dictionary(text.type) else text
        return Operand(pd.arrays.ArrowStringArray(pc.utf8_rtrim(as_text(text), " \0")))
    if isinstance(dtype, np.dtype):
        return Operand(column.to_numpy())
    if isinstance(dtype, pd.CategoricalDtype):
        return column_operand(column.astype(pd.array(dtype.categories.to_numpy()).dtype))
    if kind == "real":
        return Operand(
            column.to_numpy(dtype.numpy_dtype if dtype.kind == "f" else float, na_value=np.nan)
        )
    return Operand(column.to_numpy(dtype.numpy_dtype, na_value=0), column.isna().to_numpy())


def apply(symbol: str, left: Operand, right: Operand) -> Operand:
    (a, _), (b, _), unknown = left, right, left.unknown | right.unknown
    if symbol == "and":  # One side that is known to be false settles it.
        values = (a | left.unknown) & (b | right.unknown)
        return Operand(values, unknown & values)
    if symbol == "or":
        values = (a & ~left.unknown) | (b & ~right.unknown)
        return Operand(values, unknown & ~values)
    with np.errstate(all="ignore"):
        if symbol in COMPARISONS:
            values = COMPARISONS[symbol](_as_numbers(a), _as_numbers(b))
            if isinstance(values, ExtensionArray):  # Blank text differs from all, as NaN does.
                values = values.fillna(symbol == "!=")
            return Operand(np.asarray(values, bool), unknown)
        if _is_real(a) or _is_real(b) or symbol in ("/", "real power"):
            kind = np.result_type(*map(_within_numpy, (a, b)), 1.0)
            values = _ARITHMETIC[symbol](np.asarray(a, kind), np.asarray(b, kind))
        else:
            if symbol in ("//", "%"):
                unknown, b = unknown | (b == 0), b + (b == 0)
            values = _exactly(symbol, a, b)
    # As a Python number, a constant takes the precision of the column that it meets.
    return Operand(values if np.ndim(values) else np.asarray(values).item(), unknown)


def is_in(operand: Operand, items: tuple[Any, ...]) -> Operand:
    """Whether each value equals one of some constants, as `==` has it, by a hash table."""
    values, unknown = operand
    if isinstance(values, ExtensionArray):
        return Operand(np.asarray(values.isin(items), bool), unknown)
    if not np.ndim(values):
        return Operand(np.bool_(values in items), unknown)
    if values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return Operand(_among(values, np.array(items, float).astype(values.dtype)), unknown)
    values = _as_numbers(values)
    reals = [item for item in items if isinstance(item, float)]
    wholes = [item for item in items if not isinstance(item, float)]
    if values.dtype != object:
        span = range(np.iinfo(values.dtype).min, np.iinfo(values.dtype).max + 1)
        wholes = [item for item in wholes if item in span]
    found = _among(values, np.array(wholes, values.dtype))
    return Operand(found | _among(values, np.array(reals)) if reals else found, unknown)


def _among(values: Any, items: Any) -> Any:
    kind = float if items.dtype.kind == "f" else items.dtype
    return pd.Index(values.astype(kind, copy=False), kind).isin(items.astype(kind))


def call(function: str, argument: Operand) -> Operand:
    """One of FUNCTIONS. `abs` is exact; the others give float64, and NaN outside their domain."""
    values = argument.values
    if function != "abs":
        values = np.asarray(values, float)
    elif not _is_real(values):
        values = _exactly("*", values, 1)  # In its own type, the lowest integer has no opposite.
    with np.errstate(all="ignore"):
        values = FUNCTIONS[function](values)
    return Operand(values if np.ndim(values) else np.asarray(values).item(), argument.unknown)


def _as_numbers(values: Any) -> Any:
    """Conditions as 0 and 1, which numpy can compare with a whole number of any size."""
    is_condition = isinstance(values, np.ndarray) and values.dtype == bool
    return values.view("u1") if is_condition else values


def _is_real(values: Any) -> bool:
    return np.asarray(values).dtype.kind == "f"


def _within_numpy(values: Any) -> Any:
    return np.float64 if np.ndim(values) and values.dtype == object else values


def _exactly(symbol: str, a: Any, b: Any) -> Any:
    """Arithmetic on whole numbers: in int64 if they all fit, and else in Python's own."""
    rough = [np.asarray(a, float), np.asarray(b, float)]
    rough += [_ARITHMETIC[symbol](*rough)] if symbol in _ARITHMETIC else []
    largest = max(np.abs(values).max(initial=0) for values in rough)
    refuse_if(largest > 1e300, "An expression's whole numbers pass 1e300. Check its powers.")
    kind = np.int64 if largest < 9e18 else object
    return (_ARITHMETIC | _BITS)[symbol](np.asarray(a).astype(kind), np.asarray(b).astype(kind))
