"""The subcommands on tipping by rate and by noise."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import basinscope as bs
from basinscope.cli import inputs
from basinscope.cli import options as o
from basinscope.cli.outputs import check_states, draw, export
from basinscope.models.errors import InputError

Start = Annotated[list[str] | None, o.repeated("--initial", "-i", form="STATE=X", help="Where a state starts.")]


def threshold(
    source: o.Model,
    searched: Annotated[str, Argument(metavar="NAME=LOW:HIGH[:log]", help="The parameter, and its range.")],
    initial: Start = None,
    param: o.Params = None,
    param_sets: o.Sets = None,
    points: Annotated[int | None, Option(metavar="N", help="How many values are tried first (129).")] = None,
    tolerance: Annotated[float | None, Option(metavar="X", help="The relative width of a threshold (1e-8).")] = None,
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
    """List the values of a parameter at which a start changes its fate."""
    from basinscope.cli import findings, odds

    inputs.check_output(figure, inputs.FIGURES)
    inputs.check_output(output, (".nc",))
    ((name, interval),) = inputs.assignments([searched], inputs.drawn).items()
    if isinstance(interval, float):
        raise InputError(f"Give {name} a range to search, as in {name}=0.1:10.")
    interval = interval if searched.endswith((":log", ":linear")) else interval[:2]
    changes = inputs.model_changes(box, populations, angles, forcing_period, totals, forcing_end=forcing_end)
    model = bs.load_model(source, **changes)
    params = inputs.table_or_axes(param_sets, param, "-p or --param-sets")
    start = inputs.assignments(initial, inputs.number)
    options = inputs.given(points=points, tolerance=tolerance, max_steps=max_steps)
    with findings.counted("parameter points", quiet) as callback:
        found = bs.threshold(model, name, interval, start, params, **options, progress=callback)
    odds.thresholds(found, json)
    export(found, output)
    draw("threshold", found, figure)


def first_passage(
    source: o.Model,
    initial: Start = None,
    until: Annotated[
        str | None, Option(metavar="CONDITION", help="Such as 'x > 1'. By default, settling in another basin.")
    ] = None,
    param: o.Params = None,
    param_sets: o.Sets = None,
    paths: o.Paths = None,
    seed: o.Seed = None,
    horizon: Annotated[float | None, Option(metavar="T", help="The time at which a path is given up.")] = None,
    dwell: Annotated[float | None, Option(metavar="T", help="How long a path must stay in another basin.")] = None,
    step: o.Step = None,
    figure: o.Figure = None,
    output: o.NetCDF = None,
    box: o.Box = None,
    populations: o.Populations = None,
    angles: o.Angles = None,
    forcing_period: o.Forcing = None,
    forcing_end: o.ForcingEnd = None,
    stratonovich: o.Stratonovich = None,
    max_steps: o.MaxSteps = None,
    device: o.Device = None,
    workers: o.Workers = None,
    quiet: o.Quiet = False,
    json: o.Json = False,
) -> None:
    """List the mean time until noise brings about a condition, or another basin."""
    from basinscope.cli import findings, odds

    inputs.check_output(figure, inputs.FIGURES)
    inputs.check_output(output, (".nc",))
    changes = inputs.model_changes(
        box, populations, angles, forcing_period, forcing_end=forcing_end, stratonovich=stratonovich
    )
    model = bs.load_model(source, **changes)
    params = inputs.table_or_axes(param_sets, param, "-p or --param-sets")
    start = inputs.assignments(initial, inputs.number)
    options = inputs.given(paths=paths, seed=seed, horizon=horizon, dwell=dwell, step=step, max_steps=max_steps)
    with findings.counted("paths", quiet) as callback:
        found = bs.first_passage(
            model, start, until, params, **options, device=device, workers=workers, progress=callback
        )
    odds.passages(found, json)
    export(found, output)
    draw("first_passage", found, figure)


def occupancy(
    source: o.Model,
    initial: Start = None,
    duration: Annotated[float | None, Option("--duration", "-t", metavar="T", help="Of each path (100).")] = None,
    param: o.Params = None,
    param_sets: o.Sets = None,
    paths: o.Paths = None,
    seed: o.Seed = None,
    warm_up: Annotated[float | None, Option(metavar="T", help="The time that averages leave out.")] = None,
    viable: Annotated[
        list[str] | None, o.repeated("--viable", form="STATE=X", help="The size below which a population is extinct.")
    ] = None,
    quantity: Annotated[
        list[str] | None, o.repeated("--quantity", form="NAME=FORMULA", help="Also average this.")
    ] = None,
    step: o.Step = None,
    figure: Annotated[Path | None, Option(metavar="FILE", help="Draw the shares of time.")] = None,
    density: Annotated[Path | None, Option(metavar="FILE", help="Draw the density.")] = None,
    state: Annotated[list[str] | None, o.repeated("--state", form="STATE", help="Of the density: one, or two.")] = None,
    output: o.NetCDF = None,
    box: o.Box = None,
    populations: o.Populations = None,
    angles: o.Angles = None,
    forcing_period: o.Forcing = None,
    forcing_end: o.ForcingEnd = None,
    stratonovich: o.Stratonovich = None,
    max_steps: o.MaxSteps = None,
    device: o.Device = None,
    workers: o.Workers = None,
    quiet: o.Quiet = False,
    json: o.Json = False,
) -> None:
    """List the share of time in each basin under noise, and the chance of extinction."""
    from basinscope.cli import findings, odds

    for path in (figure, density):
        inputs.check_output(path, inputs.FIGURES)
    inputs.check_output(output, (".nc",))
    changes = inputs.model_changes(
        box, populations, angles, forcing_period, forcing_end=forcing_end, stratonovich=stratonovich
    )
    model = bs.load_model(source, **changes)
    check_states(model, state, None)
    states = state or []
    options = inputs.given(
        duration=duration,
        params=inputs.table_or_axes(param_sets, param, "-p or --param-sets"),
        paths=paths,
        seed=seed,
        warm_up=warm_up,
        viable=inputs.assignments(viable, inputs.number) or None,
        quantities=inputs.named_texts(quantity) or None,
        plane=states if len(states) > 1 else None,
        step=step,
        max_steps=max_steps,
        device=device,
        workers=workers,
    )
    with findings.counted("paths", quiet) as callback:
        found = bs.occupancy(model, inputs.assignments(initial, inputs.number), **options, progress=callback)
    odds.shares(found, json)
    export(found, output)
    draw("occupancy", found, figure)
    is_joint = len(states) > 1 and not found.attrs["parameter_dims"]
    draw("density", found, density, state=states[0] if states and not is_joint else None)


COMMANDS = (threshold, first_passage, occupancy)
