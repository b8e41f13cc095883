"""The benchmarks by name, as the command line and reports know them: `cec2008:f4`, or `cec2008:f4:i1`."""

import os
import re
from typing import NamedTuple

from jax.typing import DTypeLike

from jaxcc.problem.checks import one_of
from jaxcc.problem.problem import Problem
from jaxcc.suites import suite2008, suite2010, suite2013

TITLES = {"cec2008": suite2008.TITLES, "cec2010": suite2010.TITLES, "cec2013": suite2013.TITLES}


class Name(NamedTuple):
    suite: str
    function: int
    instance: int = 0


def parse_name(text: str) -> Name | None:
    match = re.fullmatch(r"(cec20\d\d):f?(\d+)(?::i(\d+))?", text, re.IGNORECASE)
    if match is None:
        return None
    return Name(suite=match[1].lower(), function=int(match[2]), instance=int(match[3] or 0))


def build(name: Name, dim: int | None, data_dir: str | os.PathLike[str] | None, dtype: DTypeLike) -> Problem:
    one_of("the suite", name.suite, TITLES)
    if name.suite == "cec2008":
        dim = 1000 if dim is None else dim
        return suite2008.cec2008(name.function, dim, instance=name.instance, dtype=dtype)
    if name.suite == "cec2010":
        problem = suite2010.cec2010(name.function, instance=name.instance, dtype=dtype)
    else:
        problem = suite2013.cec2013(name.function, data_dir, instance=name.instance, dtype=dtype)
    if dim not in (None, problem.dim, suite2010.DIM):
        fault = f"{problem.name} has {problem.dim} variables, not {dim}"
        raise ValueError(f"{fault}; only cec2008 comes in any size")
    return problem
