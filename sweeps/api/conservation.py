"""A model's conserved totals, as a dataset."""

import numpy as np
import xarray as xr

from basinscope.models.model import Model
from basinscope.models.precision import in_float64
from basinscope.models.system import refuse_unless_flow, system_of
from basinscope.models.totals.laws import weights


@in_float64
def conservation_laws(model: Model) -> xr.Dataset:
    """The weighted sums of states that never change, whatever the parameters. `totals=True` holds them fixed.

    Returns:
        Along `law`, which holds the name of each total's parameter: its `formula`, its `weight` for each state at the
        default parameters, and its default `total`.

    Example:
        >>> def sis(t, y, p):
        ...     return [y[1] * (1 - y[0]), y[1] * (y[0] - 1)]
        >>> laws = conservation_laws(Model(sis, ["S", "I"], box={"S": (0, 5), "I": (0, 5)}))
        >>> laws.law.values.tolist(), laws.formula.values.tolist()
        (['total_S'], ['S + I'])
    """
    refuse_unless_flow(model, "conservation_laws", "It need not conserve what its rates seem to.")
    if system_of(model).totals is None:
        arguments = model._arguments()
        arguments |= {"totals": True, "noise": None}
        model = Model(**arguments)
    system = system_of(model)
    laws = system.totals.laws if system.totals else ()
    variables = {
        "formula": ("law", np.array(list(model.totals.values()), object)),
        "weight": (("law", "state"), weights(laws, system.theta[None], system.n)[0]),
        "total": ("law", np.array([model.params[name] for name in model.totals], float)),
    }
    coords = {"law": np.array(list(model.totals), object), "state": list(model.states)}
    return xr.Dataset(variables, coords, {"model_name": model.name})
