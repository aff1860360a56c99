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


class Study:
    """A catalogue model, with the sweep files in the folder of its name. Stores are written to `out`."""

    def __init__(self, name: str, out: Path) -> None:
        self.name, self.out = name, out
        self.model = bs.load_model(name)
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

    def along(self, diagram: Diagram) -> xr.Dataset:
        """The attractors along a diagram, for the range of those that oscillate."""
        return self._once(bs.sweep, {diagram.parameter: np.linspace(*diagram.span, 64)}, samples=8)

    @functools.cached_property
    def map(self) -> xr.Dataset:
        return self._swept("map")

    @functools.cached_property
    def atlas(self) -> xr.Dataset:
        return self._swept("atlas")

    @functools.cached_property
    def curves(self) -> xr.Dataset:
        axes = {dim: self.atlas[dim].values for dim in self.atlas.attrs["parameter_dims"]}
        ranges = {dim: (axis.min(), axis.max()) for dim, axis in axes.items()}
        return bs.bifurcation_curves(self.model, ranges, self.atlas.attrs["fixed_params"])

    def _swept(self, part: str) -> xr.Dataset:
        """What `basinscope sweep` gives for one of the study's sweep files."""
        model, options = read_sweep_file(ROOT / self.name / f"{part}.toml")
        return bs.sweep(model, **options, store=self.out / f"{part}.zarr", overwrite=True)
