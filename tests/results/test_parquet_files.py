import json

import numpy as np
import pandas as pd
from typer.testing import CliRunner

from countzoo.cli import app, run_folder
from countzoo.readers.parquet import read_parquet
from countzoo.results.parquet_files import write_parquet


def test_every_kind_of_column_reads_back(tmp_path):
    table = pd.DataFrame(
        {
            "id": ["a", "=b", "c"],
            "number": [0.1, np.nan, np.inf],
            "count": [1, 2, 3],
            "flag": [True, None, False],
            "text": ["u", None, "ü"],
        }
    )
    write_parquet(table, tmp_path / "table.parquet")
    pd.testing.assert_frame_equal(read_parquet(tmp_path / "table.parquet").reset_index(), table)


def test_a_run_writes_a_long_table_as_parquet_and_removes_a_stale_one(tmp_path, monkeypatch):
    def command(*words):
        outcome = CliRunner().invoke(app, list(map(str, words)))
        assert outcome.exit_code == 0, outcome.output

    command("simulate", "nb_glm", "--out", tmp_path, "--features", 300)
    run = "run", tmp_path / "config.toml", "--out", (out := tmp_path / "out"), "--no-report", "--overwrite"
    with monkeypatch.context() as patch:
        patch.setattr(run_folder, "_LONG", 299)
        command(*run)
    np.testing.assert_allclose(
        read_parquet(out / "results.parquet")["fdr"], pd.read_csv(out / "results.csv")["fdr"]
    )
    assert "results.parquet" in json.loads((out / "run.json").read_text())["outputs"]
    command(*run)
    assert not (out / "results.parquet").exists()
