"""The examples, and the Python in the README and the docs, run as a user would run them."""

import importlib.util
import json
import re
import runpy

import numpy as np
import pytest
import scipy.optimize
from support import OPTIMISED, ROOT, output_of, start_python

pytestmark = pytest.mark.long
PAGES = [
    path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in path.read_text()
]
PROGRAMS = [
    pytest.param(path, id=path.stem) for path in sorted(ROOT.glob("examples/*.py")) if path.name != "model.py"
]
EXPECTED = {
    "cluster_energy": r"fun: -29\d",
    "custom_grouping": r"Neighbours: mean -1\d\d\d",
    "custom_local_search": r"200\): [\d.]+e-(09|[1-9]\d)",
    "custom_optimizer": r"algorithm: classic-de",
    "declared_structure": r"0\.29\d before, 0\.[01]\d\d after",
    "differential_grouping": r"DG2: \d.\de-",
    "external_program": r"Resuming(.|\n)*no gain(.|\n)*fun: [\d.]+e-\d(.|\n)*raised, \d+ timed out",
    "gymnax_policy": r"jaxcc:  \[(-[789]\d\.\d? *){4}\]",
    "many_experiments": r"Jacobian takes 6(.|\n)*squares: 0\.3\d\d. At the true parameters: 0\.4",
    "many_seeds": r"8 of 8 runs",
    "own_training_loop": r"after:( 0\.[01]\d){4}",
    "wind_farm": r"fun: 4(1[5-9]|2\d)",
    "neural_controller": r"1\.687 with no control, 0\.[1-7]",
}


@pytest.fixture(autouse=True)
def _optimised(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", OPTIMISED)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run_program(program):
        text = program if isinstance(program, str) else program.read_text()
        if not all(map(importlib.util.find_spec, re.findall(r"(?:import|from) (flax|gymnax|evosax)", text))):
            pytest.skip('it needs pip install ".[examples]"')
        return output_of(start_python(program, MPLBACKEND="agg"))

    return run_program


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets(page, run):
    assert run("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)))


@pytest.mark.parametrize("example", PROGRAMS)
def test_examples(example, run):
    assert re.search(EXPECTED[example.stem], run(example))
    assert not example.stem.startswith("custom") or len(example.read_text().splitlines()) < 40


def test_the_notebook(tmp_path):
    pytest.importorskip("nbclient", reason='it needs pip install ".[examples]"')
    program = """
        import sys, nbclient, nbformat
        notebook = nbclient.execute(nbformat.read(sys.argv[1], 4), cwd=sys.argv[2])
        print([cell.get("outputs") for cell in notebook.cells])
    """
    outputs = output_of(start_python(program, ROOT / "examples" / "accelerator.ipynb", tmp_path))
    before, after = map(float, re.search(r"Median loss: (\S+) at first, (\S+) at last", outputs).groups())
    assert after < before / 100 and "image/png" in outputs


def test_the_model_for_the_command_line(run):
    file = ROOT / "examples" / "model.py"
    printed = json.loads(run(f"from jaxcc.cli.main import main; main(['run', '{file}:problem', '--json'])"))
    model, weights = runpy.run_path(file), np.loadtxt("model-result/best.txt")
    limits = scipy.optimize.LinearConstraint([np.ones(40), model["returns"]], [1, 0.06], [1, np.inf])
    exact = scipy.optimize.minimize(
        model["risk"], np.full(40, 0.025), bounds=[(0, 0.2)] * 40, constraints=limits, tol=1e-12
    )
    assert printed["fun"][0] == pytest.approx(exact.fun, abs=1e-5) == model["risk"](weights)
    assert min(map(np.min, limits.residual(weights))) > -1e-6
