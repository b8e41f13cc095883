"""The `jaxcc` command: its small subcommands, and how it reports mistakes."""

import sys
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

import click

from jaxcc._version import __version__
from jaxcc.cli import models, options
from jaxcc.cli.run import run_command
from jaxcc.cli.studies import report_command, reproduce_command, study_command
from jaxcc.methods.recipes import RECIPES
from jaxcc.reports.figures import probability_figure, save_figure
from jaxcc.reports.probability import cycles_needed, grouping_probability
from jaxcc.suites.catalogue import TITLES
from jaxcc.system.signals import Terminated, exit_now

_MISTAKES = (click.ClickException, ValueError, TypeError, OSError, MemoryError, BrokenExecutor)


class _Commands(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Wrap each summary, where click would cut it short."""
        with formatter.section("Commands"):
            formatter.write_dl([(name, each.get_short_help_str(200)) for name, each in self.commands.items()])


@click.group(
    cls=_Commands,
    commands=[run_command, study_command, reproduce_command, report_command],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110},
)
@click.version_option(__version__, prog_name="jaxcc")
def commands() -> None:
    """Large-scale black-box optimisation by cooperative co-evolution.

    Try: jaxcc run cec2008:f4 --dim 100 --runs 5
    """


@commands.command()
@click.option("--variables", type=options.WHOLE, required=True, help="How many variables interact.")
@click.option("--groups", type=options.WHOLE, required=True, help="The number of groups.")
@click.option("--cycles", type=float, metavar="N", help="Print the probability for this many cycles.")
@click.option("--confidence", type=float, help="Print the cycles needed for this probability.")
@click.option("--at-least", type=options.WHOLE, default=1, help="In how many cycles they must meet.")
@click.option("--dim", type=options.WHOLE, help="The number of all variables, for the exact form.")
@click.option("--out", type=options.FOLDER, help="Draw the paper's Figures 2 and 3 in this folder.")
def probability(variables: int, groups: int, at_least: int, dim: int | None, **asked: Any) -> None:
    """How likely random grouping is to put variables together (the paper's Theorem 1)."""
    cycles, confidence, out = asked["cycles"], asked["confidence"], asked["out"]
    if cycles is None and confidence is None and out is None:
        raise ValueError("give --cycles for a probability, or --confidence for the cycles needed")
    event = f"{variables} variables share a group in at least {at_least} of"
    if cycles is not None:
        chance = grouping_probability(variables, groups, cycles, at_least=at_least, dim=dim)
        click.echo(f"P({event} {cycles:.0f} cycles) = {chance:{'.4f' if chance >= 0.01 else '.4g'}}")
    if confidence is not None:
        needed = cycles_needed(variables, groups, confidence, at_least=at_least, dim=dim)
        click.echo(f"P({event} N cycles) reaches {confidence} at N = {needed}")
    if out is not None:
        click.echo("\n".join(map(str, save_figure(probability_figure(groups), out / "probability"))))


@commands.command("list")
def list_command() -> None:
    """List the algorithms and the benchmark problems."""
    click.echo("Algorithms")
    for name, recipe in RECIPES.items():
        click.echo(f"  {name:<13}{(recipe.__doc__ or '').partition(chr(10))[0]}")
    headings = {"cec2008": "2008 (any --dim)", "cec2013": "2013 (needs --data-dir, or --instance)"}
    for suite, titles in TITLES.items():
        click.echo(f"\nCEC {headings.get(suite, '2010')}")
        for number, title in titles.items():
            click.echo(f"  {f'{suite}:f{number}':<13}{title}")


def main(arguments: Sequence[str] | None = None) -> int:
    status = _status_of(arguments)
    if status > 128 and arguments is None:
        exit_now(status)
    return status


def _status_of(arguments: Sequence[str] | None) -> int:
    try:
        return commands.main(arguments, prog_name="jaxcc", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        return 2
    except click.Abort:
        click.echo("jaxcc: interrupted", err=True)
        return 130
    except Terminated as signal:
        click.echo("jaxcc: terminated", err=True)
        return int(signal.code or 1)
    except Exception as error:
        users = models.users_traceback(error)
        if users is None and isinstance(error, _MISTAKES) and not models.failed_in_worker(error):
            message = error.format_message() if isinstance(error, click.ClickException) else str(error)
            print("jaxcc: error:", " ".join(message.split()), file=sys.stderr)
            return 1 if isinstance(error, BrokenExecutor | TimeoutError) else 2
        # Our frames, and our note for Python's users, would only hide the user's line.
        error.__notes__ = [note for note in getattr(error, "__notes__", ()) if "`result`" not in note]
        error.__traceback__ = users or error.__traceback__
        raise
