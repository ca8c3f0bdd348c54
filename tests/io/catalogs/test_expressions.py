import logging

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from astropy.table import MaskedColumn, Table
from hypothesis import given, settings
from hypothesis import strategies as st

from daskscreen.errors import InputError
from daskscreen.io.catalogs import fits, read_catalog
from daskscreen.io.catalogs.expressions import Expression
from tests.io.catalogs.checks import assert_same, rows_of


def table():
    rng = np.random.default_rng(1)
    count = 200
    blank = rng.random((5, count)) < 0.15
    return pd.DataFrame(
        {
            "ra": rng.uniform(0, 360, count),
            "dec": rng.uniform(-80, 80, count),
            "z": np.where(blank[0], np.nan, rng.integers(0, 10, count) / 10),
            "mag": np.where(blank[1], np.nan, rng.integers(-9, 10, count) / 10).astype("f4"),
            "flag": rng.integers(-3, 4, count),
            "bits": pd.Series(rng.integers(0, 8, count), dtype="Int64").mask(blank[2]),
            "kind": pd.Series(rng.choice(["LRG", "ELG", "QSO"], count)).mask(blank[3]),
            "good": rng.random(count) < 0.5,
            "seen": pd.Series(rng.random(count) < 0.5, dtype="boolean").mask(blank[4]),
        }
    )


ROWS = table()
SIGNS = st.sampled_from(["<", "<=", ">", ">=", "==", "!="])


def arithmetic(columns, constants, operators):
    """No parentheses are put in for precedence, so Python's is what the test compares with."""
    leaves = st.sampled_from(columns)
    return st.recursive(
        leaves,
        lambda inner: (
            st.tuples(inner, st.sampled_from(operators), inner | st.sampled_from(constants)).map(
                " ".join
            )
            | inner.map("({})".format)
            | inner.map("-{}".format)
            | inner.map("({}) ** 2".format)
        ),
        max_leaves=3,
    )


REAL = arithmetic(["z", "mag", "flag"], ["0.3", "2", "1e-1"], ["+", "-", "*", "/"])
WHOLE = arithmetic(["bits", "flag"], ["1", "3"], ["+", "-", "*", "% 3 +", "// 2 -"])
# Each condition is a pair: as it is written for `where`, and for pandas.
COMPARISON = st.one_of(
    st.tuples(REAL, SIGNS, REAL | st.sampled_from(["0.3", "-0.7", "0"])).map(" ".join),
    st.tuples(WHOLE, st.sampled_from(["", "& 5", "| 2"]), SIGNS, WHOLE).map(" ".join),
    st.tuples(st.just("kind"), SIGNS, st.sampled_from(["'LRG'", '"F"'])).map(" ".join),
    st.sampled_from(["good", "seen"]),
).map(lambda text: (text, f"({text})"))
CHAIN = st.tuples(SIGNS, REAL, SIGNS).map(
    lambda c: ("0.1 {} {} {} 0.6".format(*c), "((0.1 {0} {1}) & ({1} {2} 0.6))".format(*c))
)
CONDITION = st.recursive(
    COMPARISON | CHAIN,
    lambda inner: (
        st.tuples(inner, inner).map(
            lambda p: (f"{p[0][0]} and {p[1][0]}", f"{p[0][1]} & {p[1][1]}")
        )
        | st.tuples(inner, inner).map(
            lambda p: (f"{p[0][0]} or {p[1][0]}", f"{p[0][1]} | {p[1][1]}")
        )
        | inner.map(lambda c: (f"not ({c[0]})", f"~({c[1]})"))
        | COMPARISON.map(lambda c: (f"not {c[0]}", f"~{c[1]}"))
    ),
    max_leaves=4,
)


def kept(rows, text):
    condition = Expression.parse(text, rows.dtypes, "--where", condition=True)
    return rows.index[condition.holds(rows)].tolist()


