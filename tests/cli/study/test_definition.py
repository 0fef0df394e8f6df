from pathlib import Path

import pytest

import countzoo as cz
from countzoo.cli.study.definition import read_study
from countzoo.cli.study.one_posterior import with_one_posterior
from countzoo.cli.study.reuse import folder_name

DATA = Path(__file__).resolve().parents[3] / "configs/data/nb_glm"
HEAD = f"""
[data]
counts = '{DATA / "counts.tsv"}'
samples = '{DATA / "samples.csv"}'
[model]
name = "nb_glm"
design = "~ condition"
contrast = ["condition", "treated", "control"]
"""


def study(folder, text):
    (folder / "study.toml").write_text(HEAD + text)
    return read_study(folder / "study.toml")


def test_defaults_reach_the_candidates_that_have_such_a_key(tmp_path):
    text = """[inference]\nseed = 3\nnum_warmup = 50
    [candidates.a]\nmodel.design = "~ batch + condition"
    inference = {backend = ["laplace", "nuts"], num_chains = 2}
    [candidates.b]\nmodel.name = "amap"\ninference.seed = 4"""
    with pytest.warns(cz.CountzooWarning, match="'b' ignores 'design'") as caught:
        configs = study(tmp_path, text).configs
    assert len(caught) == 1
    assert {name: each.backend.seed for name, each in configs.items()} == {
        "a/laplace": 3,
        "a/nuts": 3,
        "b": 4,
    }
    assert (configs["a/nuts"].backend.num_chains, configs["a/nuts"].backend.num_warmup) == (2, 50)
    assert configs["a/laplace"].model.design == "~ batch + condition"
    assert configs["b"].model.contrast == ["condition", "treated", "control"]


def test_only_a_model_under_several_backends_is_given_priors(tmp_path):
    text = """[candidates]
    a.inference.backend = ["laplace", "nuts"]
    b.inference.backend = "svi"
    alone.model.min_total = 3
    own = {model.priors.effect = "flat", inference.backend = ["laplace", "nuts"]}"""
    changed, (sentence,) = with_one_posterior(study(tmp_path, text))
    effects = [each.model.priors.get("effect") for each in changed.configs.values()]
    assert effects == ["learnt", "learnt", "learnt", None, "flat", "flat"]
    assert sentence.startswith("""'a/laplace', 'a/nuts', 'b' were fitted with priors = {effect = "learnt"}""")


MISTAKES = {
    "": "no candidates",
    "[candidates]\na = 1": "A candidate is a section",
    "[candidates.a]\ndesign = '~ 1'": "Write model.KEY",
    "[candidates.a]\nmodel.dispersio = 1": r"candidates.a.*Did you mean 'dispersion'",
    "[candidates.a]\ninference.backend = ['nuts', 'gibbs']": "'gibbs' cannot fit nb_glm",
    "[candidates.a]\ninference.backend = ['nuts', 'nuts']": "each once",
    "[candidates.a]\ninference.sed = 1": "Did you mean 'seed'",
    "[inference]\nsed = 1\n[candidates.a]": r"\[inference\].*Did you mean 'seed'",
    "[candidates.a]\nfit = 'absent'": "Cannot read",
    "[candidates.a]\nfit = 'x'\nmodel.min_total = 1": "alone",
    "[candidates.a]\ninference.backend = ['svi']\n[candidates.'a/svi']": "two candidates",
    "[candidates.a]\nmodel.design = '~ condition +* ('": "Cannot parse",
    "[candidates.a]\nmodel.design = '~ bach + condition'": "candidate 'a'.*Did you mean 'batch'",
    "[candidates.a]\nmodel.contrast = ['condition', 'treatd', 'control']": "Did you mean 'treated'",
    "[candidates.a]\n[calibrate]\nrounds = 1": r"\[calibrate\].*rounds",
    "[candidates.a]\n[compare]\nlo = true": "Did you mean 'loo'",
}


@pytest.mark.parametrize("text", MISTAKES, ids=range(len(MISTAKES)))
def test_mistakes_are_found_without_a_fit(tmp_path, text):
    with pytest.raises(cz.InputError, match=MISTAKES[text]):
        study(tmp_path, text).load_data()


def test_folder_names_are_safe_and_distinct():
    names = ["nb", "NB", "nb/svi", "nb.svi", "../up", "..", "/root", "a b", "a-b", "con", "é", "x" * 300]
    folders = [folder_name(name) for name in names]
    assert folders[0] == "nb"
    assert len({folder.lower() for folder in folders}) == len(names)
    assert all(Path(each).name == each != "con" and each[0] != "." and len(each) < 80 for each in folders)
