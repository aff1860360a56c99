"""The subcommand that runs a sweep."""

import contextlib
import shlex
import time
from typing import Annotated, Any

from typer import Argument, Option

import basinscope as bs
from basinscope.cli import inputs, progress
from basinscope.cli import options as o
from basinscope.cli.console import print_json, remark, say
from basinscope.cli.stored import draw
from basinscope.models.errors import InputError


def sweep(
    spec: Annotated[str, Argument(metavar="SPEC", help=f"A sweep file, or a model. {o.MODEL_HELP}")],
    output: Annotated[
        str | None, Option("--output", "-o", metavar="STORE", help="The store to write, such as map.zarr, or a URL.")
    ] = None,
    figure: o.Figure = None,
    param: o.Params = None,
    param_sets: o.Sets = None,
    sets: Annotated[
        int | None, Option("--sets", metavar="N", help="Draw this many parameter sets, from -p NAME=LOW:HIGH[:log].")
    ] = None,
    method: o.Method = None,
    initial: o.Initial = None,
    starts: o.Starts = None,
    samples: o.Samples = None,
    seed: o.Seed = None,
    box: o.Box = None,
    populations: o.Populations = None,
    angles: o.Angles = None,
    forcing_period: o.Forcing = None,
    forcing_end: o.ForcingEnd = None,
    totals: o.Totals = None,
    solver: o.Solver = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    max_steps: o.MaxSteps = None,
    device: o.Device = None,
    workers: o.Workers = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to do the work.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Start afresh in a store that exists.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Only estimate trajectories, store size and time.")] = False,
    quiet: o.Quiet = False,
    json: o.Json = False,
) -> None:
    """Find the attractors, and where each start ends up.

    Options take precedence over a sweep file. The same sweep on the same store resumes it.
    """
    inputs.check_output(figure, inputs.FIGURES)
    if output is not None and output.lower().endswith((*inputs.FIGURES, ".csv", ".nc", ".html")):
        raise InputError(
            f"-o names a store, such as map.zarr, not {output!r}. For a figure, use --figure. "
            "For other files, run export or report on the store."
        )
    changes = inputs.model_changes(box, populations, angles, forcing_period, totals, forcing_end=forcing_end)
    model, arguments = _specified(spec, changes)
    if starts is not None:
        arguments.pop("samples", None)
    flags = "-p or a list of parameter sets"
    params = inputs.table_or_axes(param_sets, param, flags, arguments.get("params"), ranges=sets is not None)
    is_sampled = samples is not None or "samples" in arguments
    arguments |= inputs.given(
        params=_drawn_sets(params, sets, method, arguments.get("seed") if seed is None else seed),
        initial=inputs.table_or_axes(
            starts, initial, "-i or a list of starts", arguments.get("initial"), ranges=is_sampled
        ),
        samples=samples,
        seed=seed,
        solver=solver,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        device=device,
        workers=workers,
        client=scheduler,
        store=output,
        overwrite=overwrite,
    )
    if dry_run:
        estimate = bs.estimate(model, **arguments)
        print_json(estimate._asdict()) if json else say(str(estimate))
        return
    began = time.monotonic()
    try:
        with contextlib.nullcontext() if quiet else progress.shown(output is not None) as callback:
            ds = bs.sweep(model, **arguments, progress=callback)
    except KeyboardInterrupt:
        if output is not None:
            remark(f"What was finished is kept. To resume, run the same command{' without --overwrite' * overwrite}.")
        raise
    if not quiet:
        remark(f"Done in {progress.clock(time.monotonic() - began)}.")

    from basinscope.cli import summary

    print_json(summary.content(ds)) if json else summary.show(ds)
    if figure is not None:
        draw(ds, None, figure)
    elif output is not None and not quiet:
        remark(f"To draw it: basinscope plot {shlex.quote(output)}")


def _drawn_sets(params: Any, sets: int | None, method: str | None, seed: int | None) -> Any:
    """`params` as parameter sets, if --sets asks for them."""
    if sets is None:
        if method is not None:
            raise InputError("--method says how parameter sets are drawn. Add their number, as in --sets 1024.")
        return params
    if not isinstance(params, dict) or not all(isinstance(value, float | tuple) for value in params.values()):
        raise InputError("With --sets, give each parameter a number or a range, as in -p a=0.1:10:log -p b=0:1.")
    return bs.parameter_sets(params, sets, **inputs.given(seed=seed, method=method))


def _specified(spec: str, changes: dict[str, Any]) -> tuple["bs.Model", dict[str, Any]]:
    """The model, and the arguments of `sweep` if `spec` is a sweep file."""
    from basinscope.models.formats.document import Document
    from basinscope.sweeps.api.spec import read_sweep_file

    is_toml = spec.lower().removesuffix(".txt").endswith(".toml")
    if not is_toml or ("model" not in (keys := Document(spec).data) and keys.keys() & {"equations", "parameters"}):
        return bs.load_model(spec, **changes), {}
    if changes:
        key = next(iter(changes))
        raise InputError(f"--{key.replace('_', '-')} goes with a model. For a sweep file, set {key} in {spec}.")
    return read_sweep_file(spec)


COMMANDS = (sweep,)
