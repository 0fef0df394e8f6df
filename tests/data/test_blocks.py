"""Matrices on disk give the results and the messages of those in memory, in bounded memory."""

import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData, read_h5ad
from anndata.experimental import read_lazy
from anndata.io import write_elem
from scipy import sparse

from countzoo.data import blocks
from countzoo.data.counts import check_counts, dense_counts
from countzoo.data.identity import data_checksums
from countzoo.data.lengths import LENGTH_LAYER
from countzoo.errors import CountzooWarning, InputError
from countzoo.models.glm_eiv.model import GLMEIV
from countzoo.models.glm_eiv.screen import read_screen
from countzoo.models.mash import glm_pca
from countzoo.models.mash.inputs import read_inputs
from countzoo.models.mash.options import Options
from countzoo.readers import anndata_input
from countzoo.readers.read import read

pytestmark = pytest.mark.filterwarnings("ignore:.*([Zz]arr|[Cc]onsolidated|shard)")

STORAGES = {"csr": sparse.csr_matrix, "csc": sparse.csc_matrix, "dense": np.array}
storages = pytest.mark.parametrize("storage", STORAGES)
containers = pytest.mark.parametrize("container", ["h5ad", "zarr", "backed"])

COUNTS = np.random.default_rng(0).poisson(0.9, (40, 13)).astype(np.float32)
COUNTS[[0, 17, 18, 39]], COUNTS[:, [0, 12]], COUNTS[5, 3] = 0, 0, 70_000
GUIDES = pd.DataFrame({"grna": ["g9", "g11", "g10", "g9"], "target": ["a", "a", "b", "b"]})
PAIRS = pd.DataFrame({"gene": ["g3", "g1", "g3", "g0"], "target": ["a", "a", "b", "b"]})


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    monkeypatch.setattr(anndata_input, "_MOST_VALUES_LOADED", 0)
    monkeypatch.setattr(blocks, "_VALUES_PER_BLOCK", 60)


def labelled(matrix):
    cells, genes = matrix.shape
    obs = pd.DataFrame(
        {"donor": pd.Categorical(np.resize(list("pqr"), cells))}, [f"c{number}" for number in range(cells)]
    )
    return AnnData(matrix, obs, pd.DataFrame(index=[f"g{number}" for number in range(genes)]))


@pytest.fixture
def stored(tmp_path):
    def stored(data, container, layer=None):
        """With the matrix in chunks that are much smaller than it is."""
        import zarr

        matrix, folder, key = (data.layers[layer], "layers", layer) if layer else (data.X, "/", "X")
        chunks = {"chunks": (50,) if sparse.issparse(matrix) else (16, 5)}
        if container == "zarr":
            data.write_zarr(path := tmp_path / "data.zarr")
            root = zarr.open_group(path, path=folder, use_consolidated=False)
            write_elem(root, key, matrix, dataset_kwargs=chunks | {"shards": None})
            zarr.consolidate_metadata(path)
            return path
        data.write_h5ad(path := tmp_path / "data.h5ad")
        with h5py.File(path, "r+") as file:
            write_elem(file[folder], key, matrix, dataset_kwargs=chunks | {"compression": "gzip"})
        return read_h5ad(path, backed="r") if container == "backed" else path

    return stored


@containers
@storages
def test_every_use_of_a_matrix_on_disk_gives_the_plain_answer(stored, storage, container):
    source = stored(labelled(STORAGES[storage](COUNTS)), container)
    data = read(source, pd.DataFrame({"age": np.arange(40)}, labelled(COUNTS).obs_names))
    assert blocks.is_on_disk(data.X) and list(data.obs) == ["donor", "age"]
    assert np.array_equal(dense_counts(data), COUNTS.T)
    assert data_checksums(data) == data_checksums(labelled(COUNTS))

    sums = [COUNTS[first::3].sum(axis=0) for first in range(3)]
    assert np.array_equal(read(source, pseudobulk="donor").X, sums)
    mash = read_inputs(Options(condition="donor", replicate="none", min_total=1), data)
    assert np.array_equal(mash.counts[:, 0], np.transpose(sums)[1:12])

    screen = read_screen(data, GLMEIV(guides=GUIDES, pairs=PAIRS))
    assert np.array_equal(screen.genes, COUNTS.T[[3, 1, 3, 0]])
    assert np.array_equal(screen.targets, COUNTS.T[[11, 11, 10, 10]] + COUNTS.T[9])
    assert screen.statuses().tolist() == ["ok", "ok", "ok", "no_gene_counts"]


