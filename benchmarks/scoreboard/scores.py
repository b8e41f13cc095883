"""The saved scores of one version of jaxcc, outside the checkout. Each run has its own small file."""

import hashlib
import importlib.metadata
import itertools
import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

ROOT = Path(__file__).parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcc-scoreboard"
# All that decides a run's score, apart from jaxcc and the row's settings.
SOURCES = (
    "benchmarks/scoreboard/runs.py",
    "benchmarks/real/problems.py",
    "benchmarks/suites/coco_described.py",
    "benchmarks/tasks/objectives.py",
    "benchmarks/training/tasks.py",
    "examples/wind_farm.py",
)
LIBRARIES = "jax", "jaxlib", "numpy", "coco-experiment", "gymnax", "scikit-learn"


def digest(*parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


class Scores(NamedTuple):
    folder: Path

    @classmethod
    def of(cls, package):
        """Named by the contents of `package`, so a working tree's scores serve the commit that it becomes."""
        files = sorted(file for file in package.rglob("*") if file.is_file())
        code = [(file.relative_to(package).as_posix(), file.read_bytes()) for file in files]
        sources = [(ROOT / source).read_bytes() for source in SOURCES]
        versions = [importlib.metadata.version(library) for library in LIBRARIES]
        return cls(CACHE / digest(sources, versions, os.environ.get("XLA_FLAGS")) / digest(code))

    def file(self, row, problem, seed):
        sources = ((ROOT / source).read_bytes() for source in row.sources)
        return (
            self.folder
            / f"{row.run}-{digest(sorted(row.settings.items()), *sources)}"
            / f"{problem}-{seed}.json"
        )

    def missing(self, row):
        runs = itertools.product(row.problems, range(row.seeds))
        return [run for run in runs if not self.file(row, *run).exists()]

    def add(self, row, problem, seed, score, seconds):
        file = self.file(row, problem, seed)
        file.parent.mkdir(parents=True, exist_ok=True)
        draft = file.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps({"score": score, "seconds": seconds}))
        draft.replace(file)

    def table(self, row, field="score"):
        """A row for each problem, and a column for each seed."""

        def read(problem, seed):
            return json.loads(self.file(row, problem, seed).read_text())[field]

        return np.array([[read(problem, seed) for seed in range(row.seeds)] for problem in row.problems])
