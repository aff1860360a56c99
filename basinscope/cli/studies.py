"""The subcommands for a paper's own numbers: quantities, parameter sets, sensitivity and basin stability."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import basinscope as bs
from basinscope.cli import inputs
from basinscope.cli import options as o
from basinscope.cli.console import remark
from basinscope.cli.outputs import draw, export
from basinscope.models.errors import InputError

Ranges = Annotated[list[str], Argument(metavar="NAME=LOW:HIGH[:log]...", help="Each parameter and its range.")]


def observe(
    source: o.Model,
    store: o.Store,
    quantities: Annotated[
        list[str] | None,
        Argument(metavar="[NAME=FORMULA]...", help="Or a name that the model defines. By default, all those."),
    ] = None,
    level: Annotated[
        list[str] | None, o.repeated("--level", form="NAME=X", help="Count upward crossings of this level.")
    ] = None,
    figure: Annotated[Path | None, Option(metavar="FILE", help="Chart the first one's mean.")] = None,
    select: o.Select = None,
    name: o.Names = None,
    merge: o.Merge = False,
    output: Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="Also write .csv or .nc.")] = None,
    forcing_period: o.Forcing = None,
    forcing_end: o.ForcingEnd = None,
    quiet: o.Quiet = False,
    json: o.Json = False,
) -> None:
    """List the mean and range of your own quantities on every attractor."""
    from basinscope.cli import estimates, findings
    from basinscope.sweeps.layout import parameter_dims

    inputs.check_output(figure, inputs.FIGURES)
    inputs.check_output(output, (".csv", ".nc"))
    ds = inputs.opened(store, select, name, merge)
    if figure is not None and not parameter_dims(ds):
        raise InputError("The figure is drawn over parameters, and none varies here. Sweep one, or leave out --figure.")
    model = inputs.swept_model(source, ds, inputs.model_changes(forcing_period=forcing_period, forcing_end=forcing_end))
    levels = inputs.assignments(level, inputs.number)
    with findings.counted("oscillations", quiet) as callback:
        found = bs.observe(model, ds, inputs.named_texts(quantities) or None, levels=levels, progress=callback)
    estimates.quantities(found, json)
    export(found, output)
    draw("chart", found, figure, quantity=f"mean {found['quantity'].values[0]}")


def sets(
    ranges: Ranges,
    output: Annotated[Path, Option("--output", "-o", metavar="FILE.csv", help="For --param-sets.")] = Path("sets.csv"),
    count: Annotated[int | None, Option("--sets", metavar="N", help="How many. By default 1,024.")] = None,
    method: o.Method = None,
    seed: o.Seed = None,
) -> None:
    """Write parameter sets that fill their ranges evenly."""
    from basinscope.exports import write_sets

    inputs.check_output(output, (".csv",))
    options = inputs.given(count=count, method=method, seed=seed)
    write_sets(bs.parameter_sets(inputs.assignments(ranges, inputs.drawn), **options), output)
    remark(f"Wrote {output}")


def sensitivity(
    source: o.Model,
    ranges: Ranges,
    of: Annotated[
        str | None,
        Option("--of", metavar="OUTPUT", help="Such as x, yield=h*x, 'max of x', 'share of cycle' or extinction."),
    ] = None,
    attractor: Annotated[
        str | None, Option(metavar="WHICH", help="Of several: average, likeliest, highest or lowest.")
    ] = None,
    count: Annotated[int | None, Option("--sets", metavar="N", help="In each sample. By default 4,096.")] = None,
    param: o.Fixed = None,
    initial: o.Initial = None,
    samples: o.Samples = None,
    seed: o.Seed = None,
    figure: o.Figure = None,
    output: o.NetCDF = None,
    box: o.Box = None,
    populations: o.Populations = None,
    angles: o.Angles = None,
    forcing_period: o.Forcing = None,
    forcing_end: o.ForcingEnd = None,
    totals: o.Totals = None,
    max_steps: o.MaxSteps = None,
    quiet: o.Quiet = False,
    json: o.Json = False,
) -> None:
    """Rank parameters by Sobol indices and partial rank correlations."""
    from basinscope.cli import estimates, findings

    inputs.check_output(figure, inputs.FIGURES)
    inputs.check_output(output, (".nc",))
    changes = inputs.model_changes(box, populations, angles, forcing_period, totals, forcing_end=forcing_end)
    model = bs.load_model(source, **changes)
    wanted = inputs.named_texts([of] if of else [])
    options = inputs.given(
        of=wanted if wanted and of and of.strip() not in wanted else of,
        params=inputs.assignments(param, inputs.number),
        initial=inputs.table_or_axes(None, initial, "-i", ranges=samples is not None),
        attractor=attractor,
        sets=count,
        samples=samples,
        seed=seed,
        max_steps=max_steps,
    )
    with findings.counted("orbits", quiet) as callback:
        found = bs.sensitivity(model, inputs.assignments(ranges, inputs.drawn), **options, progress=callback)
    estimates.indices(found, json)
    export(found, output)
    draw("sensitivity", found, figure)


def basin_stability(
    source: o.Model,
    shock: Annotated[
        list[str], o.repeated("--shock", form="NAME:STATE=LOW:HIGH,...", help="A kind of shock, as in kick:y=-3:3.")
    ],
    initial: Annotated[
        list[str] | None, o.repeated("--initial", "-i", form="STATE=X", help="A start that reaches the attractor.")
    ] = None,
    param: o.Params = None,
    param_sets: o.Sets = None,
    samples: Annotated[int | None, Option("--samples", metavar="N", help="Shocks of each kind (500).")] = None,
    seed: o.Seed = None,
    figure: o.Figure = None,
    output: o.NetCDF = None,
    box: o.Box = None,
    populations: o.Populations = None,
    angles: o.Angles = None,
    forcing_period: o.Forcing = None,
    forcing_end: o.ForcingEnd = None,
    totals: o.Totals = None,
    rtol: o.Rtol = None,
    max_steps: o.MaxSteps = None,
    quiet: o.Quiet = False,
    json: o.Json = False,
) -> None:
    """List the chance of returning to an attractor after each kind of shock."""
    from basinscope.cli import estimates, findings

    inputs.check_output(figure, inputs.FIGURES)
    inputs.check_output(output, (".nc",))
    changes = inputs.model_changes(box, populations, angles, forcing_period, totals, forcing_end=forcing_end)
    model = bs.load_model(source, **changes)
    start = inputs.assignments(initial, inputs.number)
    params = inputs.table_or_axes(param_sets, param, "-p or --param-sets")
    options = inputs.given(samples=samples, seed=seed, rtol=rtol, max_steps=max_steps)
    with findings.counted("shocks", quiet) as callback:
        found = bs.basin_stability(model, start, _shocks(shock), params, **options, progress=callback)
    estimates.chances(found, json)
    export(found, output)
    if found.attrs["parameter_dims"] and found.sizes["shock"] == 1:
        draw("chart", found, figure, quantity="probability")
    else:
        draw("basin_stability", found, figure)


def _shocks(texts: list[str]) -> dict[str, dict[str, Any]]:
    """A shock without a name is called by its text."""
    shocks = {}
    for text in texts:
        name, _, states = text.partition(":") if ":" in text.partition("=")[0] else (text, "", text)
        if name in shocks:
            raise InputError(f"The shock {name!r} is given twice. Part its states by commas: {name}:x=0:1,y=0:2.")
        shocks[name] = inputs.assignments(states.split(","), inputs.drawn)
    return shocks


COMMANDS = (observe, sets, sensitivity, basin_stability)
