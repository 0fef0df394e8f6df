import numpy as np
import pandas as pd
import pytest
from anndata import AnnData, read_h5ad
from scipy import sparse

import countzoo as cz
from countzoo.cli.config import read_config
from countzoo.data.counts import dense_counts, sample_column
from countzoo.errors import CountzooWarning, InputError

BY = ["donor", "condition"]


@pytest.fixture
def cells():
    random = np.random.default_rng(0)
    donor = random.choice([1, 2, 10], 90)
    obs = pd.DataFrame(
        {
            "donor": donor,
            "condition": pd.Categorical(random.choice(["on", "off"], 90), ["on", "unused", "off"]),
            "age": np.where(donor == 2, np.nan, 30.0 + donor),
            "sex": np.where(donor == 1, "f", "m"),
            "lane": np.resize(["x", "y", "y"], 90),
        },
        [f"cell{number}" for number in range(90)],
    )
    genes = pd.DataFrame({"symbol": list("ABCD")}, list("abcd"))
    return AnnData(sparse.csr_matrix(random.poisson(2, (90, 4)).astype(np.float32)), obs, genes)


def test_sums_names_and_columns(cells, tmp_path):
    before, data = cells.copy(), cz.read(cells, pseudobulk=BY)
    groups = cells.to_df().groupby([cells.obs[name] for name in BY], observed=True)
    assert data.X.dtype == np.int64 and np.array_equal(data.X, groups.sum())
    assert data.obs_names.tolist() == ["1:on", "1:off", "2:on", "2:off", "10:on", "10:off"]
    assert list(data.obs) == [*BY, "age", "sex", "n_cells"]
    assert data.obs["n_cells"].tolist() == groups.size().tolist()
    np.testing.assert_array_equal(data.obs["age"], [31, 31, np.nan, np.nan, 40, 40])
    assert data.obs["condition"].cat.categories[0] == "on" and data.var.equals(cells.var)
    assert cells.obs.equals(before.obs) and (cells.X != before.X).nnz == 0

    backwards = cz.read(cells[::-1], pseudobulk=BY)
    assert backwards.to_df().equals(data.to_df()) and backwards.obs.to_csv() == data.obs.to_csv()
    data.write_h5ad(tmp_path / "sums.h5ad")
    assert np.array_equal(read_h5ad(tmp_path / "sums.h5ad").X, data.X)


def test_a_config_sums_a_table_by_the_columns_of_its_sheet(cells, tmp_path):
    cells.to_df().T.to_csv(tmp_path / "counts.csv")
    cells.obs[::-1].to_csv(tmp_path / "cells.csv")
    (config := tmp_path / "config.toml").write_text(
        '[data]\ncounts = "counts.csv"\nsamples = "cells.csv"\npseudobulk = ["donor", "condition"]\n'
        '[model]\nname = "poisson_mash"\n'
    )
    for changes, by in [([], BY), (["data.pseudobulk=sex"], "sex")]:
        data = read_config(config, overrides=changes).data.load(needs_counts=True)
        assert data.to_df().sort_index().equals(cz.read(cells, pseudobulk=by).to_df().sort_index())


@pytest.mark.parametrize("storage", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize(
    ("kind", "value"), [("uint8", 255), ("int16", 2**15 - 1), ("int32", 2**31 - 1), ("float32", 2**24 - 1)]
)
def test_sums_outgrow_the_type_of_the_cells(storage, kind, value):
    data = AnnData(storage(np.full((3, 1), value, kind)), pd.DataFrame({"donor": "a"}, list("xyz")))
    assert cz.read(data, pseudobulk="donor").X.tolist() == [[3 * value]]


def test_a_sum_that_would_not_be_exact_is_refused():
    data = AnnData(np.full((3, 1), 2**52), pd.DataFrame({"donor": "a"}, list("xyz")))
    with pytest.raises(InputError, match=r"In the sums of .* in sample 'a' is too large"):
        cz.read(data, pseudobulk="donor")


def test_readings_that_are_not_counts_keep_their_fractions():
    data = AnnData(np.array([[0.5], [-1.75]]), pd.DataFrame({"donor": "a"}, list("xy")))
    assert cz.read(data, pseudobulk="donor", any_numbers=True).X.tolist() == [[-1.25]]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("NBGLM", {"design": "~ lane + condition", "contrast": ("condition", "on", "off")}),
        ("NBMixed", {"design": "~ condition + (1 | lane)", "contrast": ("condition", "on", "off")}),
        ("AMAP", {"contrast": ("lane", "x", "y")}),
        ("AMAP", {"contrast": ("condition", "on", "off"), "size_factors": "lane"}),
        ("PoissonMash", {"condition": "lane"}),
        ("PoissonMash", {"size_factors": "lane"}),
    ],
)
def test_a_column_that_varied_says_why_it_is_gone(cells, model, options):
    sheet = pd.DataFrame({"chromosome": 1}, cells.var_names)
    data = cz.read(cells, features=sheet, pseudobulk=BY)
    told = (
        r"'lane' is gone, because cells were summed by 'donor', 'condition' .* have '[xy]' and '[xy]'. Add it"
    )
    with pytest.raises(InputError, match=told):
        cz.fit(getattr(cz.models, model)(**options), data)


def test_a_column_that_is_gone_is_not_replaced_by_one_in_another_case(cells):
    cells.obs["Sex"] = cells.obs["lane"]
    sheet = cz.read(cells, pseudobulk=BY).obs
    for name in ("Sex", "LANE"):
        with pytest.raises(InputError, match="is gone"):
            sample_column(sheet, name)


def test_bad_groupings(cells):
    cells.obs["left"], cells.obs["right"] = np.resize(["a:b", "a"], 90), np.resize(["c", "b:c"], 90)
    for by, message in [
        ("doner", "pseudobulk: Unknown sample column.*Did you mean 'donor'"),
        ("age", "'age' has missing values for the samples 'cell"),
        (["left", "right"], "the same name, 'a:b:c'"),
        ([], "must name sample columns"),
        (True, "must name sample columns"),
    ]:
        with pytest.raises(InputError, match=message):
            cz.read(cells, pseudobulk=by)


def test_an_earlier_number_of_cells_is_replaced_with_a_warning(cells):
    cells.obs["n_cells"] = 7
    with pytest.warns(CountzooWarning, match="'n_cells' is replaced"):
        assert cz.read(cells, pseudobulk="sex").obs["n_cells"].sum() == 90


def test_too_many_cells_for_a_model_of_samples_are_refused_at_once():
    with pytest.raises(InputError, match=r"40,000 samples and 30,000 features is too large.*`pseudobulk`"):
        dense_counts(AnnData(sparse.csr_matrix((40_000, 30_000))))
