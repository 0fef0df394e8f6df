import csv
import gzip
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from countzoo.errors import CountzooWarning, InputError
from countzoo.readers.numbers import read_numbers
from countzoo.readers.tables import read_table

PLAIN = "gene,a,b\n001,100000,12\nNA,0,3\nGène,4,5\n"
SPELLINGS = {
    "plain": PLAIN.encode(),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf16 without a mark": PLAIN.encode("utf-16-le"),
    "title": ("Counts of 3 May\n" + PLAIN).encode(),
    "padded titles": ("Counts,,\n,,\nby Ann,,\n" + PLAIN).encode(),
    "title with other delimiters": ("Counts, raw; run 2\n\n" + PLAIN.replace(",", "\t")).encode(),
    "comments below": PLAIN.replace("NA", "# checked, twice\nNA").encode() + b"#end\n",
    "empty columns": "".join(f",{line.replace(',', ',,', 1)}\n" for line in PLAIN.splitlines()).encode(),
    "spaces after quotes": '"gene" ,"a" ,"b" \n"001" ,100000,12\nNA,0,3\nGène,4,5\n'.encode(),
    "decimal commas": "gene;a;b\n001;100.000;12,0\nNA;0,0;3\nGène;4;5\n".encode(),
    "thousands commas": 'gene,a,b\n001,"100,000.00",12.00\nNA,0,3\nGène,4,5\n'.encode(),
    "thousands spaces": PLAIN.replace("100000", "100\u202f000").encode(),
    "thousands apostrophes": PLAIN.replace("100000", "100'000").encode(),
    "utf32": PLAIN.encode("utf-32"),
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
    "combining accent": PLAIN.replace("è", "e\u0300").encode(),
    "crlf": PLAIN.replace("\n", "\r\n").encode(),
    "cr": PLAIN.replace("\n", "\r").encode(),
    "semicolons": PLAIN.replace(",", ";").encode(),
    "excel hint": ("sep=;\n" + PLAIN.replace(",", ";")).encode(),
    "stray spaces": PLAIN.replace(",", " , ").encode(),
    "blank lines": ("\n" + PLAIN.replace("\n", "\n\n,,\n")).encode(),
    "comment": ("# made by a tool, version 2\n" + PLAIN).encode(),
    "hash in header": ("#" + PLAIN).encode(),
    "trailing delimiters": PLAIN.replace("\n", ",\n").encode(),
    "trailing delimiters below the header": "gene,a,b\n001,100000,12,\nNA,0,3,\nGène,4,5,\n".encode(),
    "write.csv": '"","a","b"\n"001",1e+05,12.0\n"NA",0,3\n"Gène",4,5\n'.encode(),
    "write.table": '"a" "b"\n"001" 1e+05 12\n"NA" 0 3\n"Gène" 4 5'.encode(),
    "short header": "a\tb\n001\t1e+05\t12\nNA\t0\t3\nGène\t4\t5\n".encode(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_table(tmp_path, spelling):
    (path := tmp_path / "counts.txt").write_bytes(SPELLINGS[spelling])
    assert read_numbers(path, "counts").to_dict("split") == {
        "index": ["001", "NA", "Gène"],
        "columns": ["a", "b"],
        "data": [[100000, 12], [0, 3], [4, 5]],
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\n \n", "is empty"),
        (b"gene,a,b\n", "0 features and 2 samples"),
        (b"gene,a\n" + "ген".encode("cp1251") + b",1\n", r"neither UTF-8 nor .*line 2"),
        (PLAIN.encode() + "Géne,1,1\n".encode("cp1252"), "neither UTF-8 nor"),
        (b"\xd0\xcf\x11\xe0\xa1\0\0", "old or password-protected Excel"),
        (b"gene,a,b\ng1,1_2,1\n", "not a number: '1_2'"),
        (b"gene;a;b\ng1;1.5;1,5\n", "'1,5', but other cells show that the decimal mark is '.'"),
        (b"gene;a;b\ng1;25.000;13.000\ng2;7;9\n", "'25.000'.*thousands"),
        (b"gene,a\ng1,1,2,3\ng2,3,4,5\n", "Line 2 .* 4 fields"),
        (b"gene,a,b\ng1,1,2\ng2\n", "Line 3 .* 1 fields"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], "damaged or incomplete"),
        (b"gene,a,b\ng1,1,2\n\ng2,3\n", "Line 4 .*'g2'.* 2 fields"),
        (b"gene,a,b\ng1,1,2,3\ng2,3,4\n", "Line 2 .* 4 fields"),
        (b"gene,a,\ng1,1,2\n", "Line 2 .* name every column"),
        (b"gene,,b\ng1,1,2\n", "column number 2 has no name"),
        (b"gene,a,a\ng1,1,2\n", "Duplicate column names .*'a'"),
        (b"gene,a\ng1,1\ng1 ,2\n", "Duplicate feature names .*'g1'"),
        (b"gene,a\ng1,1\n,2\n", "feature number 2 has no name"),
        (b'gene,a\n"g1,1\ng2,2\n', "line 2 .*quotation marks"),
        (b"gene,a;b\ng1,1;2\n", "Cannot tell which"),
        (b"gene,a,b\ng1,1,\n", "gene 'g1' in sample 'b' is missing"),
        (b"gene,a,b\ng1,NA,1\n", "gene 'g1' in sample 'a' is missing"),
        (b"gene,a,b\ng1,1,many\n", "gene 'g1' in sample 'b' is not a number: 'many'"),
        (b'gene,a\ng1,"1,200"\n', "'1,200'.*thousands"),
        (b"gene;a;b\ng1;1.000;12\n", "'1.000'.*thousands"),
    ],
)
def test_bad_tables_are_refused_by_name(tmp_path, content, message):
    (path := tmp_path / "counts.csv").write_bytes(content)
    with pytest.raises(InputError, match=message) as refusal:
        read_numbers(path, str(path))
    assert str(path) in str(refusal.value)


