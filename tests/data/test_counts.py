import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse

from countzoo.data.counts import check_counts, dense_counts, positive_column, require_reads, sample_column
from countzoo.errors import InputError

storages = pytest.mark.parametrize(
    "storage", [np.array, np.asfortranarray, sparse.csr_matrix, sparse.csc_array]
)


def labelled(matrix):
    return AnnData(matrix, obs=pd.DataFrame(index=["a", "b"]), var=pd.DataFrame(index=["g1", "g2", "g3"]))


@storages
@pytest.mark.parametrize(
    ("value", "fault"),
    [
        (-1, "negative"),
        (0.5, "not a whole number"),
        (np.nan, "missing"),
        (np.inf, "infinite"),
        (1e20, "too large"),
    ],
)
def test_a_bad_value_is_located(storage, value, fault):
    with pytest.raises(InputError, match=f"In x.h5ad, the value for gene 'g1' in sample 'b' is {fault}"):
        check_counts(labelled(storage([[0, 2, 3], [value, 0, 1]])), "x.h5ad")


@storages
def test_dense_counts_is_a_transposed_copy(storage):
    data = labelled(storage([[0.0, 2, 3], [4, 0, 1]]))
    counts = dense_counts(data)
    assert counts.tolist() == [[0, 4], [2, 0], [3, 1]]
    assert counts.dtype == np.float64 and counts.flags.c_contiguous
    counts[:] = 0
    assert data.X.sum() == 10


@pytest.mark.filterwarnings("ignore:.*not unique")
def test_objects_without_usable_counts():
    repeated = labelled(np.ones((2, 3)))
    repeated.var_names = ["g1", "g1", "g2"]
    for data, message in [
        (repeated, "Duplicate feature names in the data: 'g1'"),
        (labelled(None), "no count matrix X"),
        (labelled(np.ones((2, 3), dtype=bool)), "type bool"),
        (labelled(np.ones((2, 3)))[:0], "0 samples"),
    ]:
        with pytest.raises(InputError, match=message):
            check_counts(data)


def test_empty_samples_are_named():
    with pytest.raises(InputError, match="No reads in sample 'a', 'c'"):
        require_reads(np.array([[0, 1, 0], [0, 0, 0]]), ["a", "b", "c"])


def test_sample_columns():
    samples = pd.DataFrame({"size": [1, 2], "gap": [1, None], "zero": [0, 1], "text": ["1", "x"]}, ["a", "b"])
    assert positive_column(samples, "size").tolist() == [1, 2]
    assert sample_column(samples.rename_axis("sample"), "sample").tolist() == ["a", "b"]
    for name, message in [
        ("sise", "Did you mean 'size'"),
        ("gap", "missing values for the samples 'b'"),
        ("zero", "has '0' for the samples 'a'"),
        ("text", "has 'x' for the samples 'b'"),
    ]:
        with pytest.raises(InputError, match=message):
            positive_column(samples, name)
