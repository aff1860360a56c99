"""Help for the tests of the readers."""

import re

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from basinscope import InputError


def seeded(examples):
    return settings(
        max_examples=examples, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
    )


def written(folder, name, content):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def rates(model, y, t=0.0, **params):
    values = {name: np.float64(value) for name, value in (model.params | params).items()}
    return np.array(model.field(np.float64(t), np.array(y, float), values), float)


def refused(path, line, words):
    """Expect an error that names the file, the line and the cause."""
    where = f"{path}, line {line}: " if line else f"{path}: "
    return pytest.raises(InputError, match=f"(?s)^{re.escape(where)}.*{re.escape(words)}")
