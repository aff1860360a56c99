"""The subcommands that study a model without a sweep."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import basinscope as bs
from basinscope.cli import inputs
from basinscope.cli import options as o
from basinscope.cli.console import remark
from basinscope.cli.outputs import checked_sides, draw, export
from basinscope.models.errors import InputError


def simulate(
    source: o.Model,
    initial: o.Initial = None,
    starts: o.Starts = None,
    samples: o.Samples = None,
    seed: o.Seed = None,
    duration: Annotated[float | None, Option("--duration", "-t", metavar="T", help="The last time.")] = None,
    points: Annotated[int | None, Option(metavar="N", help="How many times to record.")] = None,
    paths: o.Paths = None,
    step: o.Step = None,
    param: o.Params = None,
    param_sets: o.Sets = None,
    figure: Annotated[Path | None, Option("--figure", metavar="FILE", help="Draw the time series.")] = None,
    portrait: Annotated[Path | None, Option(metavar="FILE", help="Draw a phase portrait, with the equilibria.")] = None,
    state: o.States = None,
    log: o.Log = None,
    output: Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="Also write .csv or .nc.")] = None,
    box: o.Box = None,
    populations: o.Populations = None,
    angles: o.Angles = None,
    forcing_period: o.Forcing = None,
    forcing_end: o.ForcingEnd = None,
    stratonovich: o.Stratonovich = None,
    totals: o.Totals = None,
    solver: o.Solver = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    max_steps: o.MaxSteps = None,
    json: o.Json = False,
) -> None:
    """Follow trajectories, and list where they end."""
    from basinscope.cli import listings
    from basinscope.models.system import system_of

    inputs.check_output(output, (".csv", ".nc"))
    for path in (figure, portrait):
        inputs.check_output(path, inputs.FIGURES)
    changes = inputs.model_changes(
        box, populations, angles, forcing_period, totals, forcing_end=forcing_end, stratonovich=stratonovich
    )
    model = bs.load_model(source, **changes)
    sides = checked_sides(model, state, log)
    if portrait is not None and len(state or model.states[:3]) not in (2, 3):
        raise InputError("A phase portrait needs two or three states. For a time series, use --figure.")
    params = inputs.table_or_axes(param_sets, param, "-p or --param-sets")
    begin = inputs.table_or_axes(starts, initial, "-i or --starts", ranges=samples is not None)
    settings = inputs.given(solver=solver, rtol=rtol, atol=atol, max_steps=max_steps)
    times = inputs.given(duration=duration, points=points, paths=paths, step=step)
    run = bs.simulate(model, begin, params=params, **inputs.given(samples=samples, seed=seed), **times, **settings)
    listings.trajectories(run, json)
    run = sides.observed(model, run)
    if output is not None and output.suffix.lower() == ".csv":
        listings.write_trajectories(run, output)
        remark(f"Wrote {output}")
    else:
        export(run, output)
    draw("time_series", run, figure, states=sides.states, log=log)
    if portrait is not None:
        steady = not run.attrs["parameter_dims"] and not system_of(model).uses_time
        found = sides.observed(model, bs.equilibria(model, params)) if steady else None
        draw("phase_portrait", run, portrait, equilibria=found, states=sides.states, log=log)


def equilibria(
    source: o.Model,
    param: o.Params = None,
    param_sets: o.Sets = None,
    details: Annotated[bool, Option("--details", help="Also print Jacobians and Routh-Hurwitz tests.")] = False,
    figure: Annotated[Path | None, Option(metavar="FILE", help="Map which are stable over the parameter axes.")] = None,
    output: o.NetCDF = None,
    box: o.Box = None,
    populations: o.Populations = None,
    angles: o.Angles = None,
    forcing_end: o.ForcingEnd = None,
    totals: o.Totals = None,
    effort: o.Effort = None,
    json: o.Json = False,
) -> None:
    """List every equilibrium, with its type and eigenvalues."""
    from basinscope.analysis.equilibria.stability import Type
    from basinscope.cli import catalogue, listings

    inputs.check_output(figure, inputs.FIGURES)
    inputs.check_output(output, (".nc",))
    params = inputs.table_or_axes(param_sets, param, "-p or --param-sets")
    if figure and not param_sets and all(isinstance(value, float) for value in (params or {}).values()):
        raise InputError("The figure maps parameter axes: add one, as in -p NAME=0:1:50. Or use simulate --portrait.")
    changes = inputs.model_changes(box, populations, angles, totals=totals, forcing_end=forcing_end)
    model = bs.load_model(source, **changes)
    found = bs.equilibria(model, params, **inputs.given(effort=effort))
    listings.equilibria(found, json, details)
    if (found["kind"] == Type.NON_HYPERBOLIC).any():
        catalogue.suggest_totals(model)
    export(found, output)
    draw("atlas", found, figure)


def models(
    source: Annotated[str | None, Argument(metavar="[MODEL]", help=o.MODEL_HELP)] = None,
    box: o.Box = None,
    populations: o.Populations = None,
    angles: o.Angles = None,
    forcing_period: o.Forcing = None,
    forcing_end: o.ForcingEnd = None,
    totals: o.Totals = None,
    json: o.Json = False,
) -> None:
    """List the catalogue, or show a model's equations and conserved totals."""
    from basinscope.cli import catalogue

    if source is None:
        catalogue.list_all(json)
    else:
        changes = inputs.model_changes(box, populations, angles, forcing_period, totals, forcing_end=forcing_end)
        catalogue.show(bs.load_model(source, **changes), json)


COMMANDS = (simulate, equilibria, models)
