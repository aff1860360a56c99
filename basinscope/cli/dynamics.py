"""The subcommands that study a model without a sweep."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import basinscope as bs
from basinscope.cli import inputs
from basinscope.cli import options as o
from basinscope.cli.console import remark
from basinscope.models.errors import InputError, unknown_name

Over = Annotated[
    str | None,
    Option("--over", metavar="STORE", help="A sweep to draw in the figure too. It supplies parameters and ranges."),
]


def simulate(
    source: o.Model,
    initial: o.Initial = None,
    starts: o.Starts = None,
    samples: o.Samples = None,
    seed: o.Seed = None,
    duration: Annotated[float | None, Option("--duration", "-t", metavar="T", help="The last time.")] = None,
    points: Annotated[int | None, Option(metavar="N", help="How many times to record.")] = None,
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
    model = bs.load_model(source, **inputs.model_changes(box, populations, angles, forcing_period))
    _check_states(model, state, log)
    if portrait is not None and len(state or model.states[:3]) not in (2, 3):
        raise InputError("A phase portrait needs two or three states. For a time series, use --figure.")
    params = inputs.table_or_axes(param_sets, param, "-p or --param-sets")
    begin = inputs.table_or_axes(starts, initial, "-i or --starts")
    settings = inputs.given(solver=solver, rtol=rtol, atol=atol, max_steps=max_steps)
    times = inputs.given(duration=duration, points=points)
    run = bs.simulate(model, begin, params=params, **inputs.given(samples=samples, seed=seed), **times, **settings)
    listings.trajectories(run, json)
    if output is not None and output.suffix.lower() == ".csv":
        listings.write_trajectories(run, output)
        remark(f"Wrote {output}")
    else:
        _export(run, output)
    _draw("time_series", run, figure, states=state, log=log)
    if portrait is not None:
        steady = not run.attrs["parameter_dims"] and not system_of(model).uses_time
        found = bs.equilibria(model, params) if steady else None
        _draw("phase_portrait", run, portrait, equilibria=found, states=state, log=log)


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
    effort: o.Effort = None,
    json: o.Json = False,
) -> None:
    """List every equilibrium, with its type and eigenvalues."""
    from basinscope.cli import listings

    inputs.check_output(figure, inputs.FIGURES)
    inputs.check_output(output, (".nc",))
    params = inputs.table_or_axes(param_sets, param, "-p or --param-sets")
    if figure and not param_sets and all(isinstance(value, float) for value in (params or {}).values()):
        raise InputError("The figure maps parameter axes: add one, as in -p NAME=0:1:50. Or use simulate --portrait.")
    model = bs.load_model(source, **inputs.model_changes(box, populations, angles))
    found = bs.equilibria(model, params, **inputs.given(effort=effort))
    listings.equilibria(found, json, details)
    _export(found, output)
    _draw("atlas", found, figure)


def bifurcations(
    source: o.Model,
    span: Annotated[str | None, Argument(metavar="NAME=LOW:HIGH", help="The parameter and its range.")] = None,
    param: o.Fixed = None,
    figure: o.Figure = None,
    over: Over = None,
    state: o.States = None,
    log: o.Log = None,
    output: o.NetCDF = None,
    box: o.Box = None,
    populations: o.Populations = None,
    angles: o.Angles = None,
    effort: o.Effort = None,
    json: o.Json = False,
) -> None:
    """Find Hopf, fold and branch points along one parameter."""
    from basinscope.cli import listings

    changes = inputs.model_changes(box, populations, angles)
    model, ranges, params, swept = _continuation(
        source, [span] if span else [], 1, param, changes, over, figure, output
    )
    _check_states(model, state, log)
    found = bs.bifurcations(model, *ranges.popitem(), params, **inputs.given(effort=effort))
    listings.bifurcations(found, json)
    _export(found, output)
    _draw("bifurcation_diagram", found, figure, sweep=swept, states=state, log=log)


def curves(
    source: o.Model,
    spans: Annotated[list[str] | None, Argument(metavar="NAME=LOW:HIGH...", help="Two parameters' ranges.")] = None,
    param: o.Fixed = None,
    figure: o.Figure = None,
    over: Over = None,
    output: o.NetCDF = None,
    box: o.Box = None,
    populations: o.Populations = None,
    angles: o.Angles = None,
    effort: o.Effort = None,
    json: o.Json = False,
) -> None:
    """Follow bifurcation curves in two parameters."""
    from basinscope.cli import listings

    changes = inputs.model_changes(box, populations, angles)
    model, ranges, params, swept = _continuation(source, spans or [], 2, param, changes, over, figure, output)
    found = bs.bifurcation_curves(model, ranges, params, **inputs.given(effort=effort))
    listings.curves(found, json)
    _export(found, output)
    _draw("atlas", found if swept is None else swept, figure, curves=None if swept is None else found)


def models(
    source: Annotated[str | None, Argument(metavar="[MODEL]", help=o.MODEL_HELP)] = None,
    box: o.Box = None,
    populations: o.Populations = None,
    angles: o.Angles = None,
    forcing_period: o.Forcing = None,
    json: o.Json = False,
) -> None:
    """List the catalogue, or show a model's equations."""
    from basinscope.cli import catalogue

    if source is None:
        catalogue.list_all(json)
    else:
        catalogue.show(bs.load_model(source, **inputs.model_changes(box, populations, angles, forcing_period)), json)


