import csv

import anndata
import numpy as np
import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

import countzoo as cz
from countzoo.cli import app
from tests.helpers import altered

FORMULAS = ["=1+1", "+1", "-2+3", "@SUM(1)", " =1"]
ODD_IDS = [*FORMULAS, "001", "SEPT2", "#N/A", "a;=1+1", 'a,"b"\r=1']


@pytest.fixture
def odd(fit):
    results = fit.results().head(len(ODD_IDS)).assign(feature=ODD_IDS, lower=-np.inf)
    return altered(fit, results=results.rename(columns={"dispersion": "=roi"}))


def test_a_workbook_stores_ids_as_text_and_numbers_as_numbers(odd, tmp_path):
    odd = altered(odd, results=odd.results()[:-1])
    odd.export(tmp_path / "out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert [cell.value for cell in sheet["A"][1:]] == ODD_IDS[:-1]
    assert {cell.data_type for row in sheet for cell in row} == {"s", "n", "b"}
    table = pd.read_excel(tmp_path / "out.xlsx")
    assert list(table) == list(odd.results())
    for column in ("p_value", "lower", "prob_null"):
        np.testing.assert_allclose(table[column].astype(float), odd.results()[column], rtol=1e-14)


@pytest.mark.parametrize(("name", "separator"), [("out.csv", ","), ("out.TSV", "\t")])
def test_text_files_guard_formulas_and_say_so(odd, tmp_path, name, separator):
    with pytest.warns(cz.CountzooWarning, match="apostrophe"):
        odd.export(tmp_path / name)
    with (tmp_path / name).open(newline="") as stream:
        table = pd.DataFrame(csv.DictReader(stream, delimiter=separator))
    assert list(table["feature"]) == [f"'{id}" if id in FORMULAS else id for id in ODD_IDS]
    assert "'=roi" in table and '"a;=1+1"' in (tmp_path / name).read_text()
    np.testing.assert_array_equal([float(x) for x in table["log2_fc"]], odd.results()["log2_fc"])


@pytest.mark.parametrize(
    ("columns", "names"),
    [("deseq2", ["log2FoldChange", "pvalue", "padj"]), ("edger", ["logFC", "PValue", "FDR"])],
    ids=["deseq2", "edger"],
)
def test_other_tools_names_go_only_to_the_same_quantities(fit, tmp_path, columns, names):
    fit.export(tmp_path / "classical.csv", columns, test="wald")
    expected = fit.results(test="wald")[["log2_fc", "p_value", "fdr"]]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "classical.csv")[names], expected)
    posterior = fit.results().rename(columns={"p_value": "prob_null", "prob_null": "p_value"})
    altered(fit, results=posterior).export(tmp_path / "posterior.csv", columns)
    written = set(pd.read_csv(tmp_path / "posterior.csv"))
    assert {names[0], "fdr", "prob_null"} <= written and not written & {*names[1:], "baseMean"}


def test_bad_exports_are_refused_and_leave_no_file(fit, tmp_path):
    with pytest.raises(cz.InputError, match="End its name"):
        fit.export(tmp_path / "out.xls")
    with pytest.raises(cz.InputError, match="Did you mean 'deseq2'"):
        fit.export(tmp_path / "out.csv", "DESeq")
    with pytest.raises(cz.InputError, match="no fold changes"):
        altered(fit, results=fit.results().drop(columns="log2_fc")).export(tmp_path / "out.csv", "edger")
    with pytest.raises(cz.InputError, match="control characters"):
        altered(fit, results=fit.results().assign(feature="a\x01")).export(tmp_path / "out.xlsx")
    assert not list(tmp_path.iterdir())


def test_annotation_matches_by_id(fit, simulation):
    data = simulation.data[:, ::-2].copy()
    data.var_names = ["stranger", *data.var_names[1:]]
    with pytest.warns(cz.CountzooWarning, match="lacks 151 features"):
        fit.annotate(data)
    expected = fit.results().set_index("feature")["log2_fc"][data.var_names[1:]]
    np.testing.assert_array_equal(data.varm["countzoo"]["log2_fc"], [np.nan, *expected])
    with pytest.raises(cz.InputError, match="exists already"):
        fit.annotate(data)


def test_annotation_by_a_column_and_with_several_contrasts(fit, simulation, tmp_path):
    data, results = simulation.data.copy(), fit.results()
    data.var["target"], data.var_names = data.var_names, "probe_" + data.var_names
    both = pd.concat([results.assign(contrast="a/b"), results.assign(contrast="c", log2_fc=1.0)[::-1]])
    with pytest.raises(cz.InputError, match="None of the features"):
        fit.annotate(data)
    altered(fit, results=both).annotate(data, "de", on="target")
    data.write_h5ad(tmp_path / "data.h5ad")
    table = anndata.read_h5ad(tmp_path / "data.h5ad").varm["de"]
    np.testing.assert_array_equal(table["log2_fc:a|b"], results["log2_fc"])
    assert list(table["status:c"]) == list(results["status"])


def test_the_export_command(fit, simulation, tmp_path, monkeypatch):
    def export(*arguments):
        return CliRunner().invoke(app, ["export", "fit.countzoo", "--out", *arguments])

    monkeypatch.chdir(tmp_path)
    fit.save("fit.countzoo")
    simulation.data.copy().write_h5ad("data.h5ad")
    assert export("de.tsv", "--columns", "edger").exit_code == 0
    np.testing.assert_allclose(pd.read_csv("de.tsv", sep="\t")["logFC"], fit.results()["log2_fc"])
    assert "--overwrite" in export("de.tsv").stderr
    assert export("new.h5ad").exit_code == export("new.h5ad", "--into", "de.tsv").exit_code == 2
    assert export("new.h5ad", "--into", "data.h5ad").exit_code == 0
    np.testing.assert_array_equal(anndata.read_h5ad("new.h5ad").varm["countzoo"]["fdr"], fit.results()["fdr"])
