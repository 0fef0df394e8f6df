"""The files that each page's snippets name, made from the small examples in configs/."""

import gzip
import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from scipy import io, sparse

import countzoo as cz
from countzoo.cli.config import Config, read_config
from countzoo.results.config_text import toml_text

ROOT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Inputs:
    example: str = "nb_glm"
    """The config whose files are copied, and whose data and model the snippets start with."""
    writers: tuple = ()
    """Of further files. Each is called with that config, in the working directory."""

    def write(self) -> Config:
        shutil.copytree(ROOT / "configs", "configs")
        config = read_config(Path(f"configs/{self.example}.toml"))
        shutil.copytree(config.data.counts.parent, ".", dirs_exist_ok=True)
        for write in self.writers:
            write(config)
        return config


def _counts():
    return pd.read_table("counts.tsv", index_col=0)


def config_file(config):
    Path("config.toml").write_text(toml_text(config.resolved()), encoding="utf-8")


def earlier_run(config):
    Path("results").mkdir()
    cz.fit(config.model, config.data.load(needs_counts=True)).save("results/fit.countzoo")


def annotated_cells(config):
    """Each sample becomes ten cells of each of two types."""
    samples = config.data.load(needs_counts=True)
    samples.obs["donor"] = [f"donor{number % 4}" for number in range(samples.n_obs)]
    cells = anndata.concat([samples] * 20, label="copy", index_unique="-")
    cells.obs["cell_type"] = ["TB"[int(copy) % 2] for copy in cells.obs.pop("copy")]
    cells.layers["counts"] = cells.X
    for name in ("atlas.h5ad", "cells.h5ad"):
        cells.write_h5ad(name)


def cell_types(config):
    """Twelve cells of each of four donors under each condition, for two types; and a few of a third."""
    samples = config.data.load(needs_counts=True)
    samples.obs["donor"] = "donor" + samples.obs.groupby("condition").cumcount().astype(str)
    cells = anndata.concat([samples] * 25, label="copy", index_unique="-")
    cells.obs["cell_type"] = [["T", "B", "pDC"][int(copy) // 12] for copy in cells.obs.pop("copy")]
    cells.layers["counts"] = cells.X = np.random.default_rng(0).poisson(cells.X / 12)
    cells.write_h5ad("atlas.h5ad")


def cell_ranger(config):
    counts, folder = _counts(), Path("filtered_feature_bc_matrix")
    folder.mkdir()
    io.mmwrite(folder / "matrix.mtx", sparse.coo_array(counts.to_numpy()))
    (folder / "features.tsv").write_text(
        "".join(f"{name}\t{name}\tGene Expression\n" for name in counts.index)
    )
    (folder / "barcodes.tsv").write_text("\n".join(counts.columns))
    shutil.copy("samples.csv", "cells.csv")


def salmon(config):
    counts = _counts()
    transcripts = (counts.index + "-201").rename("Name")
    pd.Series(counts.index, transcripts).to_csv("tx2gene.tsv", sep="\t", header=False)
    for sample, reads in counts.set_axis(transcripts).items():
        Path("salmon", sample).mkdir(parents=True)
        columns = {"Length": 900, "EffectiveLength": 700, "TPM": 1e6 * reads / reads.sum(), "NumReads": reads}
        pd.DataFrame(columns).to_csv(f"salmon/{sample}/quant.sf", sep="\t")


def probe_tables(config):
    _counts().to_csv("counts.csv")
    shutil.copy("features.csv", "probes.csv")
    shutil.copy("samples.csv", "rois.csv")


def raw_geomx(config):
    Path("dcc").mkdir()
    for roi, counts in _counts().items():
        Path(f"dcc/{roi}.dcc").write_text(
            f"<Scan_Attributes>\nID,{roi}\n</Scan_Attributes>\n"
            f"<Code_Summary>\n{counts.to_csv(header=False)}</Code_Summary>\n"
        )
    pd.read_csv("samples.csv").to_excel("annotations.xlsx", index=False)
    targets = [
        {
            "DisplayName": probe.target,
            "CodeClass": "Negative" if probe.negative else "Endogenous",
            "Probes": [{"RTS_ID": probe.probe}],
        }
        for probe in pd.read_csv("features.csv").itertuples()
    ]
    Path("panel.pkc.gz").write_bytes(gzip.compress(json.dumps({"Targets": targets[::2]}).encode()))
    Path("spike_in.pkc").write_text(json.dumps({"Targets": targets[1::2]}))


_GEOMX = Inputs("threshold_de", (probe_tables,))
_SCREEN = Inputs("glm_eiv", (cell_ranger,))
_CONDITIONS = Inputs("poisson_mash", (cell_ranger,))
# Any other page gets the example of nb_glm.
INPUTS = {
    "docs/background.md": _GEOMX,
    "docs/cell-types.md": Inputs(writers=(cell_types,)),
    "docs/coming-from/geodiff.md": _GEOMX,
    "docs/coming-from/glmeiv.md": _SCREEN,
    "docs/coming-from/poisson-mash.md": _CONDITIONS,
    "docs/comparing.md": Inputs(writers=(earlier_run,)),
    "docs/export.md": Inputs(writers=(earlier_run, annotated_cells)),
    "docs/geomx.md": Inputs("background", (probe_tables, raw_geomx)),
    "docs/glm_eiv.md": _SCREEN,
    "docs/inputs.md": Inputs(writers=(salmon,)),
    "docs/long-runs.md": Inputs(writers=(config_file,)),
    "docs/mixed.md": Inputs("nb_mixed"),
    "docs/poisson_mash.md": _CONDITIONS,
    "docs/scale.md": Inputs(writers=(annotated_cells,)),
    "docs/threshold.md": _GEOMX,
    "docs/two_groups.md": Inputs("amap"),
}
