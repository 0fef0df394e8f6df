import datetime
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from arro3.core import Array, DataType, Table
from arro3.io import write_parquet
from openpyxl import Workbook

from countzoo.design.formula import build_design
from countzoo.errors import CountzooWarning, InputError
from countzoo.readers.read import read

pytestmark = pytest.mark.filterwarnings("error::countzoo.errors.CountzooWarning")

SHEET = pd.DataFrame({"group": ["b", "a"]}, index=["s2", "s1"])


def feature_counts(first, second):
    return (
        f'# Program:featureCounts v2.0.6; Command:"featureCounts" "-a" "genes.gtf" "{first}" "{second}" \n'
        f"Geneid\tChr\tStart\tEnd\tStrand\tLength\t{first}\t{second}\n"
        "g1\t1;1\t10;50\t20;90\t+;+\t52\t1\t2\n"
        f"g2\t{'X;' * 70_000}X\t5\t9\t-\t5\t3\t4\n"
    )


def workbook(path, rows, formats=()):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    for cell, code in formats:
        book.active[cell].number_format = code
    book.create_sheet("Read me").append(["Counted in May"])
    book.save(path)
    return path


@pytest.mark.parametrize(
    "path",
    [
        "{}",
        "/data/bam/{}.sorted.bam",
        r"C:\bam\{}.bam",
        "star/{}/Aligned.sortedByCoord.out.bam",
        "{}_Aligned.sortedByCoord.out.bam",
    ],
)
@pytest.mark.parametrize("sheet", [None, SHEET], ids=["alone", "with a sheet"])
def test_feature_counts(write, path, sheet):
    data = read(write("counts.txt", feature_counts(path.format("s1"), path.format("s2"))), sheet)
    assert data.to_df().to_dict("index") == {"s1": {"g1": 1, "g2": 3}, "s2": {"g1": 2, "g2": 4}}
    assert data.var["Length"].tolist() == [52, 5]


def test_the_sheet_chooses_how_much_of_a_bam_path_is_the_id(write):
    path = write("counts.txt", feature_counts("x/s1.hg38.dedup.bam", "x/s2.hg38.dedup.bam"))
    for form in ("{}", "{}.hg38", "{}.hg38.dedup.bam", "x/{}.hg38.dedup.bam"):
        assert read(path, SHEET.rename(index=form.format)).obs["group"].tolist() == ["a", "b"]
    with pytest.raises(InputError, match="ids do not match"):  # Only an ending that all share is cut.
        read(write("counts.txt", feature_counts("s1_2.bam", "s2_1.bam")), SHEET)


def test_annotation_goes_to_the_features(write):
    text = "id,symbol,s1,entrez,s2,note\ng1,A,1,7157,2,odd\ng2,NA,3,672,4,\n"
    path = write("counts.csv", text)
    for source in (path, pd.read_csv(path, keep_default_na=False)):
        data = read(source, SHEET)
        assert data.X.tolist() == [[1, 3], [2, 4]]
        assert data.var[["symbol", "entrez"]].to_dict("list") == {
            "symbol": ["A", "NA"],
            "entrez": [7157, 672],
        }
    with pytest.raises(InputError, match=r"but not in the sample sheet: 's3'"):
        read(write("counts.csv", text.replace("entrez", "s3")), SHEET)
    with pytest.raises(InputError, match="Put the ids first"):
        read(write("counts.csv", "s1,s2,gene\n1,2,g1\n3,4,g2\n"))


def test_samples_in_rows_are_told_by_their_ids(write):
    path = write("counts.csv", "sample,tissue,Batch,g1,g2\ns1,gut,1,5,6\ns2,lung,2,7,8\n")
    with pytest.warns(CountzooWarning, match="label the rows"):
        data = read(path, SHEET.assign(batch=[2, 1]))
    assert data.to_df().to_dict("index") == {"s1": {"g1": 5, "g2": 6}, "s2": {"g1": 7, "g2": 8}}
    assert data.obs[["tissue", "group"]].to_numpy().tolist() == [["gut", "a"], ["lung", "b"]]

    wide = write("counts.csv", "id,g1,g2,g3\ns1,1,2,3\ns2,4,5,6\n")
    assert list(read(wide).obs_names) == ["g1", "g2", "g3"]
    numbered = read(write("counts.csv", "id,1,2\n1,5,6\n2,7,8\n"), SHEET.set_axis(["2", "1"]))
    assert numbered.X.tolist() == [[5, 7], [6, 8]]
    with pytest.raises(InputError, match="transposed"):
        read(AnnData(data.to_df().T), SHEET)


