"""The names by which a study knows its algorithms and its problems."""

from collections.abc import Iterable, Mapping

from jaxcc.drivers.saved_methods import former_default, method_that_made
from jaxcc.methods.algorithm import Algorithm
from jaxcc.methods.recipes import as_algorithm
from jaxcc.problem.arrays import PyTree
from jaxcc.problem.description import Keywords
from jaxcc.problem.problem import Problem, with_keywords
from jaxcc.storage.identity import Identity
from jaxcc.studies.folder import problem_key


def labelled_algorithms(
    algorithms: Algorithm | Iterable[str | Algorithm] | Mapping[str, str | Algorithm],
    saved: Mapping[str, Identity],
) -> dict[str, Algorithm]:
    """`saved` has those that the folder already holds, by their labels."""
    if isinstance(algorithms, Mapping):
        pairs = [(str(label), as_algorithm(algorithm)) for label, algorithm in algorithms.items()]
    else:
        given = [algorithms] if isinstance(algorithms, str | Algorithm) else algorithms
        pairs = [(_label_of(algorithm, saved), as_algorithm(algorithm)) for algorithm in given]
    _check_distinct([label for label, _ in pairs], "algorithm", "give a mapping from labels to algorithms")
    return {label: method_that_made(saved.get(label, {}), algorithm) for label, algorithm in pairs}


def _label_of(given: str | Algorithm, saved: Mapping[str, Identity]) -> str:
    """Its name, unless it carries on the cells that an earlier default began."""
    if given == "auto":
        return "auto"
    algorithm = as_algorithm(given)
    former = former_default(algorithm)
    if former and former.name in saved and algorithm.name not in saved:
        return former.name
    return algorithm.name


def keyed_problems(problems: Problem | Iterable[Problem], x0: PyTree) -> dict[str, Problem]:
    """By their keys in the folder, and each with the study's start if it has one."""
    given = [problems] if isinstance(problems, Problem) else list(problems)
    for problem in given:
        if not isinstance(problem, Problem) or not problem.name:
            raise ValueError(f"a study needs Problems with names, as from Problem(name=...); got {problem!r}")
        if problem.dtype != given[0].dtype:
            raise ValueError(f"the problems of a study must share a dtype, and {problem.name} differs")
    keys = [problem_key(str(problem.name), problem.dim) for problem in given]
    _check_distinct(keys, "problem", "give each its own name")
    if x0 is not None:
        given = [with_keywords(problem, None, Keywords(x0=x0)) for problem in given]
    return dict(zip(keys, given, strict=True))


def _check_distinct(names: list[str], kind: str, remedy: str) -> None:
    if not names:
        raise ValueError(f"a study needs at least one {kind}")
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"the {kind} {name} is listed twice; if they differ, {remedy}")
