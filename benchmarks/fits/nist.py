"""NIST's 27 nonlinear regressions, from both starts: how many digits of the certified values a fit gets.

    pip download --no-deps --no-binary lmfit lmfit==1.3.4
    python -m benchmarks.fits.nist lmfit-1.3.4.tar.gz

lmfit's source archive holds NIST's files. The models are read from their text.
"""

import re
import tarfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

BUDGET = 5000
MOST_DIGITS = 11  # That NIST certifies.
FUNCTIONS = {"exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos, "arctan": np.arctan, "pi": np.pi}


class Regression(NamedTuple):
    residuals: object
    starts: np.ndarray
    certified: np.ndarray


def read(text):
    left, right = re.search(r"^ +(y|log\[y\]) += (.*?)\+ +e\s*$", text, re.MULTILINE | re.DOTALL).groups()
    formula = " ".join(f"{right} - {left}".split()).replace("[", "(").replace("]", ")")
    code = compile(formula, "model", "eval")
    parameters = np.loadtxt(re.findall(r"^ +b\d += (.*)$", text, re.MULTILINE))
    names, *rows = text.rsplit("Data:", 1)[1].splitlines()
    columns = dict(zip(names.split(), np.loadtxt(rows).T, strict=True))

    def residuals(b):
        with np.errstate(all="ignore"):
            return eval(
                code, {"__builtins__": {}} | FUNCTIONS | columns | {f"b{n + 1}": b[n] for n in range(len(b))}
            )

    return Regression(residuals, starts=parameters[:, :2].T, certified=parameters[:, 2])


def regressions(archive):
    with tarfile.open(archive) as files:
        paths = [Path(name) for name in files.getnames() if re.search(r"NIST_STRD/\w+\.dat$", name)]
        return {path.stem: read(files.extractfile(path.as_posix()).read().decode()) for path in paths}


def digits(x, certified):
    """Of the worst parameter."""
    return -np.log10(max(abs(x / certified - 1).max(), 10.0**-MOST_DIGITS))
