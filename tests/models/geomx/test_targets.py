import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse, stats

import countzoo as cz
from countzoo.errors import InputError, recorded_warnings
from countzoo.models.geomx.background_test import calibrated_p_values, normal_score
from countzoo.models.geomx.negatives import module_levels
from countzoo.models.geomx.simulate import simulate

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.errors.CountzooWarning")


def measure(data, **options):
    return cz.models.Background(**options).measure(data)


def dropped(targets):
    return set(zip(targets.dropped["kind"], targets.dropped["id"], strict=True))


@pytest.fixture
def tiny():
    """Two modules, with levels 30 and 60, and size factors of 1/6, 2/6 and 3/6."""
    rows = {
        "b1": ("B", False, "main", [50, 10, 3]),
        "n1": ("Neg", True, "main", [4, 8, 12]),
        "a1": ("A", False, "main", [1, 2, 3]),
        "n2": ("Neg", True, "main", [6, 12, 18]),
        "b2": ("B", False, "spike", [7, 7, 7]),
        "m1": ("Neg", True, "spike", [9, 18, 27]),
        "m2": ("Neg", True, "spike", [11, 22, 33]),
        "a2": ("A", False, "main", [0, 0, 0]),
        "z1": ("Z", False, "spike", [0, 0, 0]),
    }
    var = pd.DataFrame.from_dict(rows, orient="index", columns=["target", "negative", "module", "counts"])
    obs = pd.DataFrame({"given": [2.0, 1.0, 1.0]}, ["r1", "r2", "r3"])
    return AnnData(np.array(var.pop("counts").tolist()).T, obs=obs, var=var)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_matrix])
def test_probes_are_summed_and_bring_their_modules_background(tiny, store):
    tiny.X = store(tiny.X)
    with recorded_warnings() as warnings:
        targets = measure(tiny)
    assert targets.names.tolist() == ["B", "A", "Z"]
    assert targets.counts.tolist() == [[57, 17, 10], [1, 2, 3], [0, 0, 0]]
    assert targets.probes.tolist() == [2, 1, 1]
    np.testing.assert_allclose(targets.background, [90, 30, 60])
    np.testing.assert_allclose(targets.size_factors, np.array([1, 2, 3]) / 6)
    assert targets.p_value[2] == 1
    assert dropped(targets) == {("probe", "a2"), ("target", "Z")}
    assert len(warnings) == 1 and "'a2'" in warnings[0] and "'Z'" in warnings[0]
    np.testing.assert_allclose(measure(tiny, pool_modules=True).background, [90, 45, 45])


def test_a_probe_at_zero_stays_where_that_can_be_chance(tiny):
    tiny.X //= 6
    assert measure(tiny).probes.tolist() == [2, 2, 1]


def test_given_factors_and_level_keep_their_product(tiny):
    targets = measure(tiny, background_size_factors="given", background_level=5)
    np.testing.assert_allclose(targets.size_factors, [0.5, 0.25, 0.25])
    np.testing.assert_allclose(targets.background[1] * targets.size_factors, 5 * tiny.obs["given"])


def test_empty_rois_are_dropped_unless_asked_for():
    data = simulate(0, 50, 8).data
    data.X[2] = np.arange(data.n_vars) == data.n_vars - 1
    data.X[5, data.var["negative"]] = 0
    targets = measure(data)
    assert targets.dropped["id"].tolist() == ["roi003", "roi006"]
    assert [reason.split("(")[1] for reason in targets.dropped["reason"]] == [
        "min_mean_count)",
        "min_negative_count)",
    ]
    np.testing.assert_array_equal(targets.p_value, measure(data[targets.rois]).p_value)
    kept = measure(data, min_mean_count=0, min_negative_count=0)
    assert len(kept.rois) == 8 and kept.size_factors[5] == 0


def test_masking_drops_outlying_cells_probes_and_rois():
    data = simulate(0, 50, 40).data
    negatives = data.var_names[data.var["negative"]]
    clean, columns = measure(data), data.var_names.get_indexer(negatives)
    data.X[3, columns[0]] += 80
    data.X[10:20, columns[1]] += 60
    data.X[30, columns[5:20]] += 100
    targets = measure(data, outliers="mask")
    assert dropped(targets) == {
        ("cell", f"{negatives[0]} in roi004"),
        ("probe", negatives[1]),
        ("roi", "roi031"),
    }
    expected = np.delete(clean.size_factors, 30)
    np.testing.assert_allclose(targets.size_factors, expected / expected.sum(), rtol=0.03)


