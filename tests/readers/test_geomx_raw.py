import gzip
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import countzoo as cz
from countzoo.cli.config import read_config
from countzoo.cli.record import file_checksums
from countzoo.errors import CountzooWarning, InputError, recorded_warnings

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.errors.CountzooWarning")

WELLS = {"P-A01": {"R1": 2}, "P-A02": {"R3": 7, "R1": 5000, "R5": 1}, "P-A03": {"R2": 4000, "R4": 30}}
SHEET = [
    ["Sample_ID", "slide name", "roi", "area"],
    ["P-A03", "s2", '="002"', 20.5],
    ["P-A01", "No Template Control", None, None],
    ["P-A02", "s1", '="001"', 10],
    ["P-A04", "s2", '="003"', 30],
]


def dcc(name, counts):
    lines = "".join(f"{probe},{count}\n" for probe, count in counts.items())
    return (
        f"<Scan_Attributes>\nID,{name}\n</Scan_Attributes>\n\n<Code_Summary>\n{lines}</Code_Summary>\n\nabc"
    )


def pkc(**targets):
    return json.dumps(
        {
            "Targets": [
                {"DisplayName": name, "CodeClass": kind, "Probes": [{"RTS_ID": probe} for probe in probes]}
                for name, (kind, *probes) in targets.items()
            ]
        }
    )


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([cell.strip('="') if isinstance(cell, str) else cell for cell in row])
    book.save(path)


@pytest.fixture
def raw(tmp_path):
    (tmp_path / "dcc").mkdir()
    for name, counts in WELLS.items():
        (tmp_path / f"dcc/{name}.dcc").write_text(dcc(name, counts))
    (tmp_path / "dcc/._P-A02.dcc").write_bytes(b"\0macOS")
    (tmp_path / "main_v1.0.pkc").write_text(pkc(A=("Endogenous01", "R1", "R2"), Neg=("Negative01", "R3")))
    extra = pkc(B=("Control02", "R4"), Neg2=("Negative02", "R5", "R6"))
    (tmp_path / "spike.pkc.gz").write_bytes(gzip.compress(extra.encode(), mtime=0))
    workbook(tmp_path / "sheet.xlsx", notes=[["made by hand"]], wells=[["A title"], [], *SHEET])
    table = pd.DataFrame(SHEET[1:], columns=SHEET[0]).to_csv(sep="\t", index=False)
    (tmp_path / "worksheet.txt").write_text(f"Experiment Summary\nDate\t1 Jun, 2021\n\nAnnotations\n{table}")
    return tmp_path


def read(raw, sheet="worksheet.txt", panels=None):
    return cz.read(raw / "dcc", raw / sheet, raw if panels is None else [raw / name for name in panels])


@pytest.mark.parametrize("sheet", ["sheet.xlsx", "worksheet.txt"])
@pytest.mark.parametrize("panels", [None, ["main_v1.0.pkc", "spike.pkc.gz"]])
def test_raw_files_become_probe_counts(raw, sheet, panels):
    with recorded_warnings() as warnings:
        data = read(raw, sheet, panels)
    assert data.X.tolist() == [[5000, 0, 7, 0, 1, 0], [0, 4000, 0, 30, 0, 0]]
    assert data.obs.to_dict("index") == {
        "P-A02": {"slide name": "s1", "roi": "001", "area": 10.0},
        "P-A03": {"slide name": "s2", "roi": "002", "area": 20.5},
    }
    assert data.var["target"].tolist() == ["A", "A", "Neg", "B", "Neg2", "Neg2"]
    assert data.var["negative"].tolist() == [False, False, True, False, True, True]
    assert data.var["module"].tolist() == ["main_v1.0"] * 3 + ["spike"] * 3
    absent, control = warnings
    assert "'P-A04'" in absent and "no DCC file" in absent
    assert "'P-A01'" in control and "had 2 counts" in control


def test_without_a_sheet_every_well_is_kept(raw):
    with pytest.warns(CountzooWarning, match="no-template control"):
        assert cz.read(raw / "dcc", features=raw).obs_names.tolist() == list(WELLS)


def test_a_well_without_reads_is_a_row_of_zeros(raw):
    (raw / "dcc/P-A04.dcc").write_text(dcc("P-A04", {}))
    assert read(raw).X.sum(axis=1).tolist() == [5008, 4030, 0]


def test_stray_probes_and_renamed_files_are_warned_of(raw):
    (raw / "dcc/P-A04.dcc").write_text(dcc("other", {"R1": 3, "R99": 1}))
    with recorded_warnings() as warnings:
        assert read(raw)["P-A04"].X.sum() == 3
    assert "'P-A04.dcc'" in warnings[0] and "'R99'" in warnings[1]


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        (
            "dcc/P-A02.dcc",
            dcc("P-A02", {"R1": 500})[:-22],
            r"P-A02\.dcc has the line </Code_Summary> 0 times",
        ),
        ("dcc/P-A02.dcc", "", r"P-A02\.dcc .* incomplete or damaged"),
        ("dcc/P-A02.dcc", dcc("P-A02", {"R1": -4}), r"Line 6 of .*P-A02\.dcc"),
        ("dcc/P-A02.dcc", dcc("P-A02", {"R1": "1,200"}), "'R1,1,200'"),
        ("dcc/P-A02.dcc", dcc("P-A02", {"R1": "3\nR1,4"}), "'R1' a second time"),
        ("dcc/P-A02.dcc.gz", dcc("P-A02", {}), "Duplicate well names .* 'P-A02'"),
        ("dcc/Q-H12.dcc", dcc("Q-H12", {}), r"not in .*worksheet\.txt: 'Q-H12'"),
        ("main_v1.0.pkc", '{"Targets": [', r"main_v1\.0\.pkc is not a PKC file, or is damaged"),
        ("main_v1.0.pkc", '{"Targets": [{"DisplayName": "A"}]}', "RTS_ID"),
        ("main_v1.1.pkc", pkc(A=("Endogenous01", "R1")), "'R1' are in more than one PKC file"),
    ],
)
def test_a_damaged_file_is_named(raw, file, text, message):
    (raw / file).write_text(text)
    with pytest.raises(InputError, match=message):
        read(raw)


