"""`split_by` and `min_cells`: each subset's fit is the one that it would get alone."""

import json
import tracemalloc
import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from typer.testing import CliRunner

import countzoo as cz
from countzoo.cli import app
from countzoo.data import blocks, subsets
from countzoo.engine import programs
from countzoo.inference import splitting
from countzoo.readers import anndata_input

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")

CONTRAST = ["condition", "b", "a"]
MODEL = cz.models.RobustGLM(design="~ sex + condition", contrast=CONTRAST)
BY = ["donor", "cell_type"]
# Donor d has the condition "abc"[d % 3] and the sex "FM"[d % 2].
DONORS = {
    "T": range(12),
    "B <i>": range(10),
    "female": range(0, 12, 2),
    "no a": [1, 2, 4, 5, 7, 8],
    "no c": [0, 1, 3, 4, 6, 7],
    "pair": [0, 4],
    "rare": range(12),
}
FITTED = ["B <i>", "T", "female", "no c"]


@pytest.fixture(scope="module")
def cells():
    rows = [
        (kind, donor) for kind in DONORS for donor in DONORS[kind] for _ in range(2 + 4 * (kind != "rare"))
    ]
    random = np.random.default_rng(0)
    kind, donor = map(np.array, zip(*[rows[at] for at in random.permutation(len(rows))], strict=True))
    sheet = {
        "cell_type": kind,
        "donor": [f"d{each}" for each in donor],
        "condition": np.array(list("abc"))[donor % 3],
        "sex": np.array(list("FM"))[donor % 2],
    }
    logs = random.normal(1, 1, 120) + random.normal(0, 0.2, (12, 120))[donor]
    logs[:, :15] += 1.5 * (donor % 3 == 1)[:, None]
    data = anndata.AnnData(sparse.csr_matrix(random.poisson(np.exp(logs))))
    data.obs = pd.DataFrame(sheet, [f"c{at}" for at in range(len(rows))])
    data.var_names = [f"g{at}" for at in range(120)]
    return data


@pytest.fixture(scope="module")
def data(cells):
    return cz.read(cells, pseudobulk=BY, min_cells=5)


@pytest.fixture(scope="module")
def split(data):
    return cz.fit(MODEL, data, split_by="cell_type")


def rows_of(results, name):
    return results[results["subset"] == name].drop(columns="subset").reset_index(drop=True)


def alone(model, data, name, **options):
    return cz.fit(model, data[data.obs["cell_type"] == name].copy(), **options)


def statuses(results):
    return results.groupby("subset")["status"].first().to_dict()


@pytest.fixture
def traced(monkeypatch):
    """The kernels of the programs that are made from now on."""
    kernels, original = [], programs.traced
    programs._program.cache_clear()
    monkeypatch.setattr(programs, "traced", lambda *given: kernels.append(given[2][0]) or original(*given))
    return kernels


def test_a_subset_has_the_rows_of_its_own_fit(split, data):
    for name in FITTED:
        design = "~ condition" if name == "female" else MODEL.design
        own = alone(cz.models.RobustGLM(design=design, contrast=CONTRAST), data, name)
        pd.testing.assert_frame_equal(rows_of(split.results(), name), own.results())
        pd.testing.assert_frame_equal(split.subset(name).results(), own.results())
        assert split.estimates()["samples"].loc[name].equals(own.estimates()["samples"])
    assert isinstance(split, cz.Fit) and split.model == MODEL
    assert (
        "In 'female': All samples have the same 'sex', so the design is only '~ condition'." in split.warnings
    )


def test_a_subset_that_cannot_be_fitted_has_a_status_and_a_reason(split):
    overview = split.subsets()
    assert overview.loc["B <i>", ["cells", "donors", "samples"]].tolist() == [60, 10, 10]
    assert overview.loc["T", "called"] == (split.subset("T").results()["fdr"] <= 0.05).sum() > 0
    for name, reason in {
        "no a": "condition = 'a'",
        "pair": "too few samples",
        "rare": "too few cells, 24",
    }.items():
        assert reason in overview.loc[name, "reason"]
        assert any(repr(name) in each and reason in each for each in split.warnings)
        rows = rows_of(split.results(), name)
        assert len(rows) == 120 and set(rows["status"]) == {"not_fitted"} and rows["fdr"].isna().all()
        with pytest.raises(cz.InputError, match=reason):
            split.subset(name)
    assert split.diagnose().verdict == "caution" and "3 could not be fitted" in split.diagnose().headline