def _continuation(
    source: str,
    spans: list[str],
    needed: int,
    param: list[str] | None,
    changes: dict[str, Any],
    over: str | None,
    figure: Path | None,
    output: Path | None,
) -> tuple["bs.Model", dict[str, Any], dict[str, float], Any]:
    """The model, the ranges, the other parameters, and the slice of the store `over` that they pick."""
    inputs.check_output(figure, inputs.FIGURES)
    inputs.check_output(output, (".nc",))
    for text in param or ():
        if ":" in text:
            raise InputError(f"-p fixes a parameter here. Put a range after the model, without -p: {source} {text}")
    ranges, params = inputs.assignments(spans, inputs.interval), inputs.assignments(param, inputs.number)
    swept = None
    if over is not None:
        from basinscope import slices, words

        if figure is None:
            raise InputError("--over draws a sweep in the figure. Add --figure FILE.")
        swept = bs.open(over)
        dims = swept.attrs["parameter_dims"]
        free = [dim for dim in dims if dim not in params and dim != "parameter_set"]
        if len(free) < needed:
            wanted = "a parameter axis" if needed == 1 else "two parameter axes"
            raise InputError(
                f"--over needs a sweep along {wanted}, and {over} has {', '.join(free) or 'none'} to draw."
            )
        ranges = ranges or {dim: (float(swept[dim].min()), float(swept[dim].max())) for dim in free[:needed]}
        for name in ranges.keys() - set(free):
            raise InputError(f"In {over}: {unknown_name('axis', name, free)}")
        swept = slices.choose(swept, dims, {name: value for name, value in params.items() if name in dims})
        swept = swept.isel({dim: swept.sizes[dim] // 2 for dim in dims if dim in swept.dims and dim not in ranges})
        held = words.held_params(swept)
        for name, value in params.items():
            if name not in dims and held.get(name, value) != value:
                raise InputError(f"{over} was swept at {name} = {held[name]:g}, not {value:g}. Leave out -p {name}.")
        params |= held
    if len(ranges) != needed:
        wanted = "one parameter, such as r=0:2" if needed == 1 else "each of two parameters, such as r=0:2 K=1:5"
        raise InputError(f"Give a range for {wanted}.")
    model = bs.load_model(source, **changes) if swept is None else inputs.swept_model(source, swept, changes)
    return model, ranges, params, swept


def _check_states(model: "bs.Model", states: list[str] | None, log: list[str] | None) -> None:
    for name in [*(states or ()), *(log or ())]:
        if name not in model.states:
            raise InputError(unknown_name("state", name, model.states))


def _export(ds: Any, path: Path | None) -> None:
    if path is not None:
        remark(f"Wrote {bs.export(ds, path)}")


def _draw(kind: str, ds: Any, path: Path | None, **options: Any) -> None:
    if path is not None:
        getattr(bs.plot, kind)(ds, path=path, **inputs.given(**options))
        remark(f"Wrote {path}")
