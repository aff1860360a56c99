"""The subcommands that follow branches and curves."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import basinscope as bs
from basinscope.cli import catalogue, inputs
from basinscope.cli import options as o
from basinscope.cli.outputs import checked_sides, draw, export
from basinscope.models.errors import InputError, unknown_name

Over = Annotated[
    str | None,
    Option("--over", metavar="STORE", help="A sweep to draw in the figure too. It supplies parameters and ranges."),
]


def bifurcations(
    source: o.Model,
    span: Annotated[str | None, Argument(metavar="NAME=LOW:HIGH", help="The parameter and its range.")] = None,
    param: o.Fixed = None,
    figure: o.Figure = None,
    over: Over = None,
    name: o.Names = None,
    merge: o.Merge = False,
    state: o.States = None,
    log: o.Log = None,
    output: o.NetCDF = None,
    box: o.Box = None,
    populations: o.Populations = None,
    angles: o.Angles = None,
    totals: o.Totals = None,
    effort: o.Effort = None,
    json: o.Json = False,
) -> None:
    """Find Hopf, fold and branch points along one parameter."""
    from basinscope.cli import listings

    changes = inputs.model_changes(box, populations, angles, totals=totals)
    model, ranges, params, swept = _continuation(
        source, [span] if span else [], 1, param, changes, over, figure, output
    )
    swept = _named(swept, name, merge)
    sides = checked_sides(model, state, log)
    found = sides.observed(model, bs.bifurcations(model, *ranges.popitem(), params, **inputs.given(effort=effort)))
    listings.bifurcations(found, json)
    if not found["branch_finished"].all():
        catalogue.suggest_totals(model)
    export(found, output)
    draw("bifurcation_diagram", found, figure, sweep=sides.observed(model, swept), states=sides.states, log=log)


def cycles(
    source: o.Model,
    span: Annotated[str | None, Argument(metavar="NAME=LOW:HIGH", help="The parameter and its range.")] = None,
    param: o.Fixed = None,
    figure: o.Figure = None,
    over: Over = None,
    name: o.Names = None,
    merge: o.Merge = False,
    state: o.States = None,
    log: o.Log = None,
    output: o.NetCDF = None,
    box: o.Box = None,
    populations: o.Populations = None,
    angles: o.Angles = None,
    forcing_period: o.Forcing = None,
    forcing_end: o.ForcingEnd = None,
    totals: o.Totals = None,
    effort: o.Effort = None,
    json: o.Json = False,
) -> None:
    """Follow cycles, stable or not, along one parameter."""
    from basinscope.cli import listings

    changes = inputs.model_changes(box, populations, angles, forcing_period, totals, forcing_end=forcing_end)
    model, ranges, params, swept = _continuation(
        source, [span] if span else [], 1, param, changes, over, figure, output
    )
    swept = _named(swept, name, merge)
    sides = checked_sides(model, state, log)
    arguments, options = (model, *ranges.popitem(), params), inputs.given(effort=effort)
    found = sides.observed(model, bs.cycles(*arguments, **options, progress=sys.stderr.isatty()))
    listings.cycles(found, json)
    if not found["branch_finished"].all():
        catalogue.suggest_totals(model)
    export(found, output)
    has_equilibria = not found.attrs["forced"] and not model._jumps_about
    steady = bs.bifurcations(*arguments, **options) if figure is not None and has_equilibria else None
    steady = sides.observed(model, steady)
    shown, over_it = (found, None) if steady is None else (steady, found)
    draw(
        "bifurcation_diagram",
        shown,
        figure,
        cycles=over_it,
        sweep=sides.observed(model, swept),
        states=sides.states,
        log=log,
    )


def curves(
    source: o.Model,
    spans: Annotated[list[str] | None, Argument(metavar="NAME=LOW:HIGH...", help="Two parameters' ranges.")] = None,
    param: o.Fixed = None,
    with_cycles: Annotated[bool, Option("--cycles", help="Add the curves of the bifurcations of cycles.")] = False,
    figure: o.Figure = None,
    over: Over = None,
    name: o.Names = None,
    merge: o.Merge = False,
    output: o.NetCDF = None,
    box: o.Box = None,
    populations: o.Populations = None,
    angles: o.Angles = None,
    forcing_period: o.Forcing = None,
    forcing_end: o.ForcingEnd = None,
    totals: o.Totals = None,
    effort: o.Effort = None,
    json: o.Json = False,
) -> None:
    """Follow bifurcation curves in two parameters."""
    from basinscope.cli import listings

    changes = inputs.model_changes(box, populations, angles, forcing_period, totals, forcing_end=forcing_end)
    model, ranges, params, swept = _continuation(source, spans or [], 2, param, changes, over, figure, output)
    swept = _named(swept, name, merge)
    found = bs.bifurcation_curves(
        model, ranges, params, cycles=with_cycles, progress=sys.stderr.isatty(), **inputs.given(effort=effort)
    )
    listings.curves(found, json)
    if not found["curve_finished"].all():
        catalogue.suggest_totals(model)
    export(found, output)
    draw("atlas", found if swept is None else swept, figure, curves=None if swept is None else found)


def _named(swept: Any, names: list[str] | None, merge: bool) -> Any:
    if swept is None and (names or merge):
        raise InputError("--name and --merge concern the attractors of a sweep. Add --over STORE.")
    return inputs.named(swept, names, merge)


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


COMMANDS = (bifurcations, cycles, curves)
