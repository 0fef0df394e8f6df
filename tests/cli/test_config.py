import re
from pathlib import Path
from typing import ClassVar

import pandas as pd
import pytest
from anndata import AnnData
from scipy.sparse import csr_matrix

import countzoo as cz
from countzoo.cli.config import read_config
from countzoo.cli.config_template import config_template
from countzoo.cli.simulation import write_simulation
from countzoo.models import MODELS
from countzoo.protocol import Simulation

MINIMAL = '[data]\ncounts = "counts.tsv"\n[model]\nname = "nb_glm"\ndesign = "~ état"\n'


@pytest.fixture
def write(tmp_path):
    """Writes a config beside data files that are empty, so that reading one would fail."""
    for name in ("counts.tsv", "samples.csv", "features.csv", "missing.csv", "tx2gene.tsv", "offsets"):
        (tmp_path / name).touch()

    def write(text=MINIMAL, encoding="utf-8"):
        (tmp_path / "config.toml").write_bytes(text.encode(encoding))
        return tmp_path / "config.toml"

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_configs_saved_on_windows(write, encoding):
    assert read_config(write(MINIMAL.replace("\n", "\r\n"), encoding)).model.design == "~ état"


def test_a_windows_code_page_is_announced(write):
    with pytest.warns(cz.CountzooWarning, match="Windows-1252, which gives 'état'"):
        assert read_config(write(encoding="cp1252")).model.design == "~ état"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MINIMAL + "desing = 1", r"\[model\].*'desing'.*mean 'design'"),
        (MINIMAL + 'test = "t"', r"\[model\].*test.*'lrt', 'wald'"),
        (MINIMAL + 'size_factors = "gone.csv"', r"\[model\].*'size_factors'.*gone.csv, does not exist"),
        (MINIMAL + '[inference]\nbackend = "nut"', r"\[inference\].*mean 'nuts'"),
        (MINIMAL + '[inference]\nbackned = "nuts"', r"\[inference\].*mean 'backend'"),
        (MINIMAL + "[inference]\nnum_chain = 2", r"\[inference\].*mean 'num_chains'"),
        (MINIMAL + "[inference]\nseed = -1", r"\[inference\].*'seed' cannot be -1"),
        (MINIMAL + "[inferense]", "mean 'inference'"),
        ("seed = 1\n" + MINIMAL, "'seed' must stand under"),
        (MINIMAL.replace("counts =", "layer ="), r"\[data\].*'counts' is required"),
        (MINIMAL.replace('"counts.tsv"', "3"), r"\[data\].*'counts' cannot be 3"),
        (MINIMAL.replace('name = "nb_glm"', ""), r"\[model\].*'name' is required.*'nb_glm'"),
        (MINIMAL.replace("nb_glm", "custom"), "from Python only"),
        (MINIMAL.replace('"nb_glm"', "nb_glm"), "(?s)line 4.*needs straight quotes"),
        (MINIMAL.replace("counts.tsv", r"C:\Users\me.tsv"), "(?s)line 2.*forward slashes"),
        (MINIMAL.replace("counts.tsv", r"runs\new.tsv"), "'counts'.*forward slashes"),
    ],
)
def test_a_mistake_is_located_and_explained(write, text, message):
    with pytest.raises(cz.InputError, match=message) as caught:
        read_config(write(text))
    assert "config.toml" in str(caught.value)


def test_overrides_are_toml_or_else_text(write):
    overrides = ["model.design=~ a + b", 'model.contrast=["b", "x=1", "y"]', "inference.seed = 7"]
    config = read_config(write(), overrides=overrides)
    assert (config.model.design, config.model.contrast) == ("~ a + b", ["b", "x=1", "y"])
    assert config.backend.seed == 7


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("seed=1", "section.key=value"),
        ("modle.test=wald", "mean 'model'"),
        ("model.test=t", "as changed on the command line"),
    ],
)
def test_a_bad_override(write, override, message):
    with pytest.raises(cz.InputError, match=message):
        read_config(write(), overrides=[override])


def test_paths_start_from_where_they_were_written(write, tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    Path("samples.csv").touch()
    data = read_config(write(), overrides=["data.samples=samples.csv"]).data
    assert data.counts == tmp_path / "counts.tsv"
    assert data.samples.absolute() == tmp_path / "elsewhere/samples.csv"


def test_text_becomes_a_path_only_if_the_option_takes_one_and_it_names_a_file(write, tmp_path):
    config = read_config(write(MINIMAL + 'size_factors = "offsets"\ncontrast = "offsets"'))
    assert ("model", "size_factors", tmp_path / "offsets") in config.inputs()
    assert config.model.contrast == "offsets"
    assert read_config(write(MINIMAL + 'size_factors = "total"')).model.size_factors == "total"


def test_one_line_swaps_the_backend(write):
    path = write(MINIMAL + '[inference]\nbackend = "nuts"\nnum_chains = 2\nnum_samples = 99')
    assert read_config(path).backend.num_chains == 2
    with pytest.warns(cz.CountzooWarning, match="Ignored 'num_chains' under"):
        backend = read_config(path, "svi").backend
    assert (backend.name, backend.num_samples) == ("svi", 99)


@pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")
@pytest.mark.parametrize("name", [name for name in MODELS.names if not MODELS[name].python_only])
def test_a_template_is_valid_with_any_or_all_lines_uncommented(write, tmp_path, name):
    model = MODELS[name]
    text = config_template(model, {}, {})
    for file in re.findall(r'"(\w+\.csv)"', text):
        (tmp_path / file).touch()
    assert all(re.search(rf"^(# )?{key} = ", text, re.MULTILINE) for key in model.model_fields)
    marks = [mark.start() for mark in re.finditer("^#", text, re.MULTILINE)]
    for variant in [text, re.sub("(?m)^#", "", text), *(text[:at] + text[at + 1 :] for at in marks)]:
        assert read_config(write(variant)).model.name == name


class Screen(cz.models.NBGLM):
    """A model with an input table of its own."""

    name: ClassVar[str] = "screen"
    data_options: ClassVar[tuple[str, ...]] = ("guides",)

    guides: Path | pd.DataFrame
    """Each guide's target."""


def test_a_models_own_tables_go_under_data(tmp_path, monkeypatch):
    monkeypatch.setattr("countzoo.cli.config.configurable_model", {"screen": Screen}.get)
    guides = pd.DataFrame({"grna": ["g1"], "target": ["t1"]})
    data = AnnData(csr_matrix([[1, 0], [2, 3]]), pd.DataFrame({"x": [1, 2]}, ["a", "b"]))
    simulation = Simulation(data, pd.DataFrame({"effect": [1]}), {"design": "~ x", "guides": guides})
    path = write_simulation(Screen, simulation, tmp_path, overwrite=False)

    config = read_config(path)
    assert config.resolved()["data"]["guides"] == config.model.guides
    assert pd.read_csv(config.model.guides).equals(guides)
    assert cz.read(config.data.counts, config.data.samples).X.toarray().tolist() == [[1, 0], [2, 3]]

    with pytest.raises(cz.InputError, match=r"Move 'guides' to \[data\]"):
        read_config(path, overrides=["model.guides=guides.csv"])
    path.write_text(path.read_text().replace("guides =", "# guides ="))
    with pytest.raises(cz.InputError, match=r"\[data\].*'guides' is required. Each guide's target"):
        read_config(path)
