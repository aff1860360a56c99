"""Rössler's system: its orbit diagram against published period doublings, and its charts over a and c."""

from pathlib import Path

import numpy as np
import xarray as xr

import basinscope as bs
from results import figures, text
from results.page import atlas_summary
from results.study import Study

MODEL = "examples/rossler.toml"
DOUBLINGS = (2.832445, 3.837358, 4.124215, 4.186997)  # along c at a = b = 0.2, by AUTO-07p


def write(study: Study, folder: Path) -> None:
    """Put the page and its figures in `folder`."""
    line, chart = bs.peaks(study.model, study.swept("line"), "x"), study.swept("chart")
    figures.save(folder / "orbits.png", 130, bs.plot.orbit_diagram(line))
    figures.save(folder / "exponent.png", 140, bs.plot.chart(chart, "transverse", attractor="highest"))
    figures.save(folder / "peaks.png", 140, bs.plot.chart(bs.peaks(study.model, chart, "x", most=0), "peaks"))
    rows = [_doubling(line, 2**k, value) for k, value in enumerate(DOUBLINGS)]
    held = sum(row[-1] == "yes" for row in rows)
    equations = "\n".join([*study.model.equations, text.settings(study.model.params)])
    page = f"""\
<!-- Generated from study.py by `python -m results.build rossler`. Edit that file, not this one. -->
# Rössler's system

{study.model.citation}

**The literature says** that at a = b = 0.2 the cycle doubles its period again and again as c grows, and ends in chaos.

**We find** {held} of the first {len(rows)} doublings within one step of the sweep from AUTO-07p's values. Over a and c,
the chaos is cut through by windows of stable cycles.

```text
{equations}
```

## Orbit diagram

![The local maxima of x along c](orbits.png)

[line.toml](line.toml) has {line.sizes["c"]:,} values of c.

{text.table(["maxima", "AUTO-07p", "last c before", "first c after", "in between"], rows)}

## Charts

![The largest exponent across the orbit, over c and a](exponent.png)

Red is chaos. Blue is a stable cycle, which turns white where it doubles or folds.

![The peaks of x per period, over c and a](peaks.png)

{atlas_summary(study, "chart")}
"""
    (folder / "README.md").write_text(page, "utf-8")


def _doubling(line: xr.Dataset, count: int, published: float) -> list[str]:
    """The values of c between which the number of maxima first goes from `count` to twice that."""
    c, maxima = line["c"].values, line["peaks_per_period"].values[:, 0]
    if not (doubled := np.flatnonzero((maxima == 2 * count) & np.logical_or.accumulate(maxima == count))).size:
        return [f"{count} to {2 * count}", str(published), "", "", "**not found**"]
    before, after = c[: doubled[0]][maxima[: doubled[0]] == count][-1], c[doubled[0]]
    verdict = "yes" if before < published < after and after - before < 1.5 * (c[1] - c[0]) else "**no**"
    return [f"{count} to {2 * count}", str(published), f"{before:.4g}", f"{after:.4g}", verdict]
