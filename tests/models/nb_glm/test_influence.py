"""Calls that rest on one or two samples."""

import numpy as np
import pytest

import countzoo as cz
from benchmarks.error_rates import bulk_rounds
from countzoo.models import NBGLM
from countzoo.models.nb_glm.influence import rests_on_few, rough_fit
from countzoo.models.rnaseq.glm import Genes, fit_glm


def marked(counts, groups):
    """For the joint test of all the groups."""
    design = np.column_stack([np.ones(len(groups)), np.eye(max(groups) + 1)[groups][:, 1:]])
    genes = Genes(np.array(counts, float), np.zeros(len(groups)), np.ones(len(groups)), design)
    return list(rests_on_few(genes, np.full(len(counts), 0.1), np.eye(design.shape[1])[1:]))


def test_the_rough_fit_is_the_glm():
    random = np.random.default_rng(0)
    design = np.column_stack([np.ones(10), np.arange(10) % 2, random.normal(0, 0.5, 10)])
    counts = random.poisson(random.lognormal(3, 2, (200, 10))) + 0.1
    genes = Genes(counts, random.normal(0, 0.3, 10), random.uniform(0, 1, counts.shape), design)
    dispersion = random.lognormal(-2, 1.5, 200)
    rough = rough_fit(genes, dispersion, np.zeros((200, 3)))
    np.testing.assert_allclose(rough, fit_glm(genes, dispersion).coef, atol=0.01)


def test_three_against_three():
    carried = [[50, 55, 60, 50, 55, 2000], [0, 0, 0, 0, 0, 500], [900, 50, 800, 50, 55, 60]]
    shared_by_all = [[50, 55, 60, 200, 220, 250], [0, 0, 0, 50, 60, 70], [5, 6, 5, 500, 550, 5000]]
    assert marked(carried + shared_by_all, [0, 0, 0, 1, 1, 1]) == [True] * 3 + [False] * 3


def test_twenty_against_twenty():
    counts = np.full((5, 40), 50)
    for row, high in enumerate([1, 2, 5, 20]):
        counts[row, -high:] = 3000
    counts[4, [0, 1]] = 3000
    assert marked(counts, [0] * 20 + [1] * 20) == [True, True, False, False, True]


def test_a_joint_test():
    counts = [[50] * 11 + [5000], [50] * 8 + [500] * 4]
    assert marked(counts, np.repeat([0, 1, 2], 4)) == [True, False]


def test_a_group_keeps_its_last_sample():
    assert marked([[50, 50, 50, 500, 600], [50, 50, 50, 50, 900]], [0, 0, 0, 1, 1]) == [False, True]
    assert marked([[50, 50, 50, 500]], [0, 0, 0, 1]) == marked([[50, 500]], [0, 1]) == [False]


@pytest.mark.parametrize("samples", [4, 6, 8, 40])
def test_negative_binomial_counts_give_no_warning(samples):
    simulation = NBGLM.simulate(1, 2000, samples)
    fit = cz.fit(NBGLM(design="~ condition"), simulation.data)
    rows = fit.results()
    assert not any("rest on" in message for message in fit.warnings)
    assert not rows["rests_on_few"][~(rows["fdr"] <= 0.05)].any()


def test_rare_high_counts_are_warned_of(as_data):
    random = np.random.default_rng(0)
    mean = 100 * np.where(random.random((1000, 40)) < 0.003, 200, random.lognormal(0, 0.3, (1000, 40)))
    with pytest.warns(cz.CountzooWarning, match="rest on one or two samples.*robust_glm"):
        cz.fit(NBGLM(design="~ group"), as_data(random.poisson(mean), group=np.repeat(["a", "b"], 20)))


def test_on_tumours_the_marked_calls_are_the_false_ones(shared):
    each = bulk_rounds.split(shared / "data", "riaz", 20, 0)
    with pytest.warns(cz.CountzooWarning, match="rest on one or two samples"):
        rows = cz.fit(NBGLM(design="~ group"), each.data).results()
    calls = rows.assign(false=each.truth == 0).query("fdr <= 0.05")
    false_share = calls.groupby("rests_on_few")["false"].mean()
    assert false_share[True] > 0.5 > 0.3 > false_share[False]
