"""`threshold_de` keeps its error rates, and its intervals hold effects of any size."""

import numpy as np
import pytest
from scipy import special, stats

import countzoo as cz
from benchmarks.error_rates.kidney import CONTRAST, SIZES, with_effects, within_slides
from countzoo.engine.runtime import double_precision
from countzoo.models.geomx.de import moderation
from countzoo.models.geomx.de.modes import Modes

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")


def assert_error_rates_hold(model, experiments):
    """The limits leave about three standard errors."""
    tables = [cz.fit(model, each.data).results().assign(truth=each.truth) for each in experiments]
    rows = np.concatenate([table.to_records() for table in tables])
    covered = (rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])
    for size in SIZES:
        assert covered[np.abs(rows["truth"]) == size].mean() > 0.88, size
    unchanged, called = rows["truth"] == 0, rows["fdr"] < 0.05
    assert 0.035 < (rows["p_value"][unchanged & (rows["background_p_value"] < 0.001)] < 0.05).mean() < 0.07
    assert unchanged[called].mean() < 0.08
    return called[~unchanged].mean()


def test_on_kidney_glomeruli(shared):
    model = cz.models.ThresholdDE(design="~ slide + group", contrast=CONTRAST)
    experiments = [within_slides(shared / "data", seed, 160) for seed in (1000, 1001, 1002)]
    assert assert_error_rates_hold(model, experiments) > 0.77


def test_on_simulated_counts():
    def experiment(seed):
        simulation, random = cz.models.ThresholdDE.simulate(seed), np.random.default_rng(seed)
        data, changed = simulation.data, simulation.truth.query("log2_fc != 0").index
        data = data[:, ~data.var["target"].isin(changed)]
        return with_effects(data, (data.obs["region"] == "tubule").to_numpy(), 160, random)

    options = {"design": "~ slide + group", "contrast": CONTRAST, "signal_size_factors": "true_signal_size"}
    assert assert_error_rates_hold(cz.models.ThresholdDE(**options), map(experiment, range(3))) > 0.6


@pytest.mark.parametrize("rois", [6, 300])
def test_moderated_dispersions_are_those_of_the_true_prior(rois):
    """With one mean for each target, the dispersion's exact likelihood is that given the counts' total."""
    random, level = np.random.default_rng(0), np.full(1500, 5.0 * rois)
    dispersion = random.lognormal(np.log(0.04), 0.7, (1500, 1))
    counts = random.negative_binomial(1 / dispersion, 1 / (1 + 100 * dispersion), (1500, rois)).astype(float)
    sizes, precision = np.full(rois, 1 / rois), np.eye(1) / 25
    units = {"counts": counts, "level": level}
    shared = {"design": np.ones((rois, 1)), "signal_size": sizes, "background_size": sizes}
    coef, unused = np.log2(counts.mean(axis=1, keepdims=True) / 5 - 1), np.full((3, 1500), np.nan)
    with double_precision():
        found = moderation.moderate(units, shared, precision, Modes(coef, np.ones(1500), *unused))

    grid = np.linspace(-7, 1, 400)
    size, some = np.exp(-grid)[:, None], counts[:40]
    log_posterior = (
        (special.gammaln(some + size[..., None]) - special.gammaln(size[..., None])).sum(axis=-1)
        + special.gammaln(rois * size)
        - special.gammaln(some.sum(axis=1) + rois * size)
        + stats.norm.logpdf(grid, np.log(0.04), 0.7)[:, None]
    )
    weights, of_count = special.softmax(log_posterior, axis=0), 1 / (1 + some.mean(axis=1) / size)
    mean = (weights * of_count).sum(axis=0)
    np.testing.assert_allclose(1 / (1 + some.mean(axis=1) * found.dispersion[:40]), mean, rtol=0.1)
    df = 2 * mean**2 / (weights * (of_count - mean) ** 2).sum(axis=0)
    np.testing.assert_allclose(found.df[:40], df, rtol=0.2)
