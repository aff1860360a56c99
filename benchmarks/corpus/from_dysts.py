"""The flows of the installed dysts package (Gilpin 2021), traced into model files.

Its right-hand sides are called with operands that record what is done to them. Only its file of flows and its table
of values are read, so none of its own dependencies is needed.
"""

import importlib.util
import json
import sys
import types
from pathlib import Path

import numpy as np

from benchmarks.corpus.field import Field
from benchmarks.corpus.formulas import ELEMENTARY
from benchmarks.corpus.systems import System

MOST_STATES = 4  # besides the phase of a forcing
REACH = 5  # standard deviations from the attractor's mean to each side of the box; a sine wave spans 1.4
# The engine was built on these, or the corpus has them as files.
KNOWN = {"Duffing", "HastingsPowell", "HenonHeiles", "LiuChen", "Lorenz", "Rossler", "SprottG", "SprottO"}
_PROBES = 256  # points at which a period or a sign of the field is tested


class Traced:
    """An operand that holds the text of its formula. NumPy's functions call its methods of the same name."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __neg__(self) -> "Traced":
        return Traced(f"(-{self.text})")

    def __abs__(self) -> "Traced":
        return _call("abs", self)


def _text(value: Traced | float) -> str:
    return value.text if isinstance(value, Traced) else f"({float(value)!r})" if value < 0 else repr(float(value))


def _call(name: str, *arguments: Traced | float) -> Traced:
    return Traced(f"{name}({', '.join(map(_text, arguments))})")


def _operator(sign: str, reflected: bool):
    def apply(self: Traced, other):
        if isinstance(other, np.ndarray):
            return NotImplemented  # NumPy then applies it to each element
        left, right = (other, self) if reflected else (self, other)
        return Traced(f"({_text(left)} {sign} {_text(right)})")

    return apply


for _name, _sign in {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "pow": "^"}.items():
    setattr(Traced, f"__{_name}__", _operator(_sign, reflected=False))
    setattr(Traced, f"__r{_name}__", _operator(_sign, reflected=True))
for _name in ELEMENTARY:
    setattr(Traced, _name, lambda self, name=_name: _call(name, self))


class _Flow:
    """Stands in for the base class of dysts' flows, which passes parameters in alphabetical order."""

    def __init__(self, parameters: dict) -> None:
        values = {name: np.array(value) if isinstance(value, list) else value for name, value in parameters.items()}
        vars(self).update(values, in_order=[values[name] for name in sorted(values)])

    def rhs(self, states: np.ndarray, t: Traced):
        return self._rhs(*states, t, *self.in_order)


def dysts_systems() -> list[System]:
    """The flows that qualify."""
    spec = importlib.util.find_spec("dysts")
    if spec is None:
        raise SystemExit("dysts is not installed. `make corpus` installs it, by `pip install --no-deps`.")
    folder = Path(spec.origin).parent
    table = json.loads((folder / "data" / "chaotic_attractors.json").read_text(encoding="utf-8"))
    flows = _flows(folder / "flows.py")
    with np.errstate(all="ignore"):
        traced = [_system(name, getattr(flows, name), table[name]) for name in sorted(table.keys() - KNOWN)]
    return [system for system in traced if system]


def _flows(path: Path) -> types.ModuleType:
    base = types.ModuleType("_traced_dysts.base")
    vars(base).update(DynSys=_Flow, DynSysDelay=_Flow, staticjit=staticmethod)
    sys.modules[base.__name__] = base
    spec = importlib.util.spec_from_file_location("_traced_dysts.flows", path)
    flows = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(flows)
    # These would compare their arguments, which have no value.
    switches = {"sign": lambda a: _call("sign", a), "heaviside": lambda a, _: _call("heav", a)}
    flows.np = types.SimpleNamespace(**(vars(np) | switches))
    flows.max = lambda a, b: _call("max", a, b)
    return flows


def _system(name: str, flow: type, entry: dict) -> System | None:
    """None unless it is a small ODE whose unbounded states are all angles, or the phase of a forcing."""
    size = len(entry["initial_conditions"])
    if entry["delay"] or size > MOST_STATES + 1:
        return None
    rhs, time = flow(entry["parameters"]).rhs, Traced("t")
    operands = np.array([Traced(f"x{i}") for i in range(size)])
    rates = list(rhs(operands, time))
    clocks = [i for i in range(size) if not isinstance(rates[i], Traced)]
    kept = [i for i in range(size) if i not in clocks]
    if len(kept) > MOST_STATES:
        return None
    settings = {"name": name, "citation": " ".join(str(entry["citation"]).split())}
    for clock in clocks:
        operands[clock] = rates[clock] * time
        settings["forcing_period"] = 2 * np.pi / rates[clock]
    rates = list(rhs(operands, time))
    equations = {f"x{i}": rates[i].text for i in kept}
    settings["angles"] = [f"x{i}" for i in kept if i in entry["unbounded_indices"]]
    mean, spread = np.array(entry["mean"]), REACH * np.array(entry["std"])
    box = {f"x{i}": [mean[i] - spread[i], mean[i] + spread[i]] for i in kept if i not in entry["unbounded_indices"]}
    draft = _written(settings, equations, box)
    if not _repeats(draft):
        return None
    settings["populations"] = _never_negative(draft, (np.minimum(mean, entry["initial_conditions"]) > 0)[kept])
    for state in settings["populations"]:
        box[state][0] = max(box[state][0], 0.0)
    return _written(settings, equations, box)


def _written(settings: dict, equations: dict[str, str], box: dict[str, list[float]]) -> System:
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in settings.items() if value]
    lines += ["", "[equations]", *(f'{state} = "{rate}"' for state, rate in equations.items())]
    lines += ["", "[box]", *(f"{state} = [{low:.5g}, {high:.5g}]" for state, (low, high) in box.items())]
    return System(f"dysts/{settings['name']}", "\n".join(lines) + "\n")


def _repeats(system: System) -> bool:
    """Whether the field has its period in time, or ignores time if it has none, and the period 2 pi in each angle."""
    field, x, t = Field(system), system.starts(_PROBES, 0), np.linspace(0, 1, _PROBES)
    shifted = [field.rates(t + (field.forcing_period or 1.0), x)]
    shifted += [field.rates(t, x + turn) for turn in 2 * np.pi * np.eye(x.shape[1])[system.angles]]
    rates = field.rates(t, x)
    return all(np.allclose(other, rates, atol=1e-9 * np.nanmedian(np.abs(rates)), equal_nan=True) for other in shifted)


def _never_negative(system: System, positive: np.ndarray) -> list[str]:
    """The largest set of the `positive` states that cannot leave their orthant: no rate points out of its face."""
    field, positive = Field(system), positive & ~system.angles
    t = np.linspace(0, field.forcing_period or 0.0, _PROBES)
    probes = 3 * system.starts(_PROBES, 0) - system.box.sum(axis=0)  # orbits may leave the box
    while True:
        x = np.where(positive, np.abs(probes), probes)
        faces = np.eye(len(positive), dtype=bool)
        leaves = np.array([(field.rates(t, np.where(face, 0.0, x))[:, face] < 0).any() for face in faces])
        if not (positive & leaves).any():
            return [state for state, kept in zip(system.states, positive) if kept]
        positive = positive & ~leaves
