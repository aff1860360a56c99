"""Writing what a subcommand found, as a file or a figure."""

from pathlib import Path
from typing import Any, NamedTuple

import basinscope as bs
from basinscope.cli import inputs
from basinscope.cli.console import remark
from basinscope.models.errors import InputError, unknown_name


def check_states(model: "bs.Model", states: list[str] | None, log: list[str] | None) -> None:
    for name in [*(states or ()), *(log or ())]:
        if name not in model.states:
            raise InputError(unknown_name("state", name, model.states))


class Sides(NamedTuple):
    """What --state and --log ask a figure to draw."""

    states: list[str] | None
    log: list[str] | None
    quantities: dict[str, str]  # among them

    def observed(self, model: "bs.Model", ds: Any) -> Any:
        return bs.observe(model, ds, self.quantities) if self.quantities and ds is not None else ds


def checked_sides(model: "bs.Model", states: list[str] | None, log: list[str] | None) -> Sides:
    """What is no state must be a quantity."""
    from basinscope.models.quantities import definitions_of, quantities_of

    asked: dict[str, str] = {}
    for text in states or ():
        if text not in model.states:
            asked |= inputs.named_texts([text])
    known = [*model.states, *definitions_of(model)]
    for name, formula in asked.items():
        if name == formula and name.isidentifier() and name not in known:
            raise InputError(unknown_name("state", name, known))
    if asked:
        quantities_of(model, asked)
    for name in set(log or ()) - {*model.states, *asked}:
        raise InputError(unknown_name("state", name, [*model.states, *asked]))
    names = [text if text in model.states else next(iter(inputs.named_texts([text]))) for text in states or ()]
    return Sides(states=names or None, log=log, quantities=asked)


def export(ds: Any, path: Path | None) -> None:
    if path is not None:
        remark(f"Wrote {bs.export(ds, path)}")


def draw(kind: str, ds: Any, path: Path | None, **options: Any) -> None:
    if path is not None:
        getattr(bs.plot, kind)(ds, path=path, **inputs.given(**options))
        remark(f"Wrote {path}")
