"""The subcommands, gathered."""

from typing import Annotated

import typer

import basinscope as bs
from basinscope.cli import continuation, dynamics, pictures, stored, studies, sweeping, tipping

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 110},
)


@app.callback(invoke_without_command=True)
def basinscope(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """Where an ODE system ends up, for every parameter value and every start.

    \b
    To begin:
      basinscope models
      basinscope sweep kleptoparasitism -o first.zarr --figure first.png
    """
    if version or context.invoked_subcommand is None:
        print(f"basinscope {bs.__version__}" if version else context.get_help())
        raise typer.Exit


for module in (sweeping, stored, pictures, studies, tipping, dynamics, continuation):
    for command in module.COMMANDS:
        app.command()(command)