@pytest.mark.parametrize(
    ("options", "column", "message"),
    [
        ({}, "celltype", "Did you mean 'cell_type'"),
        ({}, ["cell_type"], "must name one sample column"),
        ({"design": "~ sexx + condition"}, "cell_type", "Did you mean 'sex'"),
        ({"contrast": ["condition", "bb", "a"]}, "cell_type", "Unknown level of 'condition'"),
        ({"contrast": ["sex", "M", "F"]}, "sex", "No subset has a result"),
    ],
)
def test_a_mistake_is_an_error_before_any_fit(data, options, column, message, monkeypatch):
    monkeypatch.delattr(splitting, "fit_model")
    with pytest.raises(cz.InputError, match=message):
        cz.fit(cz.models.RobustGLM(**dict(MODEL) | options), data, split_by=column)


def test_what_stops_every_fit_is_an_error(cells, data):
    with pytest.raises(cz.InputError, match="Unknown size factor method"):
        cz.fit(cz.models.RobustGLM(design="~ condition", size_factors="tm"), data, split_by="cell_type")
    with pytest.raises(cz.InputError, match="Add it to `pseudobulk`"):
        cz.fit(MODEL, cz.read(cells, pseudobulk="donor"), split_by="cell_type")


@pytest.mark.parametrize("contrast", ["condition[T.c]", {"weights": {"condition[T.c]": 1}}])
def test_a_coefficient_does_not_change_its_reference(data, contrast):
    fit = cz.fit(cz.models.RobustGLM(design="~ condition", contrast=contrast), data, split_by="cell_type")
    assert "would mean something else" in fit.subsets().loc["no a", "reason"]
    assert set(fit.results()["direction"]) == {"c vs a"}


def test_the_default_contrast_stays_that_of_the_whole_design(data):
    fit = cz.fit(cz.models.RobustGLM(design="~ condition + sex"), data, split_by="cell_type")
    assert statuses(fit.results())["female"] == "not_fitted"
    assert set(fit.results()["contrast"]) == {"M vs F"}
    other = fit.results({"all_pairs": "condition"})
    assert set(rows_of(other, "no a")["contrast"]) == {"c vs b"}
    with pytest.warns(cz.CountzooWarning, match="In 'no a': No sample has condition = 'a'"):
        fit.results({"across": "condition"})
    assert statuses(fit.results("condition[T.c]"))["no a"] == "not_fitted"


def test_another_contrast_needs_no_refit(split):
    with pytest.warns(cz.CountzooWarning, match="No result for 'no c': No sample has condition = 'c'"):
        other = split.results(["condition", "c", "a"])
    assert statuses(other)["no c"] == "not_fitted"
    pd.testing.assert_frame_equal(rows_of(other, "T"), split.subset("T").results(["condition", "c", "a"]))
    both = split.results([CONTRAST, ["condition", "c", "a"]])
    assert set(rows_of(both, "no c")["contrast"]) == {"b vs a"} < set(rows_of(both, "T")["contrast"])
    with pytest.raises(cz.InputError, match="Unknown option"):
        split.results(design="~ sex")


@pytest.mark.parametrize(
    ("design", "reduced"),
    [
        ("~ sex * condition", "~ condition"),
        ("~ 0 + C(sex) + `my age` + condition", "~ `my age` + condition"),
        (
            "~ log(`my age`) + {`my age` ** 2} + sex:condition",
            "~ log(`my age`) + {`my age` ** 2} + condition",
        ),
        ("~ condition + (1 + sex | donor) + (1 | sex)", "~ condition + (1 | donor)"),
        ("~ condition + (1 | sex/donor)", "~ condition + (1 | donor)"),
        ("~ condition + (1 | sex)", "~ condition + (1 | sex)"),
    ],
)
def test_a_constant_leaves_the_design(design, reduced):
    from countzoo.design.subsets import Gaps, without_constants

    assert without_constants(design, Gaps({}, ["sex"])) == reduced


def test_size_factors_by_sample_are_split_too(data):
    sizes = pd.Series(np.linspace(1, 2, data.n_obs), data.obs_names)
    own = sizes[data.obs["cell_type"] == "T"]
    expected = alone(MODEL.model_copy(update={"size_factors": dict(own)}), data, "T").results()
    for given in (sizes, pd.DataFrame([sizes] * data.n_vars, data.var_names)):
        fit = cz.fit(cz.models.RobustGLM(**dict(MODEL) | {"size_factors": given}), data, split_by="cell_type")
        pd.testing.assert_frame_equal(rows_of(fit.results(), "T"), expected)


def test_fifty_subsets_give_few_warnings(data):
    one = data[data.obs["cell_type"] == "female"].copy()
    many = anndata.concat([one] * 50, label="kind", index_unique="-")
    for number in range(50):  # So that the figures in a warning differ.
        many.X[
            np.ix_((many.obs["kind"] == str(number)) & (many.obs["condition"] == "a"), range(number + 1))
        ] = 0
    with warnings.catch_warnings(record=True, action="always") as shown:
        fit = cz.fit(MODEL, many, split_by="kind")
    assert [str(each.message) for each in shown] == fit.warnings
    assert len(fit.warnings) < 10 and len({tuple(fit.subset(n).warnings) for n in range(50)}) > 40
    assert sum(each.startswith("In all 50 subsets: All samples have the same") for each in fit.warnings) == 1


