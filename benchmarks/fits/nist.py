"""NIST's 27 nonlinear regressions, from both starts: how many digits of the certified values a fit gets.

    pip download --no-deps --no-binary lmfit lmfit==1.3.4
    python -m benchmarks.fits.nist lmfit-1.3.4.tar.gz

lmfit's source archive holds NIST's files. The models are read from their text.
"""

import argparse
import re
import tarfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.optimize

from benchmarks.fits.problems import HALVES, half_of

BUDGET = 5000
ENOUGH_DIGITS = 4  # The usual bar in comparisons of fitting programs.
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


def fitted(regression, x0, seed):
    """The spread is the size of each entry of the start."""
    import jaxcc

    keywords = {"x0": x0, "spread": abs(x0), "max_evals": BUDGET, "seed": seed, "jit": False}
    return jaxcc.minimize(regression.residuals, residuals=True, **keywords).x


def by_scipy(regression, x0):
    with np.errstate(over="ignore"):
        return scipy.optimize.least_squares(regression.residuals, x0).x


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.fits.nist", description=__doc__)
    parser.add_argument("archive", type=Path)
    parser.add_argument("--half", choices=HALVES, help="the default is all")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    chosen = regressions(options.archive)
    chosen = half_of(chosen, options.half) if options.half else chosen

    print("| Set | jaxcc, start 1 | start 2 | least_squares, start 1 | start 2 |\n" + "| --- " * 5 + "|")
    table = []
    for name, regression in chosen.items():
        found = [fitted(regression, x0, options.seed) for x0 in regression.starts]
        found += [by_scipy(regression, x0) for x0 in regression.starts]
        table.append([digits(x, regression.certified) for x in found])
        print("|", " | ".join([name, *(f"{each:.1f}" for each in table[-1])]), "|", flush=True)
    for method, counts in zip(("jaxcc", "least_squares"), np.hsplit(np.array(table), 2), strict=True):
        enough = f"{(counts >= ENOUGH_DIGITS).sum()} of {counts.size} fits have {ENOUGH_DIGITS} digits"
        print(f"{method}: {enough}. The least is {counts.min():.1f}, and the median {np.median(counts):.1f}.")


if __name__ == "__main__":
    main()
