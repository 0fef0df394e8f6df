from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData, read_h5ad
from anndata.io import write_elem
from scipy import sparse

import countzoo as cz

CELLS = pd.DataFrame({"batch": ["x", "y", "x"]}, ["a", "b", "c"])


def modalities():
    genes = AnnData(pd.DataFrame({"g1": [1, 2, 3], "g2": [0, 5, 0]}, list("abc")))
    genes.obs = genes.obs.assign(umis=[10, 20, 30], p_mito=[0.1, 0.2, 0.3])
    guides = AnnData(
        sparse.csr_matrix([[9], [0], [7]]),
        pd.DataFrame({"umis": [3, 2, 1]}, list("cba")),
        pd.DataFrame(index=["s"]),
    )
    return {"rna": genes, "crispr": guides}


def in_memory(mod, path):
    return SimpleNamespace(mod=mod, obs=CELLS)


def by_the_format(mod, path):
    with h5py.File(path, "w") as file:
        write_elem(file, "obs", CELLS)
        for name, modality in mod.items():
            write_elem(file.require_group("mod"), name, modality)
    return path


def as_mudata(mod, path):
    data = pytest.importorskip("mudata").MuData(mod)
    data.obs["batch"] = CELLS["batch"]
    return data


def by_mudata(mod, path):
    as_mudata(mod, path).write(path)
    return path


@pytest.mark.parametrize("source", [in_memory, by_the_format, as_mudata, by_mudata])
def test_modalities_are_joined_by_cell_id(source, tmp_path):
    data = cz.read(source(modalities(), tmp_path / "screen.h5mu"))
    assert sparse.issparse(data.X)
    np.testing.assert_array_equal(
        data[list("abc"), ["g1", "g2", "s"]].X.toarray(), [[1, 0, 7], [2, 5, 0], [3, 0, 9]]
    )
    assert data.var["modality"].to_dict() == {"g1": "rna", "g2": "rna", "s": "crispr"}
    assert list(data.obs.loc["a", ["batch", "p_mito", "rna:umis", "crispr:umis"]]) == ["x", 0.1, 10, 1]
    assert "umis" not in data.obs


def test_a_missing_cell_and_a_shared_feature_id_are_named():
    mod = modalities()
    with pytest.raises(cz.InputError, match=r"'crispr' .* lacks the cells 'a'"):
        cz.read(in_memory(mod | {"crispr": mod["crispr"][:2]}, None))
    with pytest.raises(cz.InputError, match="'g1'"):
        cz.read(in_memory(mod | {"copy": mod["rna"]}, None))


def test_a_layer_is_taken_from_the_modalities_that_have_it(tmp_path):
    mod = modalities()
    mod["rna"].layers["counts"], mod["rna"].X = mod["rna"].X, None
    mod["rna"].X = np.log1p(mod["rna"].layers["counts"])
    data = cz.read(by_the_format(mod, tmp_path / "screen.h5mu"), layer="counts")
    np.testing.assert_array_equal(data[:, ["g1", "s"]].X.toarray(), [[1, 7], [2, 0], [3, 9]])


def test_another_kind_of_file_is_refused(tmp_path):
    modalities()["rna"].write_h5ad(tmp_path / "genes.h5ad")
    with pytest.raises(cz.InputError, match="not a readable MuData file"):
        cz.read((tmp_path / "genes.h5ad").rename(tmp_path / "genes.h5mu"))


def test_a_file_keeps_the_order_of_its_modalities(tmp_path):
    with h5py.File(path := by_the_format(modalities(), tmp_path / "screen.h5mu"), "r+") as file:
        file["mod"].attrs["mod-order"] = ["rna", "crispr"]
    assert list(cz.read(path).var_names) == ["g1", "g2", "s"]
    with pytest.raises(cz.InputError, match="holds a MuData"):
        cz.read(path.rename(path.with_suffix(".h5ad")))


def test_a_modality_may_be_on_disk(tmp_path):
    mod = modalities()
    mod["crispr"].write_h5ad(tmp_path / "guides.h5ad")
    backed = mod | {"crispr": read_h5ad(tmp_path / "guides.h5ad", backed="r")}
    assert cz.read(in_memory(backed, None)).to_df().equals(cz.read(in_memory(mod, None)).to_df())
