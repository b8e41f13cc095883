"""The `jaxcc` command: its list of subcommands, and how it reports mistakes."""

import sys
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor

import click

from jaxcc._version import __version__
from jaxcc.cli import models
from jaxcc.cli.paper import probability_command, reproduce_command
from jaxcc.cli.run import run_command
from jaxcc.cli.studies import report_command, study_command
from jaxcc.methods.recipes import RECIPES
from jaxcc.suites.catalogue import TITLES
from jaxcc.system.signals import Terminated, exit_now

# These get one line and no traceback, unless the user's own code raised them.
_MISTAKES = (click.ClickException, ValueError, TypeError, OSError, MemoryError, BrokenExecutor)
_HEADINGS = {
    "cec2008": "CEC 2008 (any --dim)",
    "cec2010": "CEC 2010",
    "cec2013": "CEC 2013 (needs --data-dir, or --instance)",
}


class _Commands(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Wrap each summary, where click would cut it short."""
        with formatter.section("Commands"):
            formatter.write_dl([(name, each.get_short_help_str(200)) for name, each in self.commands.items()])


@click.group(
    cls=_Commands,
    commands=[run_command, study_command, reproduce_command, report_command, probability_command],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110},
)
@click.version_option(__version__, prog_name="jaxcc")
def commands() -> None:
    """Large-scale black-box optimisation by cooperative co-evolution.

    Try: jaxcc run cec2008:f4 --dim 100 --runs 5
    """


@commands.command("list")
def list_command() -> None:
    """List the algorithms and the benchmark problems."""
    click.echo("Algorithms")
    for name, recipe in RECIPES.items():
        summary, _, _ = (recipe.__doc__ or "").partition("\n")
        click.echo(f"  {name:<13}{summary}")
    for suite, titles in TITLES.items():
        click.echo(f"\n{_HEADINGS[suite]}")
        for number, title in titles.items():
            name = f"{suite}:f{number}"
            click.echo(f"  {name:<13}{title}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status. Without `arguments` it is the whole program, and reads the command line."""
    search_path = sys.path.copy()  # Models add their folders to it, for this command only.
    try:
        status = _status_of(arguments)
    finally:
        sys.path[:] = search_path
    is_signal = status > 128
    if is_signal and arguments is None:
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
