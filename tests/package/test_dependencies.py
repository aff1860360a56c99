"""What pyproject.toml declares is what the code imports, and each has a lower bound for .ci/versions to run."""

import ast
import importlib
import importlib.metadata
import os
import pkgutil
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import basinscope

ROOT = Path(__file__).parents[2]
DECLARED = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
MODULES = {"python-libsbml": "libsbml"}
UNIMPORTED = {"h5py", "ml_dtypes"}  # h5netcdf's backend, and one of JAX's whose releases are restricted
UNDECLARED = {"basinscope", "distributed", "equinox", "jaxlib", "lineax"}  # an extra, and what diffrax and JAX bring


def imported():
    for path in (path for top in ("basinscope", "models", "analysis", "sweeps") for path in (ROOT / top).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module.partition(".")[0]


def test_the_declared_dependencies_are_the_imported_ones_and_have_lower_bounds():
    names = {re.match(r"[\w-]+", line)[0] for line in DECLARED}
    assert {MODULES.get(name, name) for name in names} - UNIMPORTED == set(
        imported()
    ) - sys.stdlib_module_names - UNDECLARED
    assert all(">=" in line for line in DECLARED)


def test_jax_has_an_upper_bound_and_the_newest_tests_run_just_below_it():
    (bound,) = set(
        re.findall(r'"jax(?:\[\w+\])?>=[\d.]+(?:,<0\.(\d+))?"', (ROOT / "pyproject.toml").read_text("utf-8"))
    )
    series = int(importlib.metadata.version("jax").split(".")[1])
    assert series == int(bound) - 1 if os.environ.get("BASINSCOPE_TESTS_NEWEST") else series < int(bound)


def test_every_module_imports():
    """Many are imported only on first use."""
    names = [module.name for module in pkgutil.walk_packages(basinscope.__path__, "basinscope.")]
    assert len([importlib.import_module(name) for name in names if not name.endswith("__main__")]) > 100


def test_figures_and_exports_do_not_wait_for_jax():
    script = "import sys, basinscope.plot, basinscope.exports; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0