def test_missing_cells_are_ignored_whatever_they_hold(tiny):
    tiny.X[0, 1] = 999
    targets = measure(tiny, missing=pd.DataFrame({"probe": ["n1"], "roi": ["r1"]}))
    np.testing.assert_allclose(targets.size_factors, np.array([1, 2, 3]) / 6)
    np.testing.assert_allclose(targets.levels.mean, [30, 60])


def test_the_probe_filter_drops_one_discordant_probe():
    counts = [
        [10, 20, 30, 40],
        [11, 19, 32, 41],
        [40, 10, 30, 5],
        [9, 22, 29, 38],
        [5, 6, 7, 8],
        [6, 6, 6, 9],
    ]
    var = pd.DataFrame({"target": [*"AAAANN"], "negative": [0, 0, 0, 0, 1, 1]}, [*"abcdef"])
    targets = measure(AnnData(np.transpose(counts), var=var), min_probe_correlation=0.85)
    assert dropped(targets) == {("probe", "c")}
    assert targets.counts.tolist() == [[30, 61, 91, 119]]


@pytest.mark.parametrize(
    ("column", "values", "options", "message"),
    [
        ("negative", ["maybe"] + ["true"] * 8, {}, "'maybe' for the probes 'b1'"),
        ("negative", [False] * 8 + [True], {}, "a row for each negative"),
        ("negative", True, {}, "leaves no target"),
        ("target", [None] + ["A"] * 8, {}, "'target' is empty for the probes 'b1'"),
        ("module", ["third"] + ["main"] * 8, {}, "'third' has 0 usable .* pool_modules"),
        ("other", 0, {"min_mean_count": 100}, "No ROI is left.*min_mean_count"),
        ("other", 0, {"missing": pd.DataFrame({"probe": ["a1"], "roi": ["r1"]})}, "'a1'.*negative probes"),
        ("other", 0, {"background_size_factors": "givn"}, "Did you mean 'given'"),
    ],
)
def test_bad_input_is_explained(tiny, column, values, options, message):
    tiny.var[column] = values
    with pytest.raises(InputError, match=message):
        measure(tiny, **options)


def test_counts_without_a_probe_sheet_are_refused(tiny):
    with pytest.raises(InputError, match="lacks 'target', 'negative'"):
        measure(AnnData(tiny.X))


def test_the_normal_score_is_that_of_the_tail_and_keeps_rising_beyond_it():
    totals = np.arange(1.0, 400)
    np.testing.assert_allclose(
        stats.norm.sf(normal_score(totals, 100.0, 600.0)), stats.nbinom.sf(totals - 1, 20, 1 / 6), rtol=1e-9
    )
    np.testing.assert_allclose(
        stats.norm.sf(normal_score(totals[:200], 100.0, 90.0)),
        stats.poisson.sf(totals[:200] - 1, 100),
        rtol=1e-4,
    )
    far = normal_score(np.geomspace(500, 1e12, 300).round(), 100.0, 600.0)
    assert np.isfinite(far).all() and (np.diff(far) > 0).all()


@pytest.mark.parametrize(
    ("negatives", "probes"), [([139], [1]), ([75], [5]), ([8], [1]), ([8], [5]), ([75, 8], [5, 5])]
)
def test_null_targets_are_called_at_the_nominal_rate(negatives, probes):
    random, experiments, each = np.random.default_rng(0), 1500, 40
    module, p_values = np.repeat(range(len(negatives)), negatives), []
    for _ in range(experiments):
        levels = module_levels(random.negative_binomial(20, 20 / 420, len(module)).astype(float), module)
        totals = random.negative_binomial(20 * sum(probes), 20 / 420, each).astype(float)
        p_values.append(calibrated_p_values(totals, np.tile(probes, (each, 1)), levels))
    for level in (0.05, 0.001):
        rates = (np.array(p_values) < level).mean(axis=1)
        error = max(rates.std() / experiments**0.5, (level / experiments / each) ** 0.5)
        assert abs(rates.mean() - level) < 3 * error + 0.1 * level


@pytest.mark.parametrize(("name", "most"), [("kidney", 3), ("cta", 1)])
def test_real_negatives_left_out_in_turn_are_seldom_called(shared, name, most):
    folder = shared / f"data/geomx_{name}"
    probes = pd.read_csv(folder / "probes.csv", index_col=0).query("negative")
    counts = pd.read_csv(folder / "counts.csv.gz", index_col=0).loc[probes.index]
    data, called = cz.read(counts, features=probes), 0
    for probe in data.var_names:
        data.var["negative"] = data.var_names != probe
        called += measure(data, min_mean_count=0, min_negative_count=0).p_value[0] < 0.001
    assert called <= most
