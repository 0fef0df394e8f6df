import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse

from countzoo.errors import CountzooWarning, InputError
from countzoo.readers.read import read

COUNTS = pd.DataFrame([[1, 2, 3], [4, 0, 6]], index=["g1", "g2"], columns=["001", "NA", "1e5"])


def test_sheets_are_matched_by_id_and_ids_stay_text(write):
    data = read(
        write("counts.csv", COUNTS.to_csv()),
        write("samples.csv", "sample,group\n1e5,c\n001,a\nNA,b\n"),
        write("features.tsv", "gene\ttarget\ng2\tB\ng1\tA\n"),
    )
    assert data.X.tolist() == [[1, 4], [2, 0], [3, 6]]
    assert list(data.obs["group"].items()) == [("001", "a"), ("NA", "b"), ("1e5", "c")]
    assert list(data.var["target"].items()) == [("g1", "A"), ("g2", "B")]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1", "-2", "0"], [1, -2, 0]),
        (["0.5", "1e3", "NA"], [0.5, 1000.0, np.nan]),
        (["1", "", "3"], [1.0, np.nan, 3.0]),
        (["01", "02", "10"], ["01", "02", "10"]),
        (["1.1", "1.10", "1.2"], ["1.1", "1.10", "1.2"]),
        (["1_1", "1_2", "2_1"], ["1_1", "1_2", "2_1"]),
        (["1", "2", "12345678901234567890"], ["1", "2", "12345678901234567890"]),
        (["None", "", "NA"], ["None", np.nan, "NA"]),
    ],
)
def test_a_column_is_numeric_only_if_nothing_is_lost(write, cells, expected):
    rows = "".join(f"{sample},{cell}\n" for sample, cell in zip(COUNTS, cells, strict=True))
    column = read(COUNTS, write("samples.csv", "sample,x\n" + rows)).obs["x"]
    assert repr(column.tolist()) == repr(expected)


def test_data_frames_may_hold_ids_in_the_index_or_first_column():
    sheet = pd.DataFrame({"sample": ["NA", "1e5", "001"], "dose": [2, 3, 1]})
    for counts in (COUNTS, COUNTS.reset_index()):
        for samples in (sheet, sheet.set_index("sample"), sheet.sort_values("dose")):
            data = read(counts, samples)
            assert data.obs.to_dict("list") == {"dose": [1, 2, 3]}
            assert data.var_names.tolist() == ["g1", "g2"]


def test_row_numbers_are_not_mistaken_for_numeric_ids():
    counts = COUNTS.set_axis([0, 1, 2], axis=1)
    by_column = pd.DataFrame({"sample": [2, 0, 1], "group": ["c", "a", "b"]})
    by_index = pd.DataFrame({"group": ["c", "a", "b"]}, index=[2, 0, 1])
    for sheet in (by_column, by_index):
        assert read(counts, sheet).obs["group"].tolist() == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("sheet", "message"),
    [
        ("id,x\n001,a\nNA,b\n", r"counts.csv but not in .*samples.csv: '1e5'"),
        ("id,x\n001,a\nNA,b\n1e5,c\nextra,d\n", r"samples.csv but not in .*counts.csv: 'extra'"),
        ("id,x\n001,a\nna,b\n1e5,c\n", "Is 'na' meant to be 'NA'"),
        ("id,x\n001,a\n001,b\nNA,b\n1e5,c\n", r"Duplicate sample names in .*samples.csv: '001'"),
        ("001,a\nNA,b\n1e5,c\n", "starts with the sample '001'. Add a header"),
        ("id,x\nX001,a\nNA,b\n1e5,c\n", "Is 'X001' meant to be '001'.*check.names"),
        ("id,x\n1,a\nNA,b\n1e5,c\n", "Is '1' meant to be '001'"),
        (",id\n1,001\n2,NA\n3,1e5\n", "ids are in the column 'id'"),
    ],
)
def test_unmatched_ids_are_named(write, sheet, message):
    with pytest.raises(InputError, match=message):
        read(write("counts.csv", COUNTS.to_csv()), write("samples.csv", sheet))