def test_a_fixed_number_of_decimals_is_not_a_thousands_separator(tmp_path):
    (path := tmp_path / "counts.csv").write_text("gene,a,b\ng1,1.000,12.000\n")
    assert read_numbers(path, "counts").to_numpy().tolist() == [[1, 12]]


def test_a_windows_code_page_is_read_and_announced(tmp_path):
    (path := tmp_path / "counts.csv").write_bytes(PLAIN.encode("cp1252"))
    with pytest.warns(CountzooWarning, match="Windows-1252, which gives 'Gène' in line 4"):
        assert read_numbers(path, "counts").index[-1] == "Gène"


@pytest.mark.parametrize(
    ("text", "header"),
    [
        ("group\ns1\ta\ns2\tb\n", ["", "group"]),
        (",group\ns1,a\ns2,b\n", ["", "group"]),
        ("My samples\nid,group\ns1,a\ns2,b\n", ["id", "group"]),
        ("Samples,\nid,group\ns1,a\ns2,b\n", ["id", "group"]),
        ("Samples\n\nid,group\ns1,a\ns2,b\n", ["id", "group"]),
    ],
)
def test_a_title_is_told_from_the_short_header_of_one_column(write, text, header):
    table = read_table(write("samples.txt", text))
    assert (list(table), table.to_numpy().tolist()) == (header, [["s1", "a"], ["s2", "b"]])


def test_known_columns_may_be_in_any_case(write):
    assert list(read_table(write("pairs.csv", " Gene ,TARGET\ng,t\n"), names=["gene", "target"])) == [
        "gene",
        "target",
    ]


def test_a_gzip_that_expands_absurdly_is_refused(tmp_path):
    (path := tmp_path / "counts.tsv.gz").write_bytes(gzip.compress(b"0" * 10**6, mtime=0) * 5000)
    with pytest.raises(InputError, match="expands from"):
        read_table(path)


@pytest.mark.parametrize(
    ("cell", "value"), [("007", 7), ("1" + "0" * 20, 1e20), ("", None), ('"1\t2"', None)]
)
def test_a_wide_row_of_digits(write, cell, value):
    path = write("counts.csv", ",".join(["id", *"abcdefghijklmn"]) + f"\ng1,{cell}" + ",5" * 13)
    if value is None:
        with pytest.raises(InputError, match="gene 'g1' in sample 'a'"):
            read_numbers(path, "counts")
    else:
        assert read_numbers(path, "counts").to_numpy().tolist() == [[value] + [5] * 13]


counts = st.one_of(st.integers(0, 999), st.integers(0, 10**5), st.integers(0, 10**9))


@given(
    st.lists(st.tuples(counts, counts), min_size=1, max_size=4),
    st.sampled_from([",.", ".,", " ,", "'.", "\u00a0,"]),
    st.sampled_from([0, 1, 2]),
    st.sampled_from(",;\t"),
)
def test_grouped_counts_are_read_right_or_are_refused(tmp_path_factory, rows, marks, decimals, delimiter):
    rows = [*rows, (1200, 7)]
    spelt = [
        [f"{count:,.{decimals}f}".translate(str.maketrans(",.", marks)) for count in row] for row in rows
    ]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(
        [["id", "a", "b"], *([f"g{at}", *row] for at, row in enumerate(spelt))]
    )
    (path := tmp_path_factory.mktemp("table") / "table.txt").write_bytes(text.getvalue().encode())
    if marks[0] in ",." and not decimals and np.max(rows) < 10**6:
        with pytest.raises(InputError, match="is ambiguous"):
            read_numbers(path, "counts")
    else:
        assert np.array_equal(read_numbers(path, "counts"), rows)


@given(st.lists(st.lists(st.sampled_from([*'a1,;\t"\n\r .#é\0', "b2", "NA"]), max_size=8), max_size=5))
@settings(max_examples=300)
def test_any_text_is_a_table_of_numbers_or_is_refused(tmp_path_factory, lines):
    (path := tmp_path_factory.getbasetemp() / "any.txt").write_bytes("\n".join(map("".join, lines)).encode())
    try:
        with warnings.catch_warnings(action="ignore", category=CountzooWarning):
            table = read_numbers(path, str(path))
    except InputError as refusal:
        assert str(path) in str(refusal)
    else:
        assert table.size and np.isfinite(table.to_numpy()).all()


cells = st.text(st.sampled_from('ab1é,;\t"\n .'), max_size=6).map(str.strip)


@given(st.lists(st.tuples(cells, cells), min_size=1, max_size=5), st.sampled_from(",;\t"))
def test_whatever_a_csv_writer_wrote_comes_back(tmp_path_factory, pairs, delimiter):
    rows = [[f"id{index}", *pair] for index, pair in enumerate(pairs)]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([["id", "x", "y"], *rows])
    (path := tmp_path_factory.mktemp("table") / "table.txt").write_bytes(text.getvalue().encode())
    assert read_table(path).to_numpy().tolist() == rows


def test_a_data_frame_becomes_text_with_its_index_first():
    frame = pd.DataFrame({"target": ["A", None], "n": [1, 2]}, index=pd.Index(["g1", "g2"], name="grna"))
    expected = {"grna": ["g1", "g2"], "target": ["A", ""], "n": ["1", "2"]}
    assert read_table(frame).to_dict("list") == expected
    assert read_table(frame.reset_index()).to_dict("list") == expected
