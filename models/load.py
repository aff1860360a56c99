"""One way in for every model: a catalogue name, or a TOML, XPPAUT or Python file."""

import os
from collections.abc import Mapping, Sequence

from basinscope.models import catalogue
from basinscope.models.model import Model, Period
from basinscope.models.toml_file import read_toml


def load_model(
    name_or_path: str | os.PathLike[str],
    *,
    box: Mapping[str, Sequence[float]] | None = None,
    forcing_period: Period | str | None = None,
) -> Model:
    """Load a model from the catalogue or from a file."""
    path = catalogue.FOLDER / f"{name_or_path}.toml" if name_or_path in catalogue.names() else name_or_path
    return read_toml(path).model(box or {}, forcing_period)
