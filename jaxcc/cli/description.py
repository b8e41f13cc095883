"""The options that say more about a problem than its box."""

from typing import Any

import click
import numpy as np

from jaxcc.cli import models
from jaxcc.cli.vectors import read_vector
from jaxcc.problem.description import Keywords
from jaxcc.problem.problem import Problem, description_of, with_keywords

_MASK = "all, or a 0 or 1 for each variable, typed or in a file."


class Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """`--noisy` may stand alone before the problem, which click would take for its value."""
        pairs = zip(args, [*args[1:], None], strict=False)
        words = [word + "=each" * (word == "--noisy" and after != "shared") for word, after in pairs]
        return super().parse_args(ctx, words)


def options(command: Any) -> Any:
    for option in (
        click.option(
            "--noisy",
            type=click.Choice(["each", "shared"]),
            metavar="[shared]",
            help="Values are random. A compiled objective takes (x, key), with one key a batch if shared.",
        ),
        click.option(
            "--constraint-tol",
            metavar="NUMBERS",
            help="By how much a constraint may be broken: a number, or one for each value.",
        ),
        click.option(
            "--jac", metavar="HOW", help="The gradient: autodiff, FILE.py:NAME, or true if it is returned."
        ),
        click.option("--constraints", metavar="FILE.py:NAME", help="SciPy's constraints, or a list of them."),
        click.option("--log-scale", metavar="MASK", help=f"The variables on a log scale: {_MASK}"),
        click.option("--integrality", metavar="MASK", help=f"The whole-number variables: {_MASK}"),
        click.option(
            "--spread", metavar="VECTOR", help="Start around x0 at this scale: a number, or a vector."
        ),
        click.option(
            "--x0", metavar="VECTOR", help="A start: a file such as best.txt, or numbers such as 1,0.5,2."
        ),
    ):
        command = option(command)
    return command


def take(settings: dict[str, object]) -> dict[str, Any]:
    """Remove these options from a command's settings, and return those that were given."""
    return {name: value for name in Keywords._fields if (value := settings.pop(name))}


def described(problem: Problem, given: dict[str, Any], dtype: str | None = None) -> Problem:
    def read(name: str, text: Any) -> Any:
        if name == "noisy":
            return text == "each" or text
        if name == "jac":
            return models.load_function(text) if models.is_reference(text) else text == "true" or text
        if name == "constraint_tol":
            return read_vector("--constraint-tol", text, rows, unit="constraint values")
        if text == "all" and name in ("integrality", "log_scale"):
            return np.ones(problem.dim)
        return read_vector("--" + name.replace("_", "-"), text, problem.dim, description_of(problem).packing)

    if "constraints" in given:
        problem = with_keywords(
            problem, dtype, Keywords(constraints=models.load_constraints(given["constraints"]))
        )
    rows = sum(len(constraint.lower) for constraint in description_of(problem).constraints)
    others = {name: read(name, text) for name, text in given.items() if name != "constraints"}
    return with_keywords(problem, dtype, Keywords(**others))
