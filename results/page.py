"""A study's page, from its paper's module and what the study computes."""

import re
import textwrap
from types import ModuleType

import numpy as np

import basinscope as bs
from results import tables, text
from results.study import Study


def page(study: Study, paper: ModuleType) -> str:
    model = study.model
    equations = "\n".join([*model.equations, *textwrap.wrap(text.settings(model.params).replace(" = ", "="), 110)])
    diagrams = "\n\n".join(
        f"Along {one.parameter} ({one.source}):\n\n![Equilibria and oscillations along {one.parameter}]"
        f"(along-{one.parameter}.png)"
        for one in paper.DIAGRAMS
    )
    errata = "\n".join(_item(number, erratum) for number, erratum in enumerate(paper.errata(study), 1))
    return f"""\
<!-- Generated from paper.py by `python -m results.build {study.name}`. Edit that file, not this one. -->
# {paper.TITLE}

{model.citation}

{paper.INTRODUCTION}

```text
{equations}
```

## Errata and additions

{errata}

## Atlas

![Which attractors exist, with bifurcation curves](atlas.png)

{_atlas(study)}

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

{diagrams}
"""


def _item(number: int, erratum: str) -> str:
    """A numbered paragraph, and the bullets that follow it."""
    first, *bullets = (" ".join(part.split()) for part in re.split(r"\n   - ", erratum))
    return "\n".join([f"{number}. {first}", *(f"   - {bullet}" for bullet in bullets)])


def _atlas(study: Study) -> str:
    atlas = study.atlas
    grid = " × ".join(str(atlas.sizes[dim]) for dim in atlas.attrs["parameter_dims"])
    unknown = (atlas["fraction_unresolved"] + atlas["fraction_failed"]).values.mean()
    several = (atlas["n_attractors"].values > 1).mean()
    return (
        f"[atlas.toml](atlas.toml): {grid} points with {atlas.attrs['samples']} starts each. Several attractors "
        f"coexist at {text.percent(several) if several else 'none'} of the points. "
        f"{text.percent(unknown) if unknown else 'None'} of the starts are unresolved or failed."
    )


def _tangle(study: Study) -> str:
    measures = bs.resilience(study.map)
    exponent = measures["uncertainty_exponent"].item()
    boundary = f", and the uncertainty exponent {exponent:.2f}" if np.isfinite(exponent) else ""
    return (
        f"[map.toml](map.toml): the basin entropy is {measures['basin_entropy'].item():.2g}{boundary}. "
        "[Resilience](../../docs/resilience.md) defines these measures."
    )
