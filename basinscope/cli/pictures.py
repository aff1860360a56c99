"""The subcommands for the pictures that papers print: orbit diagrams, charts, phase planes, edge states and tipping."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import basinscope as bs
from basinscope.cli import inputs
from basinscope.cli import options as o
from basinscope.cli.console import remark
from basinscope.cli.outputs import check_states, checked_sides, draw, export
from basinscope.models.errors import InputError

CELLS = 200  # a side of a phase plane's basin map
Swept = Annotated[
    str | None, Argument(metavar="[STORE]", help="A sweep of the model. Without one, its box is swept first.")
]
Across = Annotated[str | None, Option("-x", metavar="NAME", help="What to draw across.")]
Up = Annotated[str | None, Option("-y", metavar="NAME", help="What to draw upwards.")]


def peaks(
    source: o.Model,
    store: o.Store,
    state: Annotated[str, Argument(metavar="STATE", help="Whose maxima: a state, or a quantity as NAME=FORMULA.")],
    figure: Annotated[Path | None, Option(metavar="FILE", help="Draw the orbit diagram.")] = None,
    unstable: Annotated[bool, Option("--unstable", help="Draw unstable equilibria and cycles behind it.")] = False,
    log: Annotated[bool, Option("--log", help="Draw the state on a logarithmic scale.")] = False,
    x: Across = None,
    select: o.Select = None,
    name: o.Names = None,
    merge: o.Merge = False,
    most: Annotated[int | None, Option(metavar="N", help="The maxima to collect on chaos or a torus.")] = None,
    output: Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="Also write .csv or .nc.")] = None,
    forcing_period: o.Forcing = None,
    forcing_end: o.ForcingEnd = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Only estimate the time.")] = False,
    quiet: o.Quiet = False,
    json: o.Json = False,
) -> None:
    """List a state's maxima on every attractor, and draw the orbit diagram."""
    from basinscope import slices, words
    from basinscope.cli import findings

    inputs.check_output(figure, inputs.FIGURES)
    inputs.check_output(output, (".csv", ".nc"))
    if figure is None and (unstable or log or x):
        raise InputError("--unstable, --log and -x shape the orbit diagram. Add --figure FILE.")
    ds = inputs.opened(store, select, name, merge)
    model = inputs.swept_model(source, ds, inputs.model_changes(forcing_period=forcing_period, forcing_end=forcing_end))
    sides = checked_sides(model, [state], None)
    if figure is not None:  # only the line that is drawn is computed
        dims = sorted((dim for dim in ds.attrs["parameter_dims"] if dim in ds.dims), key=lambda dim: ds.sizes[dim] == 1)
        if not dims:
            raise InputError("An orbit diagram is drawn against a parameter, and none varies here. Sweep one.")
        (along,) = slices.pick(dims, [x])
        ds = ds.isel({dim: ds.sizes[dim] // 2 for dim in dims if dim != along})
    if dry_run:
        return findings.peaks_time(model, ds, sides.quantities or state, inputs.given(most=most), json)
    with findings.counted("oscillating attractors", quiet) as callback:
        found = bs.peaks(model, ds, sides.quantities or state, **inputs.given(most=most), progress=callback)
    findings.peaks(found, json)
    export(found, output)
    branches = None
    if unstable:
        span = (float(ds[along].min()), float(ds[along].max()))
        branches = [follow(model, along, span, words.held_params(ds)) for follow in (bs.bifurcations, bs.cycles)]
        branches = [sides.observed(model, one) for one in branches]
    return draw("orbit_diagram", found, figure, branches=branches, log=log)


def chart(
    store: o.Store,
    quantity: Annotated[
        str, Argument(metavar="[QUANTITY]", help="lyapunov, transverse, period, peaks, a state, or a variable.")
    ] = "lyapunov",
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The figure.")] = Path("chart.png"),
    attractor: Annotated[
        str | None, Option(metavar="WHICH", help="Of several: likeliest, highest, lowest or an attractor's name.")
    ] = None,
    x: Across = None,
    y: Up = None,
    select: o.Select = None,
    name: o.Names = None,
    merge: o.Merge = False,
    source: Annotated[
        str | None,
        Option("--model", metavar="MODEL", help="For peaks, or a quantity as NAME=FORMULA: the model swept."),
    ] = None,
    state: Annotated[str | None, Option(metavar="STATE", help="For peaks: whose. By default the first.")] = None,
    forcing_period: o.Forcing = None,
    forcing_end: o.ForcingEnd = None,
    quiet: o.Quiet = False,
) -> None:
    """Draw an exponent, a period, a mean or any variable over one or two parameters."""
    from basinscope.cli import findings

    inputs.check_output(output, inputs.FIGURES)
    lacks_model = (quantity == "peaks" and source is None) or ((forcing_period or forcing_end) and not source)
    if lacks_model or (quantity != "peaks" and state):
        raise InputError("A chart of peaks needs --model MODEL, and no other chart takes --state.")
    ds = inputs.opened(store, select, name, merge)
    if source is not None:
        changes = inputs.model_changes(forcing_period=forcing_period, forcing_end=forcing_end)
        model = inputs.swept_model(source, ds, changes)
        with findings.counted("oscillations", quiet) as callback:
            ds, quantity = _charted(model, ds, quantity, state, callback)
    draw("chart", ds, output, quantity=quantity, attractor=attractor, x=x, y=y)


def _charted(model: "bs.Model", ds: Any, quantity: str, state: str | None, progress: Any) -> tuple[Any, str]:
    """The dataset and the name for a chart that needs the model."""
    from basinscope.plot.charted import QUANTITIES

    if quantity == "peaks":
        state = state or model.states[0]
        return bs.peaks(
            model, ds, checked_sides(model, [state], None).quantities or state, most=0, progress=progress
        ), quantity
    if quantity in QUANTITIES or quantity.partition("[")[0] in ds.data_vars:
        return ds, quantity
    statistic = next((word for word in ("mean ", "min ", "max ") if quantity.startswith(word)), "")
    sides = checked_sides(model, [quantity.removeprefix(statistic)], None)
    if not sides.quantities:
        return ds, quantity
    return bs.observe(model, ds, sides.quantities, progress=progress), statistic + next(iter(sides.quantities))


def plane(
    source: o.Model,
    store: Swept = None,
    figure: Annotated[Path, Option("--figure", metavar="FILE", help="The figure.")] = Path("plane.png"),
    param: o.Fixed = None,
    select: o.Select = None,
    name: o.Names = None,
    merge: o.Merge = False,
    x: Across = None,
    output: o.NetCDF = None,
    box: o.Box = None,
    populations: o.Populations = None,
    angles: o.Angles = None,
    quiet: o.Quiet = False,
) -> None:
    """Draw the flow, nullclines and separatrices of two states over their basins."""
    import numpy as np

    from basinscope.models.parameters import parameter_grid
    from basinscope.sweeps.api.plane import check_planar

    def starts(model: "bs.Model", params: dict[str, float]) -> dict[str, Any]:
        check_planar(model, parameter_grid(model, params).thetas())
        check_states(model, [x] if x else [], [])
        middles = (np.arange(CELLS) + 0.5) / CELLS  # so that no start lies on a face or a line of symmetry
        return {"initial": {state: low + (high - low) * middles for state, (low, high) in model.box.items()}}

    _check_outputs(figure, output)
    model, ds = _swept(source, store, param, select, inputs.model_changes(box, populations, angles), starts, quiet)
    found = bs.phase_plane(model, inputs.named(ds, name, merge))
    export(found, output)
    draw("phase_plane", found, figure, x=x)


def edge(
    source: o.Model,
    store: Swept = None,
    between: Annotated[
        str | None, Option(metavar="A,B", help="Two attractors by their #, or one and 'diverged'.")
    ] = None,
    figure: o.Figure = None,
    param: o.Fixed = None,
    select: o.Select = None,
    name: o.Names = None,
    merge: o.Merge = False,
    state: Annotated[list[str] | None, o.repeated("--state", form="STATE", help="A state to draw.")] = None,
    log: o.Log = None,
    output: o.NetCDF = None,
    box: o.Box = None,
    populations: o.Populations = None,
    angles: o.Angles = None,
    forcing_period: o.Forcing = None,
    forcing_end: o.ForcingEnd = None,
    totals: o.Totals = None,
    quiet: o.Quiet = False,
    json: o.Json = False,
) -> None:
    """Name the saddle or cycle on the boundary between two basins."""
    from basinscope.cli import findings

    _check_outputs(figure, output)
    changes = inputs.model_changes(box, populations, angles, forcing_period, totals, forcing_end=forcing_end)
    model, ds = _swept(source, store, param, select, changes, lambda *_: {}, quiet)
    check_states(model, state, log)
    sides = (
        None
        if between is None
        else [int(side) if side.isdecimal() else side for side in between.replace(",", " ").split()]
    )
    found = bs.edge_state(model, inputs.named(ds, name, merge), sides)
    findings.edge(found, json)
    export(found, output)
    draw("edge_state", found, figure, states=state, log=log)


def tipping(
    store: o.Store,
    before: Annotated[list[str], o.repeated("--before", form="NAME=VALUE", help="A parameter before the jump.")],
    after: Annotated[list[str], o.repeated("--after", form="NAME=VALUE", help="A parameter after it.")],
    name: o.Names = None,
    merge: o.Merge = False,
    figure: o.Figure = None,
    output: o.NetCDF = None,
    json: o.Json = False,
) -> None:
    """List where each basin's starts end after a parameter jumps."""
    from basinscope.cli import findings

    _check_outputs(figure, output)
    found = bs.tipping(
        inputs.opened(store, None, name, merge),
        *(inputs.assignments(texts, inputs.number) for texts in (before, after)),
    )
    findings.tipping(found, json)
    export(found, output)
    draw("tipping", found, figure)


def _check_outputs(figure: Path | None, output: Path | None) -> None:
    inputs.check_output(figure, inputs.FIGURES)
    inputs.check_output(output, (".nc",))


def _swept(
    source: str,
    store: str | None,
    param: list[str] | None,
    select: list[str] | None,
    changes: dict[str, Any],
    starts: Any,
    quiet: bool,
) -> tuple["bs.Model", Any]:
    """The model and its sweep: from the store, or made now from the arguments that `starts(model, params)` gives."""
    if store is not None:
        if param:
            raise InputError("A store has its own parameters. Leave out -p; --select chooses among them.")
        ds = inputs.opened(store, select)
        return inputs.swept_model(source, ds, changes), ds
    if select:
        raise InputError("--select chooses a point of a store. Name one after the model, or set parameters with -p.")
    model, params = bs.load_model(source, **changes), inputs.assignments(param, inputs.number)
    arguments = starts(model, params)
    if not quiet:
        remark("Sweeping the model's box. To use a sweep of your own, name its store after the model.")
    return model, bs.sweep(model, params, **arguments)


COMMANDS = (peaks, chart, plane, edge, tipping)
