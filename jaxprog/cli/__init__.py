"""The command line: a thin layer over the verbs."""

import gc
import pkgutil
import sys
import warnings
from importlib import import_module
from typing import Annotated

import jax
import typer

import jaxprog
from jaxprog.cli import commands
from jaxprog.cli.cache import kept_programs
from jaxprog.cli.output import tell
from jaxprog.errors import InputError, JaxprogWarning

app = typer.Typer(
    help="Remaining useful life from degradation readings.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxprog {jaxprog.__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


for module in pkgutil.iter_modules(commands.__path__):
    app.command()(getattr(import_module(f"{commands.__name__}.{module.name}"), module.name))


def run(arguments: list[str] | None = None) -> int:
    """Run a command in float64 and return its exit code. Bad input is a message and code 2."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        tell(f"warning: {message}")

    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("default", JaxprogWarning)
        try:
            app(arguments, prog_name="jaxprog")
        except SystemExit as stop:
            return int(stop.code or 0)
        except (InputError, OSError) as error:
            tell(f"error: {error}")
            return 2
    return 0


def main() -> None:
    # Modules and traced programs are millions of long-lived objects. Searching them for garbage, during the command
    # and again at its exit, would take a tenth of a small job's time.
    gc.freeze()
    gc.set_threshold(100_000)
    with kept_programs():
        code = run()
    gc.freeze()
    sys.exit(code)
