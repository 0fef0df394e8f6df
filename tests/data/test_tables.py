import csv
import gzip
import io

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from countzoo.data.tables import read_numbers, read_table
from countzoo.errors import InputError

PLAIN = "gene,a,b\n001,100000,12\nNA,0,3\nGène,4,5\n"
SPELLINGS = {
    "plain": PLAIN.encode(),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf16": PLAIN.replace(",", "\t").encode("utf-16"),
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
        (PLAIN.encode("cp1252"), r"not UTF-8 text \(see line 4\)"),
        (PLAIN.encode("utf-16-le"), "not UTF-8"),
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
