import codecs
import re

import numpy as np
import pandas as pd
import pytest

from daskscreen.errors import InputError, InputWarning
from daskscreen.io.catalogs import delimited, read_catalog
from daskscreen.io.text import find_encoding
from tests.io.catalogs.checks import assert_same, rows_of


def under_header(text, lines):
    return text.replace("\n", f"\n{lines}\n", 1)


SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "latin-1": lambda text: f"# Mesuré à 5°\n{text}".encode("latin-1"),
    "empty lines above": lambda text: "\n" * 60 + text,
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last newline": str.rstrip,
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "spaces and decimal commas": lambda text: text.replace(",", " ").replace(".", ","),
    "bars": lambda text: text.replace(",", " | "),
    "titles": lambda text: f"sep=,\nGalaxies of 2024,,,,\nBy a, b, c, d, e\n\n{text}",
    "comments": lambda text: "# a, b, c, d, e\n" + text.replace("G7\n", "G7\n  # 1,2,3,4,5\n"),
    "commented header": lambda text: "# 60 rows\n#" + under_header(text, "# a,b,c,d,e"),
    "prose": lambda text: "# " + under_header(text.replace(",", " "), "# RA and Dec are J2000"),
    "aligned": lambda text: "# " + text.replace(",", "   ").replace("G7\n", "G7 # odd one\n"),
    "vizier": lambda text: (
        "#RESOURCE=yCat\n\n#Column\tra\t(F8.4)\tRA\t[ucd]\n"
        + under_header(text, " ,deg,deg, ,\n---,-----,-----,--,---").replace(",", "\t")
    ),
    "blank rows": lambda text: under_header(text, "").replace("G7\n", "G7\n\n  \n,,,,\n") + "\n\n",
    "stray spaces": lambda text: text.replace(",", " , ").replace("\n", " \n "),
    "all quoted": lambda text: re.sub(r"[^,\n]+", r' "\g<0>"', text),
    "dashes for units": lambda text: under_header(text, ",-,-,-,"),
    "signs": lambda text: text.replace(",-", ",−").replace("\n4", "\n+4"),
    "joined files": lambda text: text.replace("G7\n", "G7\nid,ra,dec,z,name\n"),
}


