"""The examples, and the Python in the README and the docs, run as a user would run them."""

import re

import pytest
from support import ROOT, output_of, start_python

pytestmark = pytest.mark.long
PAGES = [
    path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in path.read_text()
]
EXPECTED = {
    "cluster_energy": r"fun: -2\d\d",
    "custom_grouping": r"Neighbours: mean -1\d\d\d",
    "custom_local_search": r"200\): [\d.]+e-(09|[1-9]\d)",
    "custom_optimizer": r"algorithm: classic-de",
    "declared_structure": r"0\.29\d before, 0\.[01]\d\d after",
    "external_program": r"Resuming(.|\n)*fun: [\d.]+e-\d",
    "many_seeds": r"8 of 8 runs",
    "neural_controller": r"1\.687 with no control, 0\.[1-7]",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda program: output_of(start_python(program, MPLBACKEND="agg"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets(page, run):
    assert run("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)))


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda example: example.stem)
def test_examples(example, run):
    assert re.search(EXPECTED[example.stem], run(example.read_text()))
    assert not example.stem.startswith("custom") or len(example.read_text().splitlines()) < 40