@settings(max_examples=200)
@given(CONDITION)
def test_a_condition_keeps_the_rows_that_pandas_keeps(condition):
    ours, theirs = condition
    assert kept(ROWS, ours) == ROWS.index[eval(theirs, dict(ROWS.items())).fillna(False)].tolist()
    assert kept(ROWS, theirs) == kept(ROWS, ours)


@settings(max_examples=100)
@given(REAL | WHOLE)
def test_arithmetic_gives_the_numbers_of_pandas(text):
    expected = eval(text, dict(ROWS.items())).to_numpy(float, na_value=np.nan)
    found = Expression.parse(text, ROWS.dtypes, "--weight").numbers(ROWS)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("form", ["fits", "parquet", "csv", "pandas", "dask", "two tables"])
def test_every_form_of_catalog_gives_the_same_cut(tmp_path, small_pieces, form):
    rows = ROWS[["ra", "dec", "z", "flag", "kind"]].fillna({"kind": "none"})
    source = tmp_path / f"rows.{form}"
    if form in ("fits", "parquet", "csv"):
        Table.from_pandas(rows).write(source)
    else:
        halves = [rows[:90], rows[90:]]
        source = {"pandas": rows, "dask": dd.from_pandas(rows, 3), "two tables": halves}[form]
    every = rows_of(source)
    expected = every[(every.z > 0.2) & (every.z < 0.7) & (every.kind != "QSO") & (every.ra > 40)]
    assert 20 < len(expected) < 100
    assert_same(rows_of(source, where="0.2 < Z < 0.7 AND kind != 'QSO' and RA > 40"), expected)


def test_only_the_columns_needed_are_read_and_only_once(tmp_path, monkeypatch):
    Table.from_pandas(ROWS[["ra", "dec", "z", "mag", "flag"]]).write(tmp_path / "rows.fits")
    reads, read = [], fits._read
    monkeypatch.setattr(fits, "_read", lambda *args: reads.append(set(args[-1])) or read(*args))
    frame = read_catalog(tmp_path / "rows.fits", where="z > 0.5")
    reads.clear()
    assert len(frame[["ra", "dec"]].compute()) == (ROWS.z > 0.5).sum()
    assert reads == [{"ra", "dec", "z"}]


def test_the_rows_kept_are_counted_for_a_reader_of_the_log(caplog):
    with caplog.at_level(logging.INFO, "daskscreen"):
        read_catalog(ROWS, where="flag > 0")
        assert f"`where` keeps {(ROWS.flag > 0).sum()} of 200 rows." in caplog.text
        with pytest.raises(InputError, match="keeps none of the 200 rows"):
            read_catalog(ROWS, where="flag > 9")


@pytest.mark.parametrize(
    "text",
    [
        "small * small > 10000",
        "byte - 200 < 0",
        "-byte < -100",
        "id == 4611686018427387905",
        "id * 4 - 1 > 2**64",
        "id % 2 == 1 and id // 3 != 1537228672809129301",
        "mask & 2**63 != 0",
        "mask & ~0x1 == mask",
        "mask + small > 2**63 + 100",
        "mask * 2 / 4 > 1e18",
        "small / 2 == 63.5",
        "byte ** -1 < 0.01",
        "byte in (3, 250) and small not in [-128]",
    ],
)
def test_whole_numbers_are_as_exact_as_pythons(text):
    rows = pd.DataFrame(
        {
            "small": np.array([127, -128, 5], "i1"),
            "byte": np.array([3, 250, 199], "u1"),
            "id": 2**62 + np.array([0, 1, 3]),
            "mask": np.array([2**63 + 1, 6, 2**64 - 1], "u8"),
        }
    )
    records = [{name: int(rows[name][row]) for name in rows} for row in rows.index]
    expected = [row for row, record in enumerate(records) if eval(text, record)]
    assert 0 < len(expected) < 3 and kept(rows, text) == expected


