"""What a gestation delay does to the three attractors of the kleptoparasitism model."""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy.optimize import brentq

import basinscope as bs
from basinscope.analysis.categories import Kind
from results import figures, text
from results.study import Study

MODEL = "results/gestation/model.toml"
_DELAYS = np.linspace(0, 8, 161)  # at which the equilibria are tried


def write(study: Study, folder: Path) -> None:
    """Put the page and its figure in `folder`."""
    line = study.swept("line")
    figures.save(folder / "orbits.png", 130, bs.plot.orbit_diagram(bs.peaks(study.model, line, "y")))
    found = bs.equilibria(study.model, {"tau": _DELAYS})
    is_always_stable = found["stable"].all("tau").values
    lasting = ", ".join(_place(state) for state in found["point"].values[0, is_always_stable])
    equations = "\n".join([*study.model.equations, text.settings(study.model.params)])
    page = f"""\
<!-- Generated from study.py by `python -m results.build gestation`. Edit that file, not this one. -->
# A gestation delay

{study.model.notes}

```text
{equations}
```

Without the delay it has three attractors: deer with lions alone, all three at rest, and a large cycle.

**We find** that only the first is lost. Its characteristic roots cross at tau = {_hopf_point(study.model):.6f};
by hand, at {_hopf_point_by_hand(study.model.params):.6f}. Deer and lions then go round a cycle of their own,
which hyenas cannot invade. The equilibrium {lasting} is stable at all {len(_DELAYS)} delays that were tried,
up to {_DELAYS[-1]:g}. The large cycle grows slower, and still takes most starts.

{text.table(["tau", "attractor, and its mean", "share of the starts"], _rows(line))}

[line.toml](line.toml) has {line.sizes["start"]} constant histories at each delay, of which
{int((line["basin"] < 0).sum())} in all have no attractor. A share of 0 is that of a basin too small for them.

![The peaks of the lions along the delay](orbits.png)
"""
    (folder / "README.md").write_text(page, "utf-8")


def _place(state: np.ndarray) -> str:
    return f"({', '.join(f'{value:.4g}' for value in state)})"


def _hopf_point(model: bs.Model) -> float:
    def growth(tau: float) -> float:
        found = bs.equilibria(model, {"tau": tau})
        return float(found["eigenvalues"].values[found["label"].values == "z extinct"][0, 0].real)

    return brentq(growth, 0, 1, xtol=1e-10)


def _hopf_point_by_hand(p: dict[str, float]) -> float:
    """Without hyenas, the roots s have (s + a)(s + d) = (d (s + a) - c) exp(-s tau)."""
    d = p["theta1"]
    x = d / p["mu1"]
    a = p["r"] * x / p["K"]
    c = d * (p["r"] - a)

    def ratio(frequency: float) -> complex:
        s = 1j * frequency
        return (d * (s + a) - c) / ((s + a) * (s + d))

    frequency = brentq(lambda frequency: abs(ratio(frequency)) - 1, 1e-3, 100)
    return np.angle(ratio(frequency)) % (2 * np.pi) / frequency


def _rows(line: xr.Dataset) -> list[list[str]]:
    rows = []
    for point, slot in np.argwhere(line["kind"].values != Kind.NONE):
        own = line.isel(tau=point, attractor=slot)
        words = f"{Kind(own['kind'].item()).name.lower()} {_place(own['state_mean'].values)}"
        period = f", period {own['period'].item():.5g}" if own["kind"] == Kind.CYCLE else ""
        rows.append([f"{own['tau'].item():g}", words + period, text.percent(own["fraction"].item())])
    return rows