def test_it_is_stored_exported_and_annotated(split, cells, tmp_path):
    split.save(tmp_path / "atlas.countzoo")
    loaded = cz.load(tmp_path / "atlas.countzoo")
    assert (loaded.model, loaded.warnings, repr(loaded)) == (MODEL, split.warnings, repr(split))
    pd.testing.assert_frame_equal(loaded.subsets(), split.subsets())
    for options in ({}, {"contrast": ["condition", "c", "a"]}):
        pd.testing.assert_frame_equal(loaded.results(**options), split.results(**options))
    loaded.export(tmp_path / "all.csv")
    assert pd.read_csv(tmp_path / "all.csv")["subset"].equals(split.results()["subset"])
    loaded.annotate(target := cells.copy())
    np.testing.assert_array_equal(target.varm["countzoo"]["fdr:T"], split.subset("T").results()["fdr"])


def test_a_method_answers_for_all_subsets_or_asks_for_one(split):
    summary = split.summary("variance", iter(["g1", "g2"])).reset_index()
    assert list(summary["subset"].unique()) == FITTED and len(summary) == 8
    assert split.plot().get_title() == "Calls" and "B &lt;i&gt;" in split._repr_html_()
    calls = [split.to_arviz, split.to_anndata, lambda: split.declaration("g1"), lambda: split.plot("Volcano")]
    for call in [*calls, lambda: cz.compare({"a": split, "b": split})]:
        with pytest.raises(cz.InputError, match=r"fit\.subset\("):
            call()
    assert split.subset("T").to_arviz("g1").posterior["log2_fc"].size == 1000
    with pytest.raises(cz.InputError, match="no subsets"):
        split.subset("T").subsets()


def test_min_cells_leaves_out_small_groups_and_the_fit_says_so(cells, data, tmp_path):
    everything = cz.read(cells, pseudobulk=BY)
    np.testing.assert_array_equal(data.X, everything.X[everything.obs["n_cells"] >= 5])
    assert cz.read(cells, pseudobulk=BY, min_cells=6).shape == data.shape
    assert any(
        "fewer than 5 cells" in each and "12 of 54" in each for each in alone(MODEL, data, "T").warnings
    )
    data.copy().write_h5ad(tmp_path / "sums.h5ad")
    again = cz.fit(MODEL, anndata.read_h5ad(tmp_path / "sums.h5ad"), split_by="cell_type")
    assert "too few cells" in again.subsets().loc["rare", "reason"]
    for options, message in [
        ({"min_cells": 5}, "Add `pseudobulk`"),
        ({"min_cells": "5", "pseudobulk": BY}, "must be a number"),
        ({"min_cells": 7, "pseudobulk": BY}, "the largest has 6"),
    ]:
        with pytest.raises(cz.InputError, match=message):
            cz.read(cells, **options)


@pytest.mark.parametrize("layout", [sparse.csr_matrix, sparse.csc_matrix, lambda matrix: matrix.toarray()])
def test_cells_on_disk_are_read_once(cells, layout, tmp_path, monkeypatch):
    anndata.AnnData(layout(cells.X), cells.obs.copy(), cells.var).write_h5ad(tmp_path / "cells.h5ad")
    monkeypatch.setattr(anndata_input, "_MOST_VALUES_LOADED", 0)
    monkeypatch.setattr(blocks, "_VALUES_PER_BLOCK", 5000)
    on_disk = cz.read(tmp_path / "cells.h5ad")[20:]
    reads, original = [], subsets.checked_blocks
    monkeypatch.setattr(subsets, "checked_blocks", lambda *a, **k: reads.append(1) or original(*a, **k))
    fit = cz.fit(MODEL, on_disk, split_by="cell_type")
    assert len(reads) == 1 and fit.subsets()["cells"].sum() == cells.n_obs - 20
    for name in ("T", "no c"):
        pd.testing.assert_frame_equal(rows_of(fit.results(), name), alone(MODEL, cells[20:], name).results())


