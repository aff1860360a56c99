"""The computations of one study. Each is done once, when a table, a figure or the page first asks for it."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import basinscope as bs
from basinscope.sweeps.api.spec import read_sweep_file
from results.spec import Case, Diagram

ROOT = Path(__file__).parent
LINE_POINTS, LINE_STARTS = 200, 8  # of the sweep along a diagram


class Study:
    """A model, with the sweep files in the folder `name`. Its stores lie in `out`, where a later build resumes them.

    `side` replaces the number of values on each parameter axis of an atlas or a chart.
    """

    def __init__(self, name: str, model: bs.Model, out: Path, side: int | None = None) -> None:
        self.name, self.model, self.out, self.side = name, model, out, side
        self._done: dict[str, xr.Dataset] = {}

    def _once(self, function: Any, *args: Any, **options: Any) -> xr.Dataset:
        key = repr((function.__name__, args, options))
        if key not in self._done:
            self._done[key] = function(self.model, *args, **options)
        return self._done[key]

    def equilibria(self, params: Mapping[str, float]) -> xr.Dataset:
        found = self._once(bs.equilibria, params)
        return found.isel(equilibrium=found["exists"].values)

    def nearest(self, params: Mapping[str, float], state: Sequence[float]) -> xr.Dataset:
        """The equilibrium nearest to a state."""
        found = self.equilibria(params)
        return found.isel(equilibrium=np.linalg.norm(found["point"].values - np.array([state]), axis=1).argmin())

    def ends(self, case: Case) -> xr.Dataset:
        """Where a case's starts end."""
        return self._once(bs.sweep, case.params, [list(start) for start in case.starts])

    def runs(self, case: Case) -> xr.Dataset:
        starts = [list(start) for start in case.starts]
        return self._once(bs.simulate, starts, case.duration, case.params, points=20_001)

    def sampled(self, params: Mapping[str, float], samples: int = 1024) -> xr.Dataset:
        """Where starts from all over the model's box end."""
        return self._once(bs.sweep, params, samples=samples)

    def branches(self, diagram: Diagram) -> xr.Dataset:
        return self._once(bs.bifurcations, diagram.parameter, diagram.span)

    def cycles(self, diagram: Diagram) -> xr.Dataset:
        return self._once(bs.cycles, diagram.parameter, diagram.span)

    def along(self, diagram: Diagram) -> xr.Dataset:
        """The attractors along a diagram."""
        axis = {diagram.parameter: np.linspace(*diagram.span, LINE_POINTS)}
        return bs.sweep(self.model, axis, samples=LINE_STARTS, store=self.out / f"along-{diagram.parameter}.zarr")

    @functools.cached_property
    def map(self) -> xr.Dataset:
        return self.swept("map")

    @functools.cached_property
    def atlas(self) -> xr.Dataset:
        return self.swept("atlas")

    @functools.cached_property
    def curves(self) -> xr.Dataset:
        axes = {dim: self.atlas[dim].values for dim in self.atlas.attrs["parameter_dims"]}
        ranges = {dim: (float(axis.min()), float(axis.max())) for dim, axis in axes.items()}
        return self._once(bs.bifurcation_curves, ranges, self.atlas.attrs["fixed_params"], cycles=True)

    def swept(self, part: str) -> xr.Dataset:
        """What `basinscope sweep` gives for one of the study's sweep files."""
        model, options = read_sweep_file(ROOT / self.name / f"{part}.toml")
        axes = {name: values for name, values in options.get("params", {}).items() if np.ndim(values)}
        if self.side is not None and len(axes) == 2:
            part = f"{part}-{self.side}"
            for name, values in axes.items():
                spaced = np.linspace if np.allclose(np.diff(values, 2), 0) else np.geomspace
                options["params"][name] = spaced(values[0], values[-1], self.side)
        return bs.sweep(model, **options, store=self.out / f"{part}.zarr")
