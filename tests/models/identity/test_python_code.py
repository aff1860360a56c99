"""The digest of a callback follows all that it reads, and nothing else."""

import functools
import os
import subprocess
import sys
import threading
import types

import jax
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from basinscope.models.identity.python_code import code_digest


def from_source(source, name="callback", **variables):
    exec(source, variables)
    return variables[name]


def in_own_module(k):
    module = types.ModuleType("constants")
    module.__file__, module.K = __file__, k
    return from_source("def callback(x): return constants.K * x", constants=module)


def recursive(k):
    def callback(x):
        return k if x < 1 else callback(x - 1)

    return callback


CALLBACKS = {
    "constant": lambda k: from_source(f"def callback(x): return {k} * x"),
    "global": lambda k: from_source("def callback(x): return [K * i for i in x]", K=k),
    "global in an inner function": lambda k: from_source("def callback(x): return (lambda: K)()", K=k),
    "closure": lambda k: lambda x: k * x,
    "default": lambda k: lambda x, k=k: k * x,
    "partial": lambda k: functools.partial(np.multiply, k),
    "array": lambda k: functools.partial(np.dot, np.r_[np.zeros(5000), k, np.zeros(5000)]),
    "set": lambda k: functools.partial(set.union, {"a", k}),
    "function of a library": lambda k: {1: np.sin, 2: np.cos}[k],
    "object of a library": lambda k: CubicSpline([0, 1, 2], [0, k, 0]),
    "method": lambda k: from_source(f"class Own:\n def rate(self, x): return {k} * x", "Own")().rate,
    "attribute of a class": lambda k: from_source(f"class Own:\n K = {k}\n def __call__(self): return self.K", "Own")(),
    "under jit": lambda k: jax.jit(lambda x: k * x),
    "under a cache": lambda k: functools.cache(lambda x: k * x),
    "variable of a module": in_own_module,
    "recursive": recursive,
}


@pytest.mark.parametrize("name", CALLBACKS)
def test_the_digest_changes_with_what_is_read(name):
    first, again, other = (code_digest(CALLBACKS[name](k)) for k in (1, 1, 2))
    assert first == again != other and None not in (first, other)


def test_what_cannot_be_read_has_no_digest():
    lock = threading.Lock()
    assert code_digest(lambda: lock) is None


SCRIPT = """
import os, jax, optimistix, numpy as np, basinscope as bs
NAMES = {"a", "b", "c", "d"}
def callback(k): return k * len(NAMES) * ("a" in {"a", "b", "c"})
def rates(t, y, p):
    jax.debug.callback(lambda y, process=os.getpid(): None, y)
    root = optimistix.root_find(lambda w, y: w - y, optimistix.Newton(1e-9, 1e-9), y, y).value
    return jax.pure_callback(callback, p["k"], p["k"]) - jax.nn.softplus(np.eye(1) @ root)
print(bs.Model(rates, ["x"], {"k": 1.0}, {"x": (0, 1)})._digest)
"""


@pytest.mark.long
def test_a_model_has_one_digest_in_every_process_wherever_its_lines_lie():
    digests = [
        subprocess.check_output(
            [sys.executable, "-c", "\n" * seed + SCRIPT], env=os.environ | {"PYTHONHASHSEED": f"{seed}"}
        )
        for seed in (1, 2)
    ]
    assert digests[0] == digests[1] and len(digests[0].strip()) == 64
