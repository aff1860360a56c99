import pytest
from solvable import ATLAS, RING

import basinscope as bs


@pytest.fixture(scope="session")
def atlas(tmp_path_factory):
    """The store of an uninterrupted run on one thread. Tests must leave it as it is."""
    path = tmp_path_factory.mktemp("whole") / "atlas.zarr"
    bs.sweep(RING, **ATLAS, store=path, workers=1)
    return path
