"""What a run and one of its worker processes say to each other, as pickles through a pair of pipes."""

import pickle
from typing import IO, Any, NamedTuple

import jax

from basinscope.analysis.compilation import keys
from basinscope.models.model import Model
from basinscope.models.precision import host_device, in_float64
from basinscope.models.system import system_of
from basinscope.sweeps.store.records import Summary

# To the process. It is also sent each `Task`.


class Begin(NamedTuple):
    """A new sweep. The process answers with its `fingerprint`."""

    directory: str
    import_path: list[str]
    settings: dict[str, Any]  # JAX's
    packed_plan: bytes
    folder: str | None  # of the store; None if the run reads and writes on the process's behalf
    on_gpu: bool


class Answer(NamedTuple):
    """To a `FileRequest`, or to `Begin`."""

    value: Any


# From the process.


class FileRequest(NamedTuple):
    method: str  # of `Files`
    arguments: tuple[Any, ...]


class Checking(NamedTuple):
    words: str


class Warned(NamedTuple):
    text: str
    category: type[Warning]


class Done(NamedTuple):
    summary: Summary
    warnings: list[Warned]


def send(pipe: IO[bytes], message: object) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


@in_float64
def fingerprint(model: Model, device: jax.Device) -> str | None:
    """Equal in two processes only if they compute alike: the same field, source, libraries, settings and devices.

    None for a field that calls back into Python, which may need the process that it was made in.
    """
    field = keys.of_function(system_of(model)).digest
    return field and keys.digest(field, keys.target(host_device()), keys.target(device))
