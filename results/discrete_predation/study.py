"""A predator and its prey in discrete generations: the atlas, and its curves against the conditions by hand."""

from pathlib import Path

import numpy as np
import xarray as xr

import basinscope as bs
from basinscope.analysis.categories import Kind
from basinscope.analysis.periodic.kinds import CurveKind
from results import figures, text
from results.page import atlas_summary
from results.study import Study

MODEL = "results/discrete_predation/model.toml"


def write(study: Study, folder: Path) -> None:
    """Put the page and its figures in `folder`."""
    atlas, line = study.atlas, study.swept("line")
    figures.save(folder / "exponent.png", 140, bs.plot.chart(atlas, "lyapunov"))
    figures.save(folder / "periods.png", 140, bs.plot.chart(atlas, "period"))
    figures.save(folder / "curves.png", 120, bs.plot.atlas(study.curves))
    figures.save(folder / "orbits.png", 130, bs.plot.orbit_diagram(bs.peaks(study.model, line, "x")))

    is_listed = (atlas["kind"] != Kind.NONE) & ~atlas["face_only"]
    with_predator = is_listed & atlas["survives"].sel(state="y")
    either_way = with_predator.any("attractor") & (is_listed & ~with_predator).any("attractor")
    below_one = with_predator.any("attractor") & (atlas["c"] < 1)
    chaotic = (with_predator & (atlas["kind"] == Kind.CHAOS)).any("attractor")
    equations = "\n".join([*study.model.equations, text.settings(study.model.params)])
    page = f"""\
<!-- Generated from study.py by `python -m results.build discrete_predation`. Edit that file, not this one. -->
# A predator and its prey in discrete generations

{study.model.notes}

```text
{equations}
```

**By hand**, a rare predator multiplies by c x in a generation. The fixed point with both loses its stability where the
determinant of its Jacobian is 1, to an invariant circle, or where a multiplier is -1.

**We find** those curves, and beyond them circles that lock into cycles and break up into chaos. Both species live
together chaotically at {text.percent(chaotic.values.mean())} of the points. The predator persists at
{_share(below_one)} of the points with c below 1, and whether it persists depends on the start at
{_share(either_way)} of all points.

## Curves

![The curves of folds, doublings, tori and invasions](curves.png)

{text.table(["curve of fixed points", "condition", "points", "largest miss"], _checks(study.curves))}

## Charts

![The largest exponent over r and c](exponent.png)

![The period over r and c](periods.png)

{atlas_summary(study, "atlas")}

## Orbit diagram

![The prey along c](orbits.png)

[line.toml](line.toml) has {line.sizes["c"]:,} values of c, at r = {study.model.params["r"]:g}.
"""
    (folder / "README.md").write_text(page, "utf-8")


def _share(holds: xr.DataArray) -> str:
    return text.percent(holds.values.mean()) if holds.any() else "none"


def _jacobian(r: float, c: float) -> np.ndarray:
    """At the fixed point with both, which has y = r (1 - x) and y = c x (1 - exp(-y))."""
    from scipy.optimize import brentq

    y = brentq(lambda y: c * (1 - y / r) * -np.expm1(-y) / y - 1, 1e-300, r, xtol=1e-15) if c > 1 else 0.0
    x = 1 - y / r
    return np.array([[1 - r * x, -x], [y / x, c * x * np.exp(-y)]])


def _checks(curves: xr.Dataset) -> list[list[str]]:
    conditions = [
        ("the predator invades", CurveKind.CYCLE_BRANCH, "c = 1", lambda r, c: c - 1),
        ("torus", CurveKind.TORUS, "det J = 1", lambda r, c: np.linalg.det(_jacobian(r, c)) - 1),
        (
            "doubling",
            CurveKind.PERIOD_DOUBLING,
            "det (J + I) = 0",
            lambda r, c: np.linalg.det(_jacobian(r, c) + np.eye(2)),
        ),
    ]
    labels = curves["curve_label"].values[curves["curve"].values]
    rows = []
    for name, kind, condition, miss in conditions:
        face = "y extinct" if kind == CurveKind.CYCLE_BRANCH else "coexistence"
        on_it = (curves["kind"] == kind).values & (curves["period"] == 1).values & [face in label for label in labels]
        misses = [abs(miss(*values)) for values in curves["value"].sel(parameter=["r", "c"]).values[on_it]]
        rows.append([name, condition, str(len(misses)), f"{max(misses):.0e}"])
    return rows
