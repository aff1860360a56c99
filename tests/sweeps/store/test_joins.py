"""Sweeps that were joined are refused, since each has its own numbers. Selections of one sweep are not."""

import numpy as np
import pytest
import xarray as xr
from solvable import WELLS

import basinscope as bs

STARTS = np.array([[-1.5, 0.1, 0.1, 0.5], [1.5, 0.1, 0.1, 0.5]])
JOIN = {"data_vars": "minimal", "coords": "minimal", "compat": "override", "join": "outer"}


def swept(*values):
    """Two wells while |a| < 0.385, and otherwise one."""
    return bs.sweep(WELLS, {"a": list(values)}, STARTS)


@pytest.fixture(scope="module")
def joined():
    return xr.concat([swept(0.0, 0.1), swept(0.5, 0.6)], "a", **JOIN)


USES = {
    "atlas": lambda ds, folder: bs.plot.atlas(ds),
    "shares": lambda ds, folder: bs.plot.fractions(ds),
    "report": lambda ds, folder: bs.report(ds, folder / "a.html"),
    "table": lambda ds, folder: bs.export(ds, folder / "a.csv"),
    "NetCDF": lambda ds, folder: bs.export(ds, folder / "a.nc"),
    "resilience": lambda ds, folder: bs.resilience(ds),
}


@pytest.mark.parametrize("use", USES)
def test_a_join_is_refused_wherever_its_numbers_would_be_read(joined, use, tmp_path):
    with pytest.raises(bs.InputError, match="joined from several sweeps.*in one call"):
        USES[use](joined, tmp_path)


def test_so_is_a_part_of_it_or_a_join_along_another_axis_or_of_older_sweeps(joined):
    older = joined.copy()
    del older.attrs["parameter_shape"]
    stacked = xr.concat([swept(0.0, 0.1), swept(0.0, 0.1)], "run", data_vars="all", join="outer")
    for ds in (joined.isel(a=[2, 3]), joined.isel(a=[3, 0]), older, stacked):
        with pytest.raises(bs.InputError, match="joined from several sweeps"):
            bs.plot.atlas(ds)


def test_selections_of_one_sweep_may_be_joined_rescaled_and_reworded():
    ds = swept(0.0, 0.1, 0.5, 0.6)
    again = xr.concat([ds.isel(a=[2, 3]), ds.isel(a=[0])], "a", **JOIN)
    again = again.assign_coords(a=100 * again["a"])
    again["regime"].attrs["legend"] = ["one well", "two wells"]
    for same in (again, again.isel(state=[0, 1]), again.isel(attractor=[0]), again.isel(attractor=[1])):
        texts = " ".join(text.get_text() for text in bs.plot.atlas(same).findobj(lambda a: hasattr(a, "get_text")))
        assert "one well" in texts and "two wells" in texts


def test_what_is_no_join_or_has_no_numbers_is_exported(joined, tmp_path):
    ds = swept(0.0, 0.1, 0.5, 0.6)
    derived = [ds.rename(a="b/d").rename({"b/d": "ratio"}), ds.expand_dims("run"), ds.mean("a", keep_attrs=True)]
    for fit in (*derived, ds.isel(a=[0, 0, 1, 2, 3]), joined.drop_vars(["regime", "identity"])):
        with xr.open_dataset(bs.export(fit, tmp_path / "a.nc")) as back:
            np.testing.assert_array_equal(back["fraction"], fit["fraction"])