def test_a_workbook_keeps_its_ids(tmp_path):
    rows = [["Counts"], [], [None, "gene", 1, "NA"], [None, "SEPT2", 1e5, "12"], [None, "1e5", 0, 3.0]]
    counts = workbook(tmp_path / "counts.xlsx", rows, [("C3", "000")])
    sheet = workbook(tmp_path / "samples.xlsx", [["id", "dose"], ["NA", 0.5], ["001", 2]])
    data = read(counts, sheet)
    assert data.to_df().to_dict("index") == {"001": {"SEPT2": 1e5, "1e5": 0}, "NA": {"SEPT2": 12, "1e5": 3}}
    assert data.obs["dose"].tolist() == [2, 0.5]


def test_genes_that_became_dates_get_a_message(tmp_path, write):
    path = workbook(tmp_path / "counts.xlsx", [["gene", "a"], [datetime.date(2024, 9, 2), 1], ["TP53", 2]])
    with pytest.warns(CountzooWarning, match="'2024-09-02' look like gene names .* dates"):
        read(path)
    with pytest.raises(InputError, match=r"Duplicate.*'1-Mar' look like gene names"):
        read(write("counts.csv", "gene,a\n1-Mar,1\n1-Mar,2\n"))
    assert read(write("counts.csv", "gene,a\nSEPT2,1\nMARCH1,2\nSep15,3\nOct-4,4\n")).n_vars == 4


def test_a_workbook_that_expands_absurdly_is_refused(tmp_path):
    sprawling = Workbook()
    sprawling.active["XFD100000"] = 1
    sprawling.save(tmp_path / "wide.xlsx")
    with pytest.raises(InputError, match="spans more than"):
        read(tmp_path / "wide.xlsx")
    with zipfile.ZipFile(
        path := workbook(tmp_path / "big.xlsx", [["a"]]), "a", zipfile.ZIP_DEFLATED
    ) as archive:
        archive.writestr("xl/sharedStrings2.xml", b" " * 60 * 10**6)
    with pytest.raises(InputError, match="expands to 60,"):
        read(path)


def test_parquet(tmp_path):
    def parquet(name, columns, **notes):
        arrays = {
            key: Array(cells, DataType.string() if isinstance(cells[0], str) else DataType.int64())
            for key, cells in columns.items()
        }
        write_parquet(Table.from_pydict(arrays, metadata=notes), tmp_path / name)
        return tmp_path / name

    ids, counts = ["001", "NA"], {"s1": [1, 3], "s2": [2, 4]}
    sheet = parquet("samples.parquet", {"id": ["s2", "s1"], "dose": [20, 10]})
    indexed = json.dumps({"index_columns": ["__index_level_0__"]})
    for path in (
        parquet("plain.parquet", {"gene": ids} | counts),
        parquet("pandas.parquet", counts | {"__index_level_0__": ids}, pandas=indexed),
    ):
        data = read(path, sheet)
        assert data.to_df().to_dict("index") == {"s1": {"001": 1, "NA": 3}, "s2": {"001": 2, "NA": 4}}
        assert data.obs["dose"].tolist() == [10, 20]
    assert list(read(parquet("entrez.parquet", {"x": [7157, 672]} | counts)).var_names) == ["7157", "672"]
    run = json.dumps({"index_columns": [{"kind": "range", "name": "id", "start": 5, "stop": 7, "step": 1}]})
    assert read(parquet("run.parquet", counts, pandas=run)).to_df().to_dict("list") == {
        "5": [1, 2],
        "6": [3, 4],
    }
    with pytest.raises(InputError, match="gene 'NA' in sample 's1' is missing"):
        read(parquet("gap.parquet", {"gene": ids, "s1": [1, None]}))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="not a complete Parquet file"):
        read(path)


@pytest.mark.parametrize(
    ("delimiter", "cells", "expected"),
    [
        (";", ["1,5", "2,125"], [1.5, 2.125]),
        (";", ["1.200.000", "950.000"], [1_200_000, 950_000]),
        (";", ["1.200", "950"], ["1.200", "950"]),
        ("\t", ["1,200,000", "950,000"], [1_200_000, 950_000]),
        ("\t", ["1,200", "950"], ["1,200", "950"]),
        ("\t", ["0,5", "12,25"], [0.5, 12.25]),
        ("\t", ["T\u00a0cell", "T cell"], ["T cell", "T cell"]),
        ("\t", ["1,2", "3,4"], ["1,2", "3,4"]),
    ],
)
def test_numbers_in_a_sheet(write, delimiter, cells, expected):
    sheet = write("samples.csv", "id|x\ns1|{}\ns2|{}\n".format(*cells).replace("|", delimiter))
    column = read(write("counts.csv", "gene,s1,s2\ng1,1,2\n"), sheet).obs["x"]
    assert column.tolist() == expected