@settings(max_examples=150)
@given(
    st.sampled_from(["z", "mag", "flag", "bits", "good", "seen", "flag * 2**64", "3", "big"]),
    st.lists(
        st.sampled_from(
            [
                *("0", "-0.0", "0.3", "-0.7", "1", "-3", "2.0", "3", "True", "1e40", "inf"),
                *("flag", "1+1", str(2**64), str(2**63 + 1)),
            ]
        ),
        min_size=1,
    ),
)
def test_a_list_keeps_the_rows_that_its_items_would(left, items):
    rows = ROWS.assign(big=ROWS["good"].astype("u8") + np.uint64(2**63))
    each = " or ".join(f"{left} == {item}" for item in items)
    assert kept(rows, f"{left} in ({', '.join(items)}) or z < 0") == kept(rows, f"{each} or z < 0")
    assert kept(rows, f"{left} not in [{', '.join(items)}] or z < 0") == kept(
        rows, f"not ({each}) or z < 0"
    )


def test_a_long_list_is_one_step():
    ids = 2**62 + np.random.default_rng(0).permutation(60_000)
    rows = pd.DataFrame({"id": ids, "minus": -ids, "name": [f"J{n}" for n in ids]})
    rows.loc[59_999, "name"] = None
    for name in rows:
        text = f"{name} in {rows[name][:25_000].tolist()}"
        condition = Expression.parse(text, rows.dtypes, "--where", condition=True)
        assert len(condition.steps) < 5
        assert rows.index[condition.holds(rows)].tolist() == list(range(25_000))


def test_a_division_by_zero_gives_no_made_up_number():
    rows = pd.DataFrame({"a": [4, 4, 0], "b": [2, 0, 0]})
    for text, expected in {"a / b": [2, np.inf, np.nan], "a // b": [2, np.nan, np.nan]}.items():
        np.testing.assert_array_equal(
            Expression.parse(text, rows.dtypes, "").numbers(rows), expected
        )
    assert kept(rows, "a % b == 0") == [0]


def test_the_blanks_and_padding_of_fits(tmp_path):
    rows = Table({"ra": [10.0, 20, 30], "dec": [0.0, 0, 0], "type": [b"PSF ", b"REX", b"PSF"]})
    rows["n"] = MaskedColumn([1, 2, 3], mask=[False, False, True])
    rows.write(path := tmp_path / "rows.fits")
    for text in ("type == 'PSF'", "TYPE == b'PSF  '"):
        assert rows_of(path, where=text).ra.tolist() == [10, 30]
    assert rows_of(path, where="n != 1").ra.tolist() == [20]


@pytest.mark.parametrize("kind", [object, "category", "binary[pyarrow]"])
def test_padded_bytes_and_categories_are_text(kind):
    words = ["PSF ", "REX", None] if kind == "category" else [b"PSF ", b"REX", None]
    rows = pd.DataFrame({"type": pd.Series(words, dtype=kind)})
    assert kept(rows, "type == 'PSF'") == [0] and kept(rows, "type != 'PSF'") == [1, 2]


def test_a_columns_own_name_wins():
    names = ["g", "r", "g-r", "log mass", "z", "Z", "class", "in", "2", "r*2", "2MASS"]
    rows = pd.DataFrame([np.arange(1.0, 12) ** 2], columns=names)

    def value(text):
        return Expression.parse(text, rows.dtypes, "--weight").numbers(rows).item()

    assert [value(name) for name in names] == rows.iloc[0].tolist()
    assert [value(text) for text in ("g - r", "2 * `g-r`", "log mass / G", "`2` + 2")] == [
        -3,
        18,
        16,
        83,
    ]
    assert kept(rows, "g-r > 0 and class + 2MASS == 170 and Z > z") == [0]
    with pytest.raises(InputError, match="g-r may be a column or arithmetic"):
        value("2*g-r")
    with pytest.raises(InputError, match="'Mag' could be 'mag' or 'MAG'"):
        kept(pd.DataFrame({"mag": [1], "MAG": [2]}), "Mag > 0")


