"""Writing what a subcommand found, as a file or a figure."""

from pathlib import Path
from typing import Any

import basinscope as bs
from basinscope.cli import inputs
from basinscope.cli.console import remark
from basinscope.models.errors import InputError, unknown_name


def check_states(model: "bs.Model", states: list[str] | None, log: list[str] | None) -> None:
    for name in [*(states or ()), *(log or ())]:
        if name not in model.states:
            raise InputError(unknown_name("state", name, model.states))


def export(ds: Any, path: Path | None) -> None:
    if path is not None:
        remark(f"Wrote {bs.export(ds, path)}")


def draw(kind: str, ds: Any, path: Path | None, **options: Any) -> None:
    if path is not None:
        getattr(bs.plot, kind)(ds, path=path, **inputs.given(**options))
        remark(f"Wrote {path}")
