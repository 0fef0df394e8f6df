import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from countzoo.checks.calibration.question import Levels, read_question
from countzoo.checks.calibration.shuffles import LEFT_OUT, make_shuffles

pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
CONTRAST = ("group", "b", "a")
AMAP = cz.models.AMAP(contrast=CONTRAST)


def sheet(group, **columns):
    table = pd.DataFrame({name: list(values) for name, values in {"group": group, **columns}.items()})
    return table.set_axis([f"s{number}" for number in table.index])


def glm(design="~ group", contrast=CONTRAST):
    return cz.models.NBGLM(design=design, contrast=contrast)


def shuffled(samples, *models, scheme="auto", blocks=None, rounds=30):
    question = read_question({f"m{number}": model for number, model in enumerate(models)}, samples)
    return make_shuffles(question, samples, scheme, blocks, rounds, np.random.default_rng(0)).sides


def test_a_shuffle_across_is_balanced_on_the_real_levels_and_on_the_batch():
    samples = sheet("a" * 8 + "b" * 8, batch="xy" * 8)
    sides = shuffled(samples, glm("~ batch + group"))
    for column, level in [("group", "a"), ("group", "b"), ("batch", "x"), ("batch", "y")]:
        assert (sides[:, samples[column] == level].sum(axis=1) == 4).all()
    assert len(np.unique(np.vstack([sides, 1 - sides]), axis=0)) == 60


def test_fake_groups_are_as_confounded_with_a_batch_as_the_real_ones():
    samples = sheet("aaaaaabb" + "aabbbbbb", batch="x" * 8 + "y" * 8)
    sides = shuffled(samples, glm(), glm("~ batch + group"))
    assert (sides[:, :8].sum(axis=1) == 2).all()
    assert (sides[:, 8:].sum(axis=1) == 6).all()


def test_pairs_keep_one_sample_of_each_label():
    sides = shuffled(sheet("ab" * 6, donor=np.repeat(list("uvwxyz"), 2)), glm("~ donor + group"), rounds=10)
    assert (sides.reshape(-1, 6, 2).sum(axis=2) == 1).all()
    assert (sides[:, ::2].sum(axis=1) == 3).all()


@pytest.mark.parametrize("scheme", ["across", "within"])
@pytest.mark.parametrize("named_by", ["design", "blocks"])
def test_a_factor_between_donors_is_shuffled_between_donors(scheme, named_by):
    samples = sheet("a" * 12 + "b" * 12, donor=np.repeat(range(8), 3), tissue="xyz" * 8)
    mixed = cz.models.NBMixed(design="~ tissue + group + (1 | donor)", contrast=CONTRAST)
    model, blocks = (mixed, None) if named_by == "design" else (glm(), ["donor"])
    by_donor = shuffled(samples, model, scheme=scheme, blocks=blocks).reshape(-1, 8, 3)
    assert not np.ptp(by_donor, axis=2).any()
    assert ((by_donor[..., 0] == 1).sum(axis=1) == {"across": 4, "within": 2}[scheme]).all()


@pytest.mark.parametrize("model", [AMAP, glm("~ batch * group")], ids=["no design", "interaction"])
def test_where_no_covariate_can_absorb_the_real_effects_one_real_level_is_split(model):
    samples = sheet("a" * 8 + "b" * 8, batch="xy" * 8)
    with pytest.warns(cz.CountzooWarning, match="4 against 4 samples, and the real ones 8 against 8"):
        sides = shuffled(samples, model, glm("~ batch + group"))
    assert {"".join(samples["group"][side != LEFT_OUT]) for side in sides} == {"a" * 8, "b" * 8}
    assert ((sides[:, ::2] == 1).sum(axis=1) == 2).all()
    with pytest.raises(cz.InputError, match='shuffle = "within"'):
        shuffled(samples, model, scheme="across")


def test_a_third_level_keeps_its_label_or_is_left_out():
    samples = sheet("aaaabbbbcc")
    assert (shuffled(samples, glm())[:, 8:] == -1).all()
    assert (shuffled(samples, AMAP)[:, 8:] == LEFT_OUT).all()


def test_few_shuffles_are_counted_without_their_mirror_images():
    with pytest.warns(cz.CountzooWarning, match="only 9 distinct shuffles"):
        shuffled(sheet("aaabbb"), glm())
    with pytest.raises(cz.InputError, match=r"3 against 3 samples.*'m0' has no design"):
        shuffled(sheet("aaabbb"), AMAP)


@pytest.mark.parametrize("contrast", [None, "group[T.b]", {"all_pairs": "group"}, [0, 1]], ids=str)
def test_any_way_to_write_two_levels_is_understood(contrast):
    assert read_question({"m": glm(contrast=contrast)}, sheet("aabb")).levels == Levels(*CONTRAST)


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ([glm("~ dose", "dose")], "a slope"),
        ([glm(contrast={"across": "group"})], "joint test"),
        ([glm(contrast=None)], "several contrasts"),
        ([glm(), glm(contrast=("group", "c", "a"))], "different contrasts"),
        ([cz.models.Background()], "background takes no contrast"),
        ([cz.models.PoissonMash(condition="group", reference="a")], "poisson_mash takes no contrast"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_shuffled_is_refused_with_the_reason(models, message):
    with pytest.raises(cz.InputError, match=message):
        shuffled(sheet("aabbcc", dose=[0.5, 1.1, 2.3, 0.7, 1.9, 3.2]), *models)
