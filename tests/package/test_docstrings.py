"""The examples in the package's docstrings."""

import doctest
import importlib
from pathlib import Path

import pytest

import basinscope as bs

ROOT = Path(__file__).parents[2]
MODULES = [
    "basinscope." + ".".join(path.relative_to(ROOT).with_suffix("").parts).removeprefix("basinscope.")
    for folder in ("basinscope", "models", "analysis", "sweeps")
    for path in sorted((ROOT / folder).rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testmod(importlib.import_module(name), optionflags=doctest.NORMALIZE_WHITESPACE)
    assert tried and not failed


@pytest.mark.parametrize("name", bs.__all__)
def test_every_public_name_is_documented(name):
    assert getattr(bs, name).__doc__