def test_a_lacking_panel_is_refused(raw):
    with pytest.raises(InputError, match=r"2 probes .*'R5', 'R4'.* are in no PKC file"):
        read(raw, panels=["main_v1.0.pkc"])
    with pytest.raises(InputError, match="Give the panel's PKC files"):
        cz.read(raw / "dcc", raw / "sheet.xlsx")
    with pytest.raises(InputError, match=r"holds no \.pkc"):
        cz.read(raw / "dcc", raw / "sheet.xlsx", raw / "dcc")


def test_a_workbook_must_have_one_readable_table(raw):
    workbook(raw / "sheet.xlsx", first=SHEET, second=SHEET)
    with pytest.raises(InputError, match="'first', 'second'"):
        read(raw, "sheet.xlsx")
    (raw / "sheet.xlsx").write_text("id,slide\n")
    with pytest.raises(InputError, match=r"not a readable \.xlsx"):
        read(raw, "sheet.xlsx")


def test_a_table_of_counts_takes_workbooks_and_pkc_files_too(raw):
    workbook(raw / "plain.xlsx", only=[["id", "dose"], ["b", 2], ["a", 1]])
    counts = pd.DataFrame({"a": [1, 2, 3], "b": [4, 5, 6]}, ["R3", "R1", "R2"])
    data = cz.read(counts, raw / "plain.xlsx", raw / "main_v1.0.pkc")
    assert data.obs["dose"].tolist() == [1, 2]
    assert data.var["target"].tolist() == ["Neg", "A", "A"]


def test_a_config_lists_pkc_files(raw):
    text = (
        '[data]\ncounts = "dcc"\nfeatures = ["main_v1.0.pkc", "spike.pkc.gz"]\n[model]\nname = "background"\n'
    )
    (raw / "config.toml").write_text(text)
    config = read_config(raw / "config.toml")
    assert config.data.features == [raw / "main_v1.0.pkc", raw / "spike.pkc.gz"]
    checked = file_checksums(file for _, _, file in config.inputs())
    assert {str(raw / "spike.pkc.gz"), str(raw / "dcc/P-A03.dcc")} <= checked.keys()
    (raw / "spike.pkc.gz").unlink()
    with pytest.raises(InputError, match=r"spike\.pkc\.gz, does not exist"):
        read_config(raw / "config.toml")


@pytest.mark.parametrize("sheet", ["annotations.xlsx", "lab_worksheet.txt"])
def test_real_files_give_the_published_counts(shared, sheet):
    folder, cta = shared / "data/geomx_raw", shared / "data/geomx_cta"
    data = cz.read(folder / "dcc", folder / sheet, folder)
    expected = pd.read_csv(folder / "expected_totals.csv", index_col="roi_id").iloc[1:]
    assert data.obs_names.tolist() == expected.index.tolist()
    np.testing.assert_array_equal(data.X.sum(axis=1), expected["total_count"])
    np.testing.assert_array_equal(data.X[:, data.var["negative"]].sum(axis=1), expected["negative_count"])
    counts = pd.read_csv(cta / "counts.csv.gz", index_col=0)
    np.testing.assert_array_equal(data.X, counts.loc[data.var_names, data.obs_names].T)
    probes = pd.read_csv(cta / "probes.csv", index_col=0)
    pd.testing.assert_frame_equal(data.var.loc[probes.index], probes.assign(analyte="RNA"), check_dtype=False)


def test_a_protein_module_is_read_alone_and_left_out_beside_rna(raw):
    targets = [
        {"DisplayName": name, "CodeClass": kind, "RTS_ID": probe, "Probes": [{"ProbeID": "DPROT_1.1"}]}
        for name, kind, probe in [("B", "Endogenous", "R4"), ("IgG", "Negative", "R5")]
    ]
    (raw / "protein.pkc").write_text(json.dumps({"AnalyteType": "Protein", "Targets": targets}))
    with pytest.warns(CountzooWarning, match="Left out 2 protein probes"):
        data = read(raw, panels=["protein.pkc", "main_v1.0.pkc"])
    assert data.to_df().to_dict("list") == {"R1": [5000, 0], "R2": [0, 4000], "R3": [7, 0]}
    for name in WELLS:
        (raw / f"dcc/{name}.dcc").write_text(dcc(name, {"R4": 30}))
    assert read(raw, panels=["protein.pkc"]).var["negative"].to_dict() == {"R4": False, "R5": True}
