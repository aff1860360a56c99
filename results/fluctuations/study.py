"""How long each of the three attractors of the kleptoparasitism model lasts under noise."""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import basinscope as bs
from basinscope import words
from basinscope.analysis.categories import Kind
from results import figures, text
from results.study import Study

MODEL = "results/fluctuations/model.toml"
_PATHS = 1024
_HORIZON = 5000
_TRACE = 0.01  # of a population that an attractor lacks
_STRENGTHS = {
    "coexistence": (0.01, 0.015, 0.02, 0.03, 0.05, 0.1, 0.2),
    "cycle": (0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5),
    "no hyenas": (0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5),
}
_FOR_SHARES = np.linspace(0.025, 0.5, 20)
_DURATION = 1000
_VIABLE = 1e-12


def write(study: Study, folder: Path) -> None:
    """Put the page and its figures in `folder`."""
    model = study.model
    starts = _starts(study)
    with warnings.catch_warnings():
        # The page tells of both.
        warnings.filterwarnings("ignore", ".*(have not arrived|not stationary)")
        lives = {
            name: bs.first_passage(
                model, start, None, {"sigma": _STRENGTHS[name]}, _PATHS, horizon=_HORIZON, max_steps=10**7
            )
            for name, start in starts.items()
        }
        shares = bs.occupancy(
            model, starts["coexistence"], _DURATION, {"sigma": _FOR_SHARES}, 256, viable=_VIABLE, plane=["y", "z"]
        )
    figures.save(folder / "lives.png", 90, *(bs.plot.first_passage(lives[name]) for name in ("coexistence", "cycle")))
    figures.save(folder / "shares.png", 90, bs.plot.occupancy(shares), bs.plot.density(shares, select={"sigma": 0.1}))

    def mean(name: str, sigma: float) -> str:
        return f"{float(f'{lives[name].mean_time.sel(sigma=sigma).item():.2g}'):,g}"

    crashed = float(shares["extinction_chance"].sel(population="x").sel(sigma=0.1, method="nearest"))
    heads = ["attractor", "sigma", f"left by t = {_HORIZON:,}", "median time", "mean time (95% interval)", "mostly for"]
    rows = [_row(name, ds.sel(sigma=sigma)) for name, ds in lives.items() for sigma in _STRENGTHS[name]]
    equations = "\n".join([*model.equations, text.settings(model.params)])
    page = f"""\
<!-- Generated from study.py by `python -m results.build fluctuations`. Edit that file, not this one. -->
# How long the attractors last under noise

{model.notes}

```text
{equations}
```

[Without noise](../kleptoparasitism/README.md) it has three attractors: deer x with lions y and no hyenas z, all three
at rest, and a large cycle.

**We find** that steady coexistence hardly lasts. It gives way to the cycle after a mean time of
{mean("coexistence", 0.02)} at sigma = 0.02, and of {mean("coexistence", 0.1)} at 0.1.
The cycle outlasts noise that is ten times as strong. It ends with the loss of the hyenas, after a mean time of
about {mean("cycle", 0.3)} at sigma = 0.3, and of {mean("cycle", 0.4)} at 0.4.
The state without hyenas has no mean lifetime: they either invade early, or dwindle for good.
At most {text.percent(float(lives["no hyenas"]["fraction_arrived"].max()))} of its paths leave.

The cycle lasts only because a population in the model returns from any depth. Its deer fall to 4e-7 without noise. At
sigma = 0.1 they fall below {_VIABLE:g} on {text.percent(crashed)} of the paths by t = {_DURATION:,}.

Each row has {_PATHS:,} paths from the attractor, which count as having left once they have
[settled in another basin](../../docs/noise.md#into-another-basin). Noise never makes hyenas out of none, so the last
attractor's paths begin with z = {_TRACE:g}. Where some paths remain, the mean is extrapolated, and only its lower bound
is sure.

{text.table(heads, rows)}

![The lifetimes of steady coexistence and of the cycle](lives.png)

From steady coexistence, these are the shares of time in each basin, and where lions and hyenas are found at
sigma = 0.1. Extinct means below {_VIABLE:g} here.

![The shares of time in each basin, and a density](shares.png)
"""
    (folder / "README.md").write_text(page, "utf-8")


def _starts(study: Study) -> dict[str, np.ndarray]:
    ds = study.sampled({})
    states = ds["attractor_state"].values
    is_cycle = ds["kind"].values == Kind.CYCLE
    has_all = ds["survives"].all("state").values
    chosen = {"coexistence": has_all & ~is_cycle, "cycle": is_cycle, "no hyenas": ~has_all}
    return {name: np.where(states[slot][0] == 0, _TRACE, states[slot][0]) for name, slot in chosen.items()}


def _row(name: str, point: xr.Dataset) -> list[str]:
    median = float(point["time_quantile"].sel(quantile=0.5))
    left = float(point["fraction_arrived"])
    commonest = point["label"].values[point["destination_share"].fillna(0).values.argmax()]
    return [
        name,
        f"{float(point['sigma']):g}",
        text.percent(left) if left else "none",
        f"{median:.4g}" if np.isfinite(median) else "",
        words.with_interval(*(float(point[f"mean_time{end}"]) for end in ("", "_low", "_high"))),
        commonest if left else "",
    ]