@pytest.mark.parametrize(
    ("marked", "words"),
    [
        ("z > 0 and ▶redshift < 1", "no column 'redshift'"),
        ("kind == ▶LRG", "in quotes"),
        ("flag ▶= 0", "Write =="),
        ("z >▶", "ends"),
        ("(z > 0▶", "or )"),
        ("z > 0▶)", "not ')'"),
        ("z > 0 ▶z < 1", "An operator"),
        ("z ▶^ 2 > 1", "**"),
        ("z > 0 ▶&& good", "'and'"),
        ("z > 0.4 ▶& z < 0.6", "Join comparisons"),
        ("flag == 1 & bits ▶== 2", "acts before"),
        ("z ▶and good", "needs a condition"),
        ("▶not flag", "needs a condition"),
        ("kind ▶> 3", "text with a number"),
        ("kind ▶* 2 == 1", "needs numbers"),
        ("kind == ▶'LRG", "Close the quotes"),
        ("z▶.mean() > 0", "no attributes"),
        ("▶sin(z) < 1", "only functions are abs, log10"),
        ("▶np.log10(z) < 1", "Leave out 'np.'"),
        ("▶abs(z < 1)", "needs a number"),
        ("▶sqrt(kind) < 1", "needs a number"),
        ("log(z▶, 2) < 1", "An operator or )"),
        ("▶__import__('os').getcwd()", "only functions"),
        ("▶flux > 1", "single value"),
        ("flag in ▶3", "A list"),
        ("▶", "ends"),
    ],
)
def test_a_bad_expression_is_refused_with_the_place(marked, words):
    rows = ROWS.assign(flux=[[1.0, 2.0]] * len(ROWS))
    with pytest.raises(InputError) as caught:
        read_catalog(rows, where=marked.replace("▶", ""))
    assert f'`where`, at character {marked.index("▶") + 1} of "{marked}"' in str(caught.value)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("flag", "not true or false"),
        ("'kind' == 'LRG'", "names no column"),
        ("(" * 2000 + "good", "too deeply"),
        ("(flag ** 60) ** 60 > 0", "1e300"),
        (f"z + 0x{'f' * 300} > 0", "1e300"),
        (" or ".join(["flag == 1"] * 6000), "20,000 terms.*one list"),
        ("(0 < " * 40 + "z" + " < 1)" * 40, "20,000 terms"),
        (f"flag in ({'1,' * 5_000_000})", "limit for characters"),
    ],
    ids=lambda text: text[:20],
)
def test_an_expression_that_makes_no_cut_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        kept(ROWS, text)


@settings(max_examples=200)
@given(
    st.lists(
        st.sampled_from(
            [
                "z",
                "kind",
                "good",
                "bits",
                "1",
                ".5",
                "'a'",
                "(",
                ")",
                "[",
                "]",
                ",",
                "-",
                "~",
                "**",
                "//",
                "&",
                "<",
                "==",
                "in",
                "not",
                "and",
                "`",
            ]
        ),
        max_size=7,
    )
)
def test_any_words_are_evaluated_or_refused(words):
    try:
        assert set(kept(ROWS, " ".join(words))) <= set(ROWS.index)
    except InputError as error:
        assert str(error).startswith("`where")


@pytest.mark.filterwarnings("ignore:.* encountered in:RuntimeWarning")
@pytest.mark.parametrize(
    "text",
    [
        "abs(mag)",
        "-abs(flag - 1) ** 2",
        "log10(z) * log(bits)",
        "exp(-z / 2) + sqrt(flag)",
        "sqrt(abs(log(z + 1) - 0.5)) / sqrt(2)",
    ],
)
def test_functions_give_the_numbers_of_numpy(text):
    plain = ROWS[["z", "mag", "flag", "bits"]].astype(float)
    expected = eval(text, vars(np) | dict(plain.items()))
    found = Expression.parse(text, ROWS.dtypes, "--weight").numbers(ROWS)
    np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_functions_neither_overflow_nor_hide_a_column_of_their_name():
    rows = ROWS[:2].assign(abs=np.int8([-128, 3]), log=np.float32([100, 1]))
    assert rows_of(rows, where="ABS(abs) & 128 == 128")["abs"].tolist() == [-128]
    assert rows_of(rows, where="1e43 < exp(log) < 1e44")["log"].tolist() == [100]