@pytest.mark.parametrize("container", ["h5ad", "zarr"])
@storages
def test_a_fault_is_told_as_in_memory(stored, storage, container):
    faulty = COUNTS.copy()
    faulty[[30, 8, 9], [1, 11, 2]], faulty[2, 2] = [0.5, 2.25, 1.5], -1
    data, told = (
        labelled(STORAGES[storage](faulty)),
        r"'g11' in sample 'c8' is not a whole number \(2.25\). So are 2 more",
    )
    path = stored(data, container)
    for source, options in [(data, {}), (path, {}), (path, {"pseudobulk": "donor"})]:
        with pytest.raises(InputError, match=told):
            read(source, **options)


@containers
def test_a_layer_is_read_in_place_of_x(stored, container):
    data = labelled(COUNTS / 7)
    data.layers["counts"], data.obsm["pca"], data.raw = sparse.csr_matrix(COUNTS), COUNTS, data.copy()
    source = stored(data, container, "counts")
    found = read(source, layer="counts")
    assert np.array_equal(dense_counts(found), COUNTS.T)
    assert found.raw is None and not found.obsm and "counts" not in found.layers
    with pytest.raises(InputError, match=r"Unknown layer.*Did you mean 'counts'"):
        read(source, layer="Counts")


def test_what_is_not_needed_is_not_opened(stored):
    path = stored(labelled(COUNTS), "h5ad")
    with h5py.File(path, "r+") as file:
        for key in ("layers/other", "obsm/pca", "uns/notes", "raw"):
            file.pop(key, None)
            file.create_group(key).attrs.update({"encoding-type": "unheard-of", "encoding-version": "9"})
    assert np.array_equal(dense_counts(read(path)), COUNTS.T)
    with h5py.File(path, "r+") as file:
        del file["X"]
    with pytest.raises(InputError, match=r"no count matrix X.*Choose a layer: 'other'"):
        read(path)


@storages
def test_a_view_of_a_matrix_on_disk_stays_there(stored, storage):
    backed = stored(labelled(STORAGES[storage](COUNTS)), "backed")
    cells, genes = np.array([31, 5, 4, 22, 7]), slice(2, 9)
    expected = labelled(COUNTS)[cells, genes].copy()
    for view in (backed[cells, genes], read(backed[cells, genes]), read(backed)[cells][:, genes]):
        assert blocks.is_on_disk(blocks.stored_matrix(view)[0])
        assert np.array_equal(dense_counts(view), expected.X.T)
        assert data_checksums(view) == data_checksums(expected)
        assert read(view, pseudobulk="donor").to_df().equals(read(expected, pseudobulk="donor").to_df())
        with_sheet = read(view, pd.DataFrame({"age": np.arange(5)}, expected.obs_names))
        assert np.array_equal(dense_counts(with_sheet), expected.X.T)
    assert list(backed.obs) == ["donor"]


@containers
@storages
def test_a_small_matrix_is_loaded(stored, storage, container, monkeypatch):
    monkeypatch.setattr(anndata_input, "_MOST_VALUES_LOADED", COUNTS.size)
    data = read(stored(labelled(STORAGES[storage](COUNTS)), container))
    assert not blocks.is_on_disk(data.X) and np.array_equal(data.to_df(), COUNTS)


def test_a_loaded_file_is_closed(stored, monkeypatch):
    monkeypatch.setattr(anndata_input, "_MOST_VALUES_LOADED", COUNTS.size)
    path = stored(labelled(sparse.csr_matrix(COUNTS)), "h5ad")
    read(path)[:3].copy().write_h5ad(path)
    assert read(path).n_obs == 3


@pytest.mark.parametrize(("part", "value"), [("indices", 13), ("indices", -1), ("indptr", 10**6)])
def test_a_damaged_sparse_matrix_is_refused(stored, part, value, monkeypatch):
    path = stored(labelled(sparse.csr_matrix(COUNTS)), "h5ad")
    with h5py.File(path, "r+") as file:
        file["X"][part][20] = value
    with pytest.raises(InputError, match=r"data.h5ad cannot be read .*sparse matrix.*damaged"):
        read(path)
    monkeypatch.setattr(anndata_input, "_MOST_VALUES_LOADED", COUNTS.size)
    with pytest.raises(InputError, match=r"data.h5ad is not a readable AnnData file"):
        read(path)


