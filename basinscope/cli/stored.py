"""The subcommands that read a store."""

import math
from pathlib import Path, PurePosixPath
from typing import Annotated, Any

from typer import Option

import basinscope as bs
from basinscope.cli import inputs
from basinscope.cli import options as o
from basinscope.cli.console import print_json, remark
from basinscope.models.errors import InputError, unknown_name

KINDS = ("basins", "atlas", "fractions")


def show(
    store: o.Store, select: o.Select = None, name: o.Names = None, merge: o.Merge = False, json: o.Json = False
) -> None:
    """List a store's attractors and regimes."""
    from basinscope.cli import summary

    ds = inputs.opened(store, select, name, merge)
    print_json(summary.content(ds)) if json else summary.show(ds)


def plot(
    store: o.Store,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="By default the store's name, with .png.")
    ] = None,
    kind: Annotated[
        str | None, Option("--kind", metavar="|".join(KINDS), help="By default, what suits the parameter axes.")
    ] = None,
    x: Annotated[str | None, Option("-x", metavar="NAME", help="The axis to draw across.")] = None,
    y: Annotated[str | None, Option("-y", metavar="NAME", help="The axis to draw upwards.")] = None,
    select: o.Select = None,
    name: o.Names = None,
    merge: o.Merge = False,
) -> None:
    """Draw a store's basin map, atlas or basin fractions."""
    output = output or _beside(store, ".png")
    inputs.check_output(output, inputs.FIGURES)
    if kind is not None and kind not in KINDS:
        raise InputError(unknown_name("kind of figure", kind, KINDS))
    if kind == "fractions" and y is not None:
        raise InputError("Basin fractions are drawn against one parameter. Leave out -y.")
    draw(
        inputs.opened(store, None, name, merge),
        kind,
        output,
        **inputs.given(x=x, y=y, select=inputs.assignments(select, inputs.number)),
    )


def draw(ds: Any, kind: str | None, path: Path, **options: Any) -> None:
    """Save a figure of a sweep. Unless `kind` says which, the parameter axes that are left open decide."""
    from basinscope import slices

    sides = [options[side] for side in "xy" if side in options]
    listed = slices.varied(ds) if not options.get("select") else []
    if (
        kind is None
        and len(listed) > 1
        and set(sides) <= set(listed)
        and (sides or ds.sizes[slices.SETS] > slices.FEW_SETS)
    ):
        kind = "atlas"
    if kind is None:
        parameters = ds.attrs["parameter_dims"]
        axes = [*parameters, *listed, *ds["state"].values.tolist()]
        for side in sides:
            if side not in axes and side.removeprefix("initial_") not in axes:
                raise InputError(unknown_name("axis", side, axes))
        free = [dim for dim in parameters if ds.sizes[dim] > 1 and dim not in options.get("select", {})]
        if not free or slices.shows_who_tips(ds) or any(side not in (*parameters, *listed) for side in sides):
            kind = "basins"
        else:
            kind = "fractions" if len(free) == 1 and "y" not in options else "atlas"
    getattr(bs.plot, kind)(ds, path=path, **options)
    remark(f"Wrote {path}")


def report(
    store: o.Store,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="By default the store's name, with .html.")
    ] = None,
    select: o.Select = None,
    name: o.Names = None,
    merge: o.Merge = False,
    source: Annotated[
        str | None, Option("--model", metavar="MODEL", help="The model that was swept, for orbits and curves.")
    ] = None,
    curves: Annotated[bool, Option("--curves/--no-curves", help="Draw bifurcation curves over the atlas.")] = True,
    cycles: Annotated[bool, Option("--cycles", help="Draw the curves of cycles too.")] = False,
    forcing_period: o.Forcing = None,
    forcing_end: o.ForcingEnd = None,
) -> None:
    """Write a store as one HTML page that works offline."""
    ds = inputs.opened(store, select, name, merge)
    changes = inputs.model_changes(forcing_period=forcing_period, forcing_end=forcing_end)
    model = None if source is None else inputs.swept_model(source, ds, changes)
    path = bs.report(
        ds, output or _beside(store, ".html"), model=model, curves=curves and ("cycles" if cycles else True)
    )
    remark(f"Wrote {path}")


def export(
    store: o.Store,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help=".csv or .nc. By default the store's name, with .csv."),
    ] = None,
    select: o.Select = None,
    name: o.Names = None,
    merge: o.Merge = False,
) -> None:
    """Write the attractor table as CSV, or the dataset as NetCDF."""
    remark(f"Wrote {bs.export(inputs.opened(store, select, name, merge), output or _beside(store, '.csv'))}")


def resilience(
    store: o.Store,
    select: o.Select = None,
    name: o.Names = None,
    merge: o.Merge = False,
    viable: Annotated[
        list[str] | None, o.repeated("--viable", form="[STATE=]X", help="The least viable density.")
    ] = None,
    box_cells: Annotated[int | None, Option(metavar="N", help="The side of the basin entropy's boxes.")] = None,
    shocks: Annotated[
        str | None, Option(metavar="MODEL", help="Also find the smallest shocks, with the model that was swept.")
    ] = None,
    scale: Annotated[
        list[str] | None, o.repeated("--scale", form="[STATE=]X", help="What counts as a shock of size 1.")
    ] = None,
    rays: Annotated[int | None, Option(metavar="N", help="The directions in which shocks are sought.")] = None,
    forcing_period: o.Forcing = None,
    forcing_end: o.ForcingEnd = None,
    output: Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="Also write .csv or .nc.")] = None,
    json: o.Json = False,
) -> None:
    """Measure return times, extinction risk, entropy and shocks."""
    from basinscope.cli import measures

    inputs.check_output(output, (".csv", ".nc"))
    if shocks is None and (scale or rays is not None or forcing_period or forcing_end):
        raise InputError("--scale, --rays and the options on forcing shape the search for shocks. Add --shocks MODEL.")
    ds = inputs.opened(store, select, name, merge)
    result = bs.resilience(ds, **inputs.given(viable=_levels(viable), box_cells=box_cells))
    if shocks is not None:
        changes = inputs.model_changes(forcing_period=forcing_period, forcing_end=forcing_end)
        model = inputs.swept_model(shocks, ds, changes)
        if (searches := math.prod(ds["kind"].shape)) > 100:
            remark(f"Searching around up to {searches:,} attractors. To search fewer, hold axes with --select.")
        found = bs.smallest_shock(model, ds, **inputs.given(scale=_levels(scale), rays=rays))
        result = result.assign(found.data_vars).assign_attrs(found.attrs)
    print_json(measures.content(result)) if json else measures.show(result)
    if output is not None:
        remark(f"Wrote {bs.export(result, output)}")


def _levels(texts: list[str] | None) -> float | dict[str, float] | None:
    """One number for all states, or one for each that is named."""
    if texts and len(texts) == 1 and "=" not in texts[0]:
        return inputs.number(texts[0])
    return inputs.assignments(texts, inputs.number) or None


def _beside(store: str, ending: str) -> Path:
    """A file named after the store: beside it, or in the current folder if the store is remote."""
    path = Path(PurePosixPath(store).name) if "://" in store else Path(store)
    path = path if path.name not in ("", "..") else path.resolve()
    return path.parent / (path.name.removesuffix(".zarr") + ending)


COMMANDS = (show, plot, resilience, report, export)