def test_summary_rows_are_not_genes(write):
    with pytest.warns(CountzooWarning, match="'__no_feature', 'ambiguous'"):
        data = read(write("counts.tsv", "gene\ta\ng1\t1\n__no_feature\t90\nambiguous\t5\n"))
    assert data.var_names.tolist() == ["g1"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Geneid\tStart\tLength\ta\ng1\t1\t90\t1\n", "'Start', 'Length' .* annotation"),
        ("gene\ta\tb\ng1\t1\t2.5\n", r"counts.tsv, the value for gene 'g1' in sample 'b' is not a whole"),
    ],
)
def test_what_is_not_a_count_is_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read(write("counts.tsv", text))


def test_a_table_without_header_is_questioned(write):
    with pytest.warns(CountzooWarning, match="counts of 'g1', add a header"):
        read(write("counts.csv", "g1,5,7\ng2,1,2\n"))


def test_a_layer_is_used_and_the_callers_object_is_left_alone(tmp_path):
    original = AnnData(COUNTS.T.astype("float32") / 7, layers={"raw": sparse.csr_matrix(COUNTS.T + 2**24)})
    original.obs["kept"], original.obs["group"] = [1, 2, 3], "old"
    original.write_h5ad(tmp_path / "data.h5ad")
    sheet = pd.DataFrame({"group": ["c", "b", "a"]}, index=["1e5", "NA", "001"])
    for source in (original, tmp_path / "data.h5ad"):
        data = read(source, sheet, layer="raw")
        assert (data.X.toarray() - 2**24).tolist() == [[1, 4], [2, 0], [3, 6]]
        assert data.obs.to_dict("list") == {"kept": [1, 2, 3], "group": ["a", "b", "c"]}
    assert set(original.obs["group"]) == {"old"}
    assert original.X.max() < 1
    with pytest.raises(InputError, match=r"Unknown layer.*Did you mean 'raw'"):
        read(original, layer="Raw")


@pytest.mark.parametrize(
    ("features", "text", "types"),
    [
        ("features.tsv.gz", "g1\tA\tGene Expression\ng2\tNA\tCustom\n", ["Gene Expression", "Custom"]),
        ("genes.tsv", "g1\tA\ng2\tNA\n", ["Gene Expression"] * 2),
    ],
)
def test_cell_ranger_folder(write, tmp_path, features, text, types):
    matrix = "%%MatrixMarket matrix coordinate integer general\n2 3 2\n1 3 5\n2 1 7\n"
    write("matrix.mtx.gz", matrix)
    write(features, text)
    write("barcodes.tsv", "c1\nc2\nc3\n")
    data = read(tmp_path)
    assert data.X.toarray().tolist() == [[0, 7], [0, 0], [5, 0]]
    assert data.var.to_dict("list") == {"name": ["A", "NA"], "feature_type": types}

    write("barcodes.tsv", "c1\nc2\n")
    with pytest.raises(InputError, match=r"is 2 x 3, but .* 2 barcodes"):
        read(tmp_path)
    write("barcodes.tsv", "c1\nc2\nc3\n")
    write("matrix.mtx.gz", matrix.removesuffix("2 1 7\n"))
    with pytest.raises(InputError, match="not a complete Matrix Market file"):
        read(tmp_path)


def test_unusable_sources(write, tmp_path):
    for arguments, message in [
        ([tmp_path / "absent.csv"], "Cannot read .*absent.csv"),
        ([tmp_path / "absent.h5ad"], "Cannot read .*absent.h5ad"),
        ([write("text.h5ad", "text")], "not a readable AnnData file"),
        ([tmp_path], "folder without matrix.mtx"),
        ([[]], "a file for each sample"),
        ([tmp_path / "matrix.mtx.gz"], "Give its folder"),
        ([np.ones((2, 2))], "not a ndarray"),
        ([COUNTS, {"001": "a"}], "`samples` must be a path or a DataFrame"),
        ([pd.concat({"x": COUNTS})], "MultiIndex"),
    ]:
        with pytest.raises(InputError, match=message):
            read(*arguments)


def test_pasilla_agrees_with_pandas(shared):
    folder = shared / "data/pasilla"
    data = read(folder / "counts.tsv", folder / "samples.csv")
    expected = pd.read_csv(folder / "counts.tsv", sep="\t", index_col=0)
    found = data.to_df().T
    assert (list(found.index), list(found.columns)) == (list(expected.index), list(expected.columns))
    assert (found.to_numpy() == expected.to_numpy()).all()
    assert data.obs["condition"].tolist() == [sample[:-1] for sample in expected]
