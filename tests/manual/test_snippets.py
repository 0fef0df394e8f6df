import re

import matplotlib
import pytest

import countzoo as cz
from tests.manual import snippets
from tests.manual.inputs import INPUTS, ROOT, Inputs

PAGES = ["README.md", "CONTRIBUTING.md", "examples/README.md"]
PAGES += sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob("docs/**/*.md"))
# These sample, compare, or compile the costlier models. Their names are still checked in every run.
SLOW = {
    "docs/arviz.md",
    "docs/backends.md",
    "docs/cell-types.md",
    "docs/coming-from/geodiff.md",
    "docs/command-line.md",
    "docs/comparing.md",
    "docs/custom-models.md",
    "docs/declarations.md",
    "docs/diagnosing.md",
    "docs/geomx.md",
    "docs/mixed.md",
    "docs/priors.md",
    "docs/threshold.md",
}
WITH_SNIPPETS = [page for page in PAGES if "```" in (ROOT / page).read_text(encoding="utf-8")]
pytestmark = pytest.mark.filterwarnings("ignore::countzoo.CountzooWarning")


def run(page, inputs):
    session = snippets.Session(inputs.write())
    for snippet in snippets.find(page):
        session.run(snippet)


@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.slow] * (page in SLOW)) for page in WITH_SNIPPETS]
)
def test_a_page_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    if 'backend="pyro"' in (ROOT / page).read_text(encoding="utf-8"):
        pytest.importorskip("pyro")
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    run(ROOT / page, INPUTS.get(page, Inputs()))


@pytest.mark.parametrize("page", PAGES)
def test_a_page_names_only_what_exists(page):
    for snippet in snippets.find(ROOT / page):
        snippets.check(snippet)
    text = (ROOT / page).read_text(encoding="utf-8")
    paths = re.findall(r"(?<![\w/])(?:benchmarks|configs|countzoo|tests)/[\w/]+\.(?:py|toml|R)\b", text)
    assert [path for path in paths if not (ROOT / path).exists()] == []
    for module in re.findall(r"python -m ((?:benchmarks|tests)(?:\.\w+)+)", text):
        path = ROOT / module.replace(".", "/")
        assert path.with_suffix(".py").exists() or (path / "__main__.py").exists(), module
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(encoding="utf-8"), re.MULTILINE)
    assert set(re.findall(r"(?:`|```sh\n|(?<=\n))make ([\w-]+)(?=`| +#|\n)", text)) <= set(targets)


def test_the_lists_of_pages_are_current():
    assert SLOW | INPUTS.keys() <= set(WITH_SNIPPETS)


@pytest.mark.parametrize(
    ("block", "error"),
    [
        ('```python\ncz.read("absent.tsv")\n```', cz.InputError),
        ("```toml\n[model]\nmin_totals = 5\n```", cz.InputError),
        ('```toml\n[model]\ndesign = "~ absent"\n```', cz.InputError),
        ("```sh\ncountzoo run absent.toml \\\n  --out results\n```", AssertionError),
        ("```bash\ncountzoo models\n```", AssertionError),
        ("<!-- not run: -->\n```python\nundefined\n```", NameError),
    ],
    ids=["python", "key", "column", "command", "language", "no reason"],
)
def test_a_wrong_snippet_fails_unless_it_is_exempt(block, error, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = tmp_path / "page.md"
    page.write_text(f"<!-- not run: a sketch -->\n```python\n1 / 0\n```\n\n{block}\n")
    with pytest.raises(error):
        run(page, Inputs())