def test_only_one_subset_of_a_matrix_on_disk_is_in_memory(tmp_path, monkeypatch):
    counts = sparse.csr_matrix(np.random.default_rng(0).poisson(0.7, (8000, 500)))
    sheet = pd.DataFrame({"kind": np.arange(8000) % 20}, np.arange(8000).astype(str))
    anndata.AnnData(counts, sheet).write_h5ad(tmp_path / "cells.h5ad")
    monkeypatch.setattr(anndata_input, "_MOST_VALUES_LOADED", 0)
    monkeypatch.setattr(blocks, "_VALUES_PER_BLOCK", 2**14)
    data = cz.read(tmp_path / "cells.h5ad")
    rows = subsets.subset_rows(data, "kind")
    with (tmp_path / "scratch").open("w+b") as file:
        tracemalloc.start()
        read = subsets.subset_reader(data, rows, lambda: file, any_numbers=False)
        total, peak = sum(read(name).X.sum() for name in rows), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert total == counts.sum() and peak < counts.data.nbytes / 3


def test_a_run_sums_within_each_subset_and_resumes(cells, split, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COUNTZOO_CHECKPOINT_SECONDS", "0")
    cells.copy().write_h5ad("cells.h5ad")
    (tmp_path / "config.toml").write_text(
        '[data]\ncounts = "cells.h5ad"\npseudobulk = "donor"\nmin_cells = 5\nsplit_by = "cell_type"\n'
        f'[model]\nname = "robust_glm"\ndesign = "{MODEL.design}"\ncontrast = {json.dumps(CONTRAST)}\n'
    )
    fitted, fit_model = [], splitting.fit_model

    def interrupted_once(model, data, *rest, **options):
        fitted.append(data.obs["cell_type"].iloc[0])
        if len(fitted) == 3:
            raise KeyboardInterrupt
        return fit_model(model, data, *rest, **options)

    def command(line):
        return CliRunner().invoke(app, line.split())

    monkeypatch.setattr(splitting, "fit_model", interrupted_once)
    assert command("run config.toml --out out").exit_code == 130
    resumed = command("run config.toml --out out --resume --no-report")
    assert resumed.exit_code == 0 and "  T: " in resumed.output, resumed.output
    assert fitted == [*FITTED[:3], *FITTED[2:]] and not (tmp_path / "out/unfinished").exists()
    pd.testing.assert_frame_equal(cz.load("out").results(), split.results())
    assert cz.load("out").warnings[1:] == split.warnings[1:]
    assert len(pd.read_csv("out/estimates/subsets.csv")) == len(DONORS)

    assert command("export out --out all.tsv").exit_code == command("report out").exit_code == 0
    page = (tmp_path / "out/report.html").read_text()
    assert page.count("<details>") == len(FITTED) and "<i>" not in page
    assert "fewer than 5 cells" in page and "not fitted: There are too few cells" in page
    assert "Did you mean 'female'" in command("report out --subset femal --out one.html").output
    (tmp_path / "study.toml").write_text((tmp_path / "config.toml").read_text() + "[candidates.a]\n")
    assert "takes no `split_by`" in command("compare study.toml --out study").output


def test_the_checks_of_robust_glm_take_one_program(split, traced):
    with warnings.catch_warnings(record=True, action="always", category=cz.CountzooWarning) as shown:
        found = split.diagnose(predictive=True, shuffles=True).checks
    assert not shown
    assert len(traced) == 1 and set(found["subset"]) == set(FITTED)
    assert found.loc[found["check"] == "predictive spread", "worst"].between(0.7, 1.4).sum() == len(FITTED)


@pytest.mark.slow
def test_nb_glm_shares_its_programs_and_keeps_its_results(data, traced):
    model = cz.models.NBGLM(design=MODEL.design, contrast=CONTRAST)
    fit = cz.fit(model, data, split_by="cell_type")
    assert len(traced) == len(set(traced))
    own = alone(model, data, "no c").results()
    pd.testing.assert_frame_equal(rows_of(fit.results(), "no c"), own, rtol=1e-7, atol=1e-10)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "most"), [(cz.models.RobustGLM, 1), (cz.models.NBGLM, 8)])
def test_real_cell_types_with_differing_donors_compile_as_one(shared, kind, most, traced, tmp_path):
    folder = shared / "data/covid_pbmc"
    data = cz.read(folder / "counts.csv.gz", folder / "samples.csv")[:, :1000]
    types, donors = (pd.factorize(data.obs[name])[0] for name in ("cell_type", "donor"))
    data = data[donors < 16 - 2 * types].copy()
    model = kind(design="~ sex + condition", contrast=["condition", "Moderate", "Asymptomatic"])
    fit = cz.fit(model, data, split_by="cell_type")
    fit.report(tmp_path / "report.html")
    assert sorted(fit.subsets()["donors"]) == [10, 12, 14, 16] and len(traced) <= most
    name = fit.subsets()["donors"].idxmin()
    own = alone(model, data, name).results()
    pd.testing.assert_frame_equal(rows_of(fit.results(), name), own, rtol=1e-7, atol=1e-10)