@pytest.fixture
def save(tmp_path):
    def write(text):
        (tmp_path / "catalog.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / "catalog.txt"

    return write


@pytest.mark.parametrize("way", SAVED)
def test_text_as_it_gets_saved_gives_the_clean_catalog(way, clean, save, small_pieces):
    assert_same(rows_of(save(SAVED[way](clean.to_csv(index=False)))), clean)


def test_no_row_is_lost_or_repeated_wherever_a_piece_ends(save, monkeypatch):
    path = save("ra,dec\n" + "".join(f"{index}.5,7\n" for index in range(8, 14)))
    for size in range(1, 16):
        monkeypatch.setattr(delimited, "PIECE_BYTES", size)
        assert rows_of(path).ra.tolist() == [8.5, 9.5, 10.5, 11.5, 12.5, 13.5]


@pytest.mark.parametrize(("codec", "stated"), [("latin-1", None), ("iso8859-2", "iso8859-2")])
def test_names_keep_their_letters(codec, stated, save):
    name = "Łódź" if stated else "Ångström"
    path = save(f"ra,dec,name\n10,20,{name}\n".encode(codec))
    assert rows_of(path, encoding=stated).name.tolist() == [name]


@pytest.mark.parametrize(("codec", "stated"), [("utf-8", "utf-8-sig"), ("utf-16-le", "utf-16")])
def test_a_stated_encoding_with_no_mark_is_read_in_blocks(codec, stated, clean, save, small_pieces):
    path = save(clean.to_csv(index=False).encode(codec))
    assert find_encoding(path.name, path.read_bytes(), stated) == codec
    assert_same(rows_of(path, encoding=stated), clean)


def test_joined_files_with_their_columns_in_another_order_are_refused(save):
    with pytest.raises(InputError, match=r"second header.*dec, ra"):
        read_catalog(save("ra,dec\n10.5,20.5\ndec,ra\n21.5,11.5\n"))


def test_two_whole_numbers_are_not_one_with_a_decimal_comma(save):
    rows = rows_of(save("ra,dec\n150,2\n,\n151,3\n"))
    np.testing.assert_array_equal(rows, [[150, 2], [np.nan, np.nan], [151, 3]])


def test_one_stray_byte_spoils_no_other_name(save):
    path = save("ra,dec,name\n10,20,Łódź\n".encode() + b"11,21,caf\xe9\n")
    assert rows_of(path).name.tolist() == ["Łódź", "café"]


def test_ids_stay_exact_and_text_stays_text(save):
    rows = rows_of(
        save(
            "ra,dec,id,big,huge,code,tag,ok,note\n"
            f'10,20,{2**62 + 1},{2**64 - 1},{10**22 + 1},007,NA,True,"a, ""b""\nc"\n'
            f"11,21,,1,{10**22 + 3},010,1e5x,false,#1\n"
            "12,22,NaN,2,,1,,TRUE,\n"
        )
    )
    assert rows.id.tolist() == [2**62 + 1, pd.NA, pd.NA]
    assert rows.big.tolist() == [2**64 - 1, 1, 2]
    assert rows.huge[0] == str(10**22 + 1)
    assert rows.code.tolist() == ["007", "010", "1"]
    assert rows.tag[0] == "NA"
    assert rows.ok.tolist() == [True, False, True]
    assert rows.note[:2].tolist() == ['a, "b"\nc', "#1"]


@pytest.mark.parametrize("blank", ["", "nan", "NULL", "--", "#N/A", "inf", "-999"])
@pytest.mark.parametrize("at", [0, 30])
def test_a_row_with_no_position_is_kept(blank, at, clean, save):
    written = clean[["ra", "dec", "id"]].astype(object)
    written.loc[at, ["ra", "dec"]] = blank
    rows = rows_of(save(written.to_csv(index=False)))
    assert rows.id.tolist() == clean.id.tolist()
    assert np.flatnonzero(rows.ra.isna()).tolist() == [at]


@pytest.mark.parametrize("first", ["A,,", "A,--,--", "A,NULL,", "A,unknown,unknown", '"A","",""'])
@pytest.mark.parametrize("header", ["name,x,y\n", "# name,x,y\n", "name,x,y\n,deg,deg\n", ""])
def test_a_first_row_with_only_a_name_is_counted(header, first, save):
    rows = rows_of(save(f"{header}{first}\nB,194.5,27.5\nC,10.5,3.25\n"), ra=1, dec=2)
    assert rows.iloc[:, 0].tolist() == ["A", "B", "C"]
    np.testing.assert_array_equal(rows.ra, [np.nan, 194.5, 10.5])


@pytest.mark.parametrize("line", [",,,km/s", "str,float,float,float", "Name,East,North,Speed"])
def test_a_second_line_of_the_header_is_no_row(line, save):
    rows = rows_of(save(f"name,ra,dec,v\n{line}\nB,194.5,27.5,300\nC,10.5,3.25,-20\n"))
    assert rows.v.tolist() == [300, -20]


def test_a_first_row_of_two_blanks_is_counted_like_a_later_one(save):
    assert rows_of(save("ra,dec\n,\n150.5,2.5\n,\n")).ra.isna().tolist() == [True, False, True]


def test_among_decimal_commas_a_point_parts_thousands(save):
    rows = rows_of(
        save(
            "ra;dec;members;v;mag\n"
            "197,87;-1,34;228;-1.250,5;19.345\n"
            "194,95;27,98;1.656;300,25;20.125\n"
            "10,5;3,2;1.200.000;12.000;18.500\n"
        )
    )
    assert rows.ra.tolist() == [197.87, 194.95, 10.5]
    assert rows.members.tolist() == [228, 1656, 1200000]
    assert rows.v.tolist() == [-1250.5, 300.25, 12000]
    assert rows.mag.tolist() == ["19.345", "20.125", "18.500"]  # Either mark could be meant.


def test_a_point_far_from_the_judged_rows_parts_thousands_too(save):
    lines = ["ra;dec;n", "10,5;3,2;1.656", *["10,5;3,2;7"] * 300]
    assert rows_of(save("\n".join(lines))).n[:2].tolist() == [1656, 7]


def test_among_decimal_points_a_comma_is_no_decimal_mark(save):
    rows = rows_of(save("ra;dec;n\n197.875;11.125;228\n194.625;27.375;1,656\n"))
    assert rows.ra.tolist() == [197.875, 194.625]
    assert rows.n.tolist() == ["228", "1,656"]


@pytest.fixture
def long_text(monkeypatch):
    """Lines of which only a few are sampled, as in a file of gigabytes."""
    monkeypatch.setattr(delimited, "SURVEYED_BYTES", 2**14)
    monkeypatch.setattr(delimited, "PIECE_BYTES", 2**15)
    monkeypatch.setattr("daskscreen.io.catalogs.contents.PARTITION_ROWS", 2000)
    rows = [f"10.5,20.5,{2**62 + at},{1 if at < 5000 else 0.5}" for at in range(8000)]
    return ["ra,dec,id,weight", *rows]


def test_types_hold_through_a_long_file(long_text, save):
    long_text[4100] = "10.5,20.5,,1"
    rows = rows_of(save("\n".join(long_text)))
    assert rows.weight.sum() == 6500
    assert rows.id.isna().sum() == 1
    assert rows.id.iloc[-1] == 2**62 + 7999


@pytest.mark.parametrize(("line", "cause"), [("10,20,x7,1", "'id'.*x7"), ("10,20", "2 columns")])
def test_a_fault_deep_in_a_long_file_is_an_input_error(line, cause, long_text, save):
    long_text[4100] = line
    frame = read_catalog(save("\n".join(long_text)))
    with pytest.raises(InputError, match=cause):
        frame.compute()


@pytest.mark.parametrize("at", [1, 2, 20])
@pytest.mark.parametrize("line", ["1.5,2.5", "1.5,2.5,a,b", '1.5,2.5,"a'])
def test_a_faulty_row_is_named_not_skipped(line, at, save):
    lines = ["ra,dec,name", *["10.5,20.5,G"] * 30]
    lines[at] = line
    with pytest.raises(InputError, match=re.escape(line)):
        read_catalog(save("\n".join(lines)))


def test_columns_with_no_header_are_asked_for_by_number(clean, tmp_path):
    np.savetxt(path := tmp_path / "bare.txt", clean[["z", "ra", "dec"]])
    with pytest.raises(InputError, match="`ra=0, dec=1`"):
        read_catalog(path)
    assert_same(rows_of(path, ra="1", dec=2), clean[["z", "ra", "dec"]].rename(columns={"z": "0"}))


@pytest.mark.parametrize("width", [19, 24])
def test_thumbstack_catalogs_are_recognised(width, clean, tmp_path):
    table = np.zeros((len(clean), width))
    table[:, :3], table[:, 15] = clean[["ra", "dec", "z"]], 300 * clean.z
    np.savetxt(path := tmp_path / "catalog.txt", table)
    expected = clean[["ra", "dec", "z"]].assign(vR=300 * clean.z)
    assert_same(rows_of(path)[expected.columns], expected)
    np.savetxt(path, np.column_stack([np.arange(len(clean)), table[:, 1:]]))
    with pytest.raises(InputError, match="no header"):
        read_catalog(path)


NOTES = [
    "one, two; three | four",
    "1.25;2.25;3.25;4.25;5.25;6.25 7.25 8.25 9.25 10.25 11.25 12.25",
    "first\nsecond, third, fourth, fifth",
    'a "word",\n\n# no comment\n,,,\nlast',
    "\nbetween breaks\n",
    ',"",',
    "plain",
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["notes.csv", "notes.csv.gz"])
@pytest.mark.parametrize(("sep", "end"), [(",", "\n"), (";", "\r\n"), ("\t", "\n"), (" ", "\n")])
def test_quoted_cells_are_whole_wherever_a_piece_ends(sep, end, name, clean, tmp_path, monkeypatch):
    notes = np.resize(NOTES, 21).tolist()
    table = clean[["ra", "dec"]][:21].assign(**{"note,\nif any": notes, "last": notes[::-1]})
    table.to_csv(tmp_path / name, sep=sep, lineterminator=end, index=False)
    monkeypatch.setattr(delimited, "LONGEST_CELL", 400)
    for size in (61, 333, 10_000):
        monkeypatch.setattr(delimited, "PIECE_BYTES", size)
        rows = rows_of(tmp_path / name)
        assert rows.ra.tolist() == table.ra.tolist()
        assert rows["note, if any"].tolist() == [note.strip() for note in notes]
        assert rows["last"].tolist() == [note.strip() for note in notes[::-1]]


@pytest.mark.parametrize("note", ["\nfree text\n", "a\n1.5,2.5\nb"])
def test_line_breaks_that_begin_late_in_a_long_file(note, long_text, save):
    lines = [f"{line},G" for line in long_text]
    lines[3000:7000] = [f'{line},"{note}"' for line in long_text[3000:7000]]
    rows = rows_of(save("\n".join(lines)))
    assert rows.id.tolist() == [2**62 + at for at in range(8000)]
    assert (note.strip() == rows.G).sum() == 4000


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("sep", "mark"), [(",", '3"'), (" ", '3"'), (" ", '"')])
def test_marks_for_arcseconds_and_ditto_open_no_quote(sep, mark, save, small_pieces):
    lines = [["ra", "size", "dec"], *[["10.5", mark, "20.5"]] * 100]
    assert rows_of(save("\n".join(map(sep.join, lines))))["size"].tolist() == [mark] * 100


def test_rows_between_two_stray_quotes_are_named(save):
    with pytest.warns(InputWarning, match="stray quotes"):
        read_catalog(save('ra,dec,name\n1.5,2.5,A\n1.5,2.5,"B\n3.5,4.5,C\n5.5,6.5,D"\n'))


@pytest.mark.parametrize("mark", ["\t", " | ", " ; "])
def test_a_number_within_a_name_is_no_column(mark, tmp_path):
    rows = [["name", "ra", "dec"], ["Abell 1689", "197.9", "-1.3"], ["Abell 2744", "3.6", "-30.4"]]
    (tmp_path / "clusters.txt").write_text("".join(mark.join(row) + "\n" for row in rows))
    found = rows_of(tmp_path / "clusters.txt")
    assert found.to_numpy().tolist() == [["Abell 1689", 197.9, -1.3], ["Abell 2744", 3.6, -30.4]]
