"""A study's page, from its paper's module and what the study computes."""

import re
import textwrap
from types import ModuleType

import numpy as np

import basinscope as bs
from results import tables, text
from results.study import LINE_POINTS, LINE_STARTS, Study


def page(study: Study, paper: ModuleType) -> str:
    model = study.model
    equations = "\n".join([*model.equations, *textwrap.wrap(text.settings(model.params).replace(" = ", "="), 110)])
    diagrams = "\n\n".join(
        f"Along {one.parameter} ({one.source}):\n\n"
        f"![Equilibria and cycles along {one.parameter}](along-{one.parameter}.png)\n\n"
        f"![The maxima of {one.state} on every attractor along {one.parameter}](orbits-{one.parameter}.png)"
        for one in paper.DIAGRAMS
    )
    errata = "\n".join(_item(number, erratum) for number, erratum in enumerate(paper.errata(study), 1))
    return f"""\
<!-- Generated from paper.py by `python -m results.build {study.name}`. Edit that file, not this one. -->
# {paper.TITLE}

{model.citation}

**The paper says** {_paragraph(paper.SAYS)}

**We find** {_paragraph(paper.finds(study))}

{paper.INTRODUCTION}

```text
{equations}
```

## Errata and additions

{errata}

## Atlas

![Which attractors exist, with bifurcation curves](atlas.png)

{atlas_summary(study, "atlas")}{_unfinished(study)}

## Basins

![Where each start ends](basins.png)

{tables.basins(study)}

{_tangle(study)}

## Simulations

Each link opens the phase portrait and the time series. A computed outcome is the attractor, however long it takes.

{tables.simulations(study, paper.CASES)}

## Equilibria

{tables.equilibria(study, paper.CASES)}

## Bifurcations

{tables.bifurcations(study, paper.DIAGRAMS)}

Each bifurcation diagram comes from continuation. The orbit diagram under it comes from a sweep of
{LINE_POINTS} values with {LINE_STARTS} starts each, and has the unstable branches behind it.

{diagrams}
"""


def _paragraph(words: str) -> str:
    return " ".join(words.split())


def _item(number: int, erratum: str) -> str:
    """A numbered paragraph, and the bullets that follow it."""
    first, *bullets = map(_paragraph, re.split(r"\n   - ", erratum))
    return "\n".join([f"{number}. {first}", *(f"   - {bullet}" for bullet in bullets)])


def atlas_summary(study: Study, part: str) -> str:
    """What was swept, and how much of it has no verdict."""
    atlas, resized = study.swept(part), f", with `--side {study.side}`" * bool(study.side)
    starts = f"{atlas.attrs['samples']} starts" if atlas.attrs["samples"] > 1 else "one start"
    grid = " × ".join(str(atlas.sizes[dim]) for dim in atlas.attrs["parameter_dims"])
    unknown = (atlas["fraction_unresolved"] + atlas["fraction_failed"]).values.mean()
    several = (atlas["n_attractors"].values > 1).mean()
    return (
        f"[{part}.toml]({part}.toml){resized}: {grid} points with {starts} each. Several attractors "
        f"coexist at {text.percent(several) if several else 'none'} of the points. "
        f"{text.percent(unknown) if unknown else 'None'} of the starts are unresolved or failed."
    )


def _unfinished(study: Study) -> str:
    finished = study.curves["curve_finished"].values
    return f" {(~finished).sum()} of the {len(finished)} curves could not be followed to their ends." * (
        not finished.all()
    )


def _tangle(study: Study) -> str:
    measures = bs.resilience(study.map)
    exponent = measures["uncertainty_exponent"].item()
    boundary = f", and the uncertainty exponent {exponent:.2f}" if np.isfinite(exponent) else ""
    return (
        f"[map.toml](map.toml): the basin entropy is {measures['basin_entropy'].item():.2g}{boundary}. "
        "[Resilience](../../docs/resilience.md) defines these measures."
    )
