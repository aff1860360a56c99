"""A model file's delay equations in jitcdde. It shares no code with basinscope, and reads the file itself."""

import re
import tomllib
import warnings
from pathlib import Path

import numpy as np


class Reference:
    """The parameters that are `free` are given with each run, and `longest` must then bound the delays."""

    def __init__(self, path: Path, *, free: tuple[str, ...] = (), longest: float | None = None) -> None:
        import jitcdde
        import symengine

        file = tomllib.loads(path.read_text("utf-8"))
        self.states = list(file["equations"])
        self.is_population = np.isin(self.states, file.get("populations", []))
        fixed = {name: value for name, value in file["parameters"].items() if name not in free}
        names = fixed | {"t": jitcdde.t}
        rates = []
        for text in file["equations"].values():
            rate = symengine.sympify(self._with_numbered_states(text)).subs(names)
            rates.append(_with_jitcdde_states(rate))
        controls = [symengine.Symbol(name) for name in free]
        self.solver = jitcdde.jitcdde(rates, control_pars=controls, max_delay=longest, verbose=False)
        self.solver.compile_C(simplify=False)

    def _with_numbered_states(self, text: str) -> str:
        def numbered(found: re.Match) -> str:
            number = self.states.index(found[1])
            return f"state({number}, " if found[2] else f"state({number})"

        return re.sub(rf"\b({'|'.join(self.states)})\b(\()?", numbered, text).replace("^", "**")

    def run(self, start: np.ndarray, times: np.ndarray, *values: float, rtol: float) -> np.ndarray:
        """The states at these times, after a constant history; NaN from where the orbit runs away."""
        import jitcdde

        solver = self.solver
        solver.purge_past()
        solver.constant_past(start)
        if values:
            solver.set_parameters(*values)
        atol = 1e-300 if self.is_population.all() else 1e-2 * rtol
        solver.set_integration_parameters(rtol=rtol, atol=atol, first_step=1e-3, min_step=1e-12)
        solver.adjust_diff(1e-7)
        states = np.full((len(times), len(start)), np.nan)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a time within the last step, which is interpolated
            for row, time in enumerate(times):
                try:
                    states[row] = solver.integrate(time)
                except jitcdde.UnsuccessfulIntegration:
                    break
        return states


def _with_jitcdde_states(rate):
    import jitcdde
    import symengine

    calls = [call for call in rate.atoms(symengine.FunctionSymbol) if call.get_name() == "state"]
    return rate.xreplace({call: jitcdde.y(*call.args) for call in calls})
