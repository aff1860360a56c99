"""The arguments and options that several subcommands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


def repeated(*flags: str, form: str, help: str) -> Any:
    return Option(*flags, metavar=form, help=f"{help} May be repeated.", show_default=False)


MODEL_HELP = "A catalogue name, a .toml, .ode or SBML (.xml, .sbml) file, or FILE.py[:NAME]."
VALUES_HELP = "a number, a list A,B,C or an axis FROM:TO:POINTS[:log]."
DRAWN_HELP = "LOW:HIGH[:log] is a range to draw from."

Model = Annotated[str, Argument(metavar="MODEL", help=MODEL_HELP)]
Store = Annotated[str, Argument(metavar="STORE", help="A store that sweep wrote: a path or an fsspec URL.")]
Params = Annotated[list[str] | None, repeated("--param", "-p", form="NAME=VALUES", help=f"A parameter: {VALUES_HELP}")]
Fixed = Annotated[list[str] | None, repeated("--param", "-p", form="NAME=VALUE", help="Fix another parameter.")]
Sets = Annotated[Path | None, Option("--param-sets", metavar="CSV", help="A list of parameter sets, in place of -p.")]
Initial = Annotated[
    list[str] | None,
    repeated("--initial", "-i", form="STATE=VALUES", help=f"Where a state starts: {VALUES_HELP} {DRAWN_HELP}"),
]
Starts = Annotated[
    Path | None,
    Option("--starts", metavar="CSV", help="A list of starts, in place of -i; or 'attractors', those at t = 0."),
]
Samples = Annotated[int | None, Option("--samples", metavar="N", help="Draw this many starts from the model's box.")]
Seed = Annotated[int | None, Option("--seed", metavar="N", help="Chooses the samples, and any noise.")]
Box = Annotated[list[str] | None, repeated("--box", form="STATE=LOW:HIGH", help="A side of the model's box.")]
Populations = Annotated[
    str | None, Option("--populations", metavar="A,B", help="The states that are never negative and may die out.")
]
Angles = Annotated[str | None, Option("--angles", metavar="A,B", help="The states taken modulo 2 pi.")]
Forcing = Annotated[
    str | None, Option("--forcing-period", metavar="T", help="The period in t: a number, or such as 2*pi/omega.")
]
ForcingEnd = Annotated[
    str | None,
    Option("--forcing-end", metavar="T", help="From then on the field stays as it is: a number, or as 30/r."),
]
Stratonovich = Annotated[bool | None, Option("--stratonovich/--ito", help="The sense in which the noise is meant.")]
Paths = Annotated[int | None, Option("--paths", metavar="N", help="How many noisy paths.")]
Step = Annotated[float | None, Option("--step", metavar="H", help="The step of noisy paths. By default it is chosen.")]
Device = Annotated[str | None, Option("--device", metavar="cpu|gpu", help="By default, GPUs only for much work.")]
Workers = Annotated[int | None, Option("--workers", metavar="N", help="Pieces at once. By default, one per core.")]
Totals = Annotated[
    bool | None, Option("--totals/--no-totals", help="Hold each conserved total, as a parameter. The default for SBML.")
]
Solver = Annotated[str | None, Option("--solver", metavar="NAME", help="auto, or a solver such as tsit5 or kvaerno5.")]
Rtol = Annotated[float | None, Option("--rtol", metavar="X", help="The relative error allowed in a step.")]
Atol = Annotated[float | None, Option("--atol", metavar="X", help="The absolute error, as a share of the box's side.")]
MaxSteps = Annotated[int | None, Option("--max-steps", metavar="N", help="The most steps spent on one start.")]
Effort = Annotated[int | None, Option("--effort", metavar="N", help="More starts Newton's method from more places.")]
Select = Annotated[
    list[str] | None, repeated("--select", "-s", form="NAME=VALUE", help="Hold an axis at its nearest value.")
]
States = Annotated[
    list[str] | None, repeated("--state", form="STATE", help="A state to draw; or a quantity, as NAME=FORMULA.")
]
Log = Annotated[list[str] | None, repeated("--log", form="STATE", help="A state to draw on a logarithmic scale.")]
Names = Annotated[
    list[str] | None, repeated("--name", form="NAME=WHICH", help="Name an attractor, as in 'on=x > 1' or 'off=node'.")
]
Merge = Annotated[bool, Option("--merge", help="Call nodes and spirals alike equilibria.")]
Method = Annotated[str | None, Option("--method", metavar="sobol|latin", help="How parameter sets are drawn.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress.")]
Figure = Annotated[Path | None, Option("--figure", metavar="FILE", help="Also draw a figure: .png, .pdf or .svg.")]
NetCDF = Annotated[Path | None, Option("--output", "-o", metavar="FILE.nc", help="Also write the dataset as NetCDF.")]
Json = Annotated[bool, Option("--json", help="Print JSON in place of tables.")]