@pytest.mark.filterwarnings("error::countzoo.errors.CountzooWarning")
def test_effective_lengths_are_kept(stored, tmp_path):
    data = labelled(sparse.csr_matrix(COUNTS))
    data.layers[LENGTH_LAYER] = COUNTS + 100
    data.write_zarr(store := tmp_path / "with_default_chunks")
    backed = stored(data, "backed")
    for source in (data, store, backed, backed.filename):
        assert np.array_equal(read(source).layers[LENGTH_LAYER], COUNTS + 100)
    assert np.array_equal(read(backed[4:9]).layers[LENGTH_LAYER], COUNTS[4:9] + 100)


def test_damaged_and_absent_zarr_chunks(stored, tmp_path):
    path = stored(labelled(sparse.csr_matrix(COUNTS)), "zarr")
    chunk = next(file for file in (path / "X/data").rglob("1") if file.is_file())
    chunk.write_bytes(b"not a chunk")
    with pytest.raises(InputError, match=r"data.zarr cannot be read"):
        read(path)
    chunk.unlink()
    with pytest.warns(CountzooWarning, match="have no file, and are read as zeros"):
        read(path)
    with pytest.raises(InputError, match=r"Cannot read .*absent.zarr"):
        read(tmp_path / "absent.zarr")
    (tmp_path / "empty.zarr").mkdir()
    with pytest.raises(InputError, match="not a readable AnnData file"):
        read(tmp_path / "empty.zarr")


@pytest.mark.parametrize("storage", ["csr", "dense"])
def test_an_object_from_read_lazy(stored, storage):
    pytest.importorskip("dask")
    lazy = read_lazy(stored(labelled(STORAGES[storage](COUNTS)), "h5ad"))
    assert read(lazy, pseudobulk="donor").to_df().equals(read(labelled(COUNTS), pseudobulk="donor").to_df())


@storages
def test_a_file_that_was_closed_is_named_as_the_cause(stored, storage):
    backed = stored(labelled(STORAGES[storage](COUNTS)), "backed")
    data = read(backed)
    backed.file.close()
    with pytest.raises(InputError, match="has been closed"):
        check_counts(data)


def test_repeated_places_add_up_and_stored_zeros_are_no_reads():
    values, genes = np.array([200, 200, 0, 1], np.uint8), [3, 3, 1, 9]
    data = labelled(sparse.csr_matrix((values, genes, [0, 3, 4]), (2, 13)))
    screen = read_screen(data, GLMEIV(guides=GUIDES, pairs=PAIRS))
    assert dense_counts(data)[3].tolist() == np.asarray(screen.genes)[0].tolist() == [400, 0]
    assert screen.statuses()[1] == "no_gene_counts"


def test_loadings_come_from_the_cells_that_serve(stored, monkeypatch):
    monkeypatch.setattr(glm_pca, "_MOST_CELLS", 20)
    counts = COUNTS.clip(max=9)
    options = Options(condition="donor", replicate="none", min_total=1, unwanted_factors=1)
    found = read_inputs(options, read(stored(labelled(sparse.csc_matrix(counts)), "h5ad"))).loadings
    np.testing.assert_allclose(found, glm_pca.glm_pca(counts[:, 1:12], np.arange(40) % 3, 1), atol=1e-6)


@storages
def test_memory_is_a_fraction_of_the_matrix(tmp_path, storage, monkeypatch):
    monkeypatch.setattr(blocks, "_VALUES_PER_BLOCK", 2**13)
    counts = np.ones((2000, 1500), np.float32)
    labelled(STORAGES[storage](counts)).write_h5ad(path := tmp_path / "data.h5ad")
    tracemalloc.start()
    try:
        read(path, pseudobulk="donor")
        data = read(path)
        data_checksums(data[np.arange(2000) > 0])
        read_inputs(Options(condition="donor"), data)
        read_screen(data, GLMEIV(guides=GUIDES, pairs=PAIRS))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < counts.nbytes / 4


@pytest.mark.parametrize("change", ["renamed", "means something else"])
def test_a_view_is_loaded_if_anndatas_private_attributes_change(stored, change):
    view = stored(labelled(sparse.csr_matrix(COUNTS)), "backed")[[3, 5, 9]]

    class Changed:
        def __getattr__(self, name):
            if name == "_oidx" and change == "renamed":
                raise AttributeError(name)
            return slice(3) if name == "_oidx" else getattr(view, name)

    assert blocks.stored_matrix(view)[1].samples.tolist() == [3, 5, 9]
    assert np.array_equal(dense_counts(Changed()), COUNTS[[3, 5, 9]].T)


def test_a_masked_value_is_missing():
    with pytest.raises(InputError, match="'g3' in sample 'c5' is missing"):
        read(labelled(np.ma.masked_greater(COUNTS, 1000).astype(int)))
