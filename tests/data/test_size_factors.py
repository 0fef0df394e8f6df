import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from countzoo.data.counts import dense_counts
from countzoo.data.size_factors import median_of_ratios, tmm_factors
from countzoo.design.offsets import log_offsets
from countzoo.errors import CountzooWarning, InputError
from countzoo.readers.read import read

DEPTH = np.array([1.0, 2, 8])
COUNTS = np.outer(np.arange(1, 41), DEPTH)
SAMPLES = pd.DataFrame({"size": [3.0, 1, 2]}, index=["a", "b", "c"])
GENES = pd.Index([f"g{index}" for index in range(40)])


def offsets(spec, counts=COUNTS, samples=SAMPLES):
    return log_offsets(spec, counts, samples, GENES[: len(counts)])


@pytest.mark.parametrize("method", ["tmm", "median_of_ratios"])
def test_a_few_dominant_genes_do_not_move_the_sizes(method):
    counts = COUNTS.copy()
    counts[:3, 1] *= 1000
    assert_allclose(np.diff(offsets(method, counts)), np.diff(np.log(DEPTH)))


def test_median_of_ratios_by_hand():
    # The geometric means are 2, 6 and 4; the last gene has a zero and is left out.
    assert_allclose(median_of_ratios(np.array([[1.0, 4], [4, 9], [8, 2], [0, 50]])), [2 / 3, 3 / 2])


@pytest.mark.parametrize(("name", "file"), [("pasilla", "counts.tsv"), ("yeast48", "counts.csv.gz")])
def test_tmm_matches_edger(shared, name, file):
    counts = dense_counts(read(shared / "data" / name / file))
    expected = pd.read_csv(shared / f"reference/edger/{name}_samples.csv")["norm.factors"]
    assert_allclose(tmm_factors(counts[counts.sum(axis=1) >= 10]), expected, rtol=1e-9)


def test_no_gene_is_positive_everywhere():
    counts = np.tile(10 * (1 - np.eye(3)) * DEPTH, (4, 1))
    with pytest.warns(CountzooWarning, match="No genes have reads in every sample"):
        assert_allclose(np.diff(offsets("median_of_ratios", counts)), np.diff(np.log(DEPTH)))


@pytest.mark.filterwarnings("ignore::countzoo.errors.CountzooWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("method", ["tmm", "median_of_ratios", "total"])
@given(counts=arrays(float, (6, 3), elements=st.sampled_from([0, 0, 1, 2, 1e9])))
def test_offsets_are_finite_and_on_the_scale_of_totals(method, counts):
    counts[0] += 1
    assert_allclose(offsets(method, counts).mean(), np.log(counts.sum(axis=0)).mean(), atol=1e-12)


@pytest.mark.parametrize("spec", ["size", {"c": 20, "a": 30, "b": 10}])
def test_given_factors_are_the_whole_size(spec):
    sizes = np.exp(offsets(spec))
    assert_allclose(sizes / sizes[1], [3, 1, 2])
    assert_allclose(sizes.prod(), COUNTS.sum(axis=0).prod())


def test_a_table_of_factors_is_matched_by_id(tmp_path):
    table = pd.DataFrame([[6, 5, 4], [0, 0, 0], [3, 2, 1]], ["g1", "extra", "g0"], ["c", "b", "a"])
    table.to_csv(tmp_path / "factors.csv")
    for spec in (table, tmp_path / "factors.csv"):
        sizes = np.exp(offsets(spec, COUNTS[:2]))
        assert_allclose(sizes / sizes[:, :1], [[1, 2, 3], [1, 5 / 4, 6 / 4]])


@pytest.mark.parametrize(
    ("spec", "counts", "message"),
    [
        ("TMM", COUNTS, "Did you mean 'tmm'"),
        ("total", COUNTS * [1, 0, 1], "No reads in sample 'b'"),
        ("tmm", np.array([[5.0, 5, 0], [5, 5, 0], [0, 0, 9]]), "cannot compare sample 'c'"),
        ({"a": 1, "b": 1}, COUNTS, "not in the size factors: 'c'"),
        ({"a": 1, "b": -1, "c": 1}, COUNTS, "positive numbers.*'b'"),
        (pd.DataFrame(1.0, ["g0"], SAMPLES.index), COUNTS[:2], "not in the size factors: 'g1'"),
        (pd.DataFrame([[1, np.nan, 1]], ["g0"], SAMPLES.index), COUNTS[:1], "gene 'g0' in sample 'b' is nan"),
    ],
)
def test_bad_size_factors(spec, counts, message):
    with pytest.raises(InputError, match=message):
        offsets(spec, counts)


def test_a_column_named_like_a_method_is_ambiguous():
    with pytest.raises(InputError, match="both a size factor method and a sample column"):
        offsets("total", samples=SAMPLES.assign(total=1))