def test_a_design_finds_its_columns_whatever_their_spaces_and_case(samples):
    untidy = samples.rename(columns={"group": "Cell Type", "sex": "SEX"})
    found = build_design("~ `cell type` + sex", untidy)
    assert np.array_equal(found.matrix, build_design("~ group + sex", samples).matrix)


@pytest.mark.parametrize(("name", "values"), [("year", [2019, 2020, 2021]), ("Donor_ID", [104, 371, 2250])])
def test_numbers_that_may_be_labels_are_questioned(name, values):
    with pytest.warns(CountzooWarning, match=rf"write C\({name}\)"):
        build_design(f"~ {name}", pd.DataFrame({name: values * 2}))


@pytest.fixture(scope="module")
def counts():
    random = np.random.default_rng(0)
    means = random.lognormal(4, 2, (2000, 1)) * random.gamma(20, 1 / 20, (2000, 4))
    return pd.DataFrame(random.poisson(means), [f"g{at}" for at in range(2000)], list("abcd"))


@pytest.mark.parametrize("rounded", [False, True])
def test_normalised_and_logged_values_are_refused(counts, rounded):
    assert read(counts).shape == (4, 2000)
    for values, sign in [(counts / counts.sum() * 1e6, "as CPM"), (np.log2(counts + 1), "after a logarithm")]:
        with pytest.raises(InputError, match=f"look normalised.*{sign}"):
            read(values.round() if rounded else values)


def test_counts_that_only_resemble_cpm_can_be_read(counts):
    shares = (counts / counts.sum()).to_numpy().T
    subsampled = np.random.default_rng(0).multinomial(10**6, shares)
    for source in (pd.DataFrame(subsampled.T, counts.index), AnnData(np.rint(shares * 1e6))):
        with pytest.warns(CountzooWarning, match="look normalised"):
            assert read(source).shape == (4, 2000)
    assert read(pd.DataFrame(np.random.default_rng(0).poisson(8, (500, 3)), counts.index[:500])).n_vars == 500


def test_featurecounts_extra_attributes_are_no_samples(write):
    header = "Geneid\tChr\tStart\tEnd\tStrand\tLength\tgene_name\tlevel\tout/a.bam\tout/b.bam\n"
    data = read(path := write("counts.txt", header + "g1\t1\t5\t9\t+\t5\tA\t2\t7\t8\n"))
    assert data.to_df().to_dict("index") == {"a": {"g1": 7}, "b": {"g1": 8}}
    assert data.var["level"].tolist() == [2]
    assert read(path, write("samples.csv", "id,x\nlevel,1\nout/a.bam,2\nout/b.bam,3\n")).n_obs == 3


def test_htseqs_table_without_a_header_is_questioned_beside_a_sheet(write):
    with pytest.warns(CountzooWarning, match="add a header"), pytest.raises(InputError, match="do not match"):
        read(write("counts.tsv", "g1\t19\t74\ng2\t0\t136\n"), write("samples.csv", "id,x\na,1\nb,2\n"))


@pytest.mark.parametrize(("notes", "levels"), [({"pandas": "{}"}, ["wt", "ko"]), ({}, ["ko", "wt"])])
def test_a_parquet_sheets_factors_stay_factors(tmp_path, notes, levels):
    def factor(cells, kind):
        return Array(cells, kind).cast(DataType.dictionary(DataType.int8(), kind))

    columns = {
        "id": Array([b"a", b"b"], DataType.binary()),
        "strain": factor(["wt", "ko"], DataType.string()),
        "batch": factor([3, 1], DataType.int64()),
        "dose": Array([0.5, 2], DataType.float64()).cast(DataType.decimal128(4, 1)),
    }
    write_parquet(Table.from_pydict(columns, metadata=notes), tmp_path / "samples.parquet")
    sheet = read(pd.DataFrame({"a": [1], "b": [2]}, ["g1"]), tmp_path / "samples.parquet").obs
    assert sheet.to_dict("list") == {"strain": ["wt", "ko"], "batch": [3, 1], "dose": [0.5, 2]}
    assert [list(sheet[name].cat.categories) for name in ("strain", "batch")] == [levels, [1, 3]]
    assert sheet["dose"].dtype == float
