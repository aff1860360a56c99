"""The numerical settings of a sweep. Their defaults stand here and nowhere else."""

from dataclasses import dataclass

from basinscope.models.checks import finite
from basinscope.models.errors import InputError, unknown_name

SOLVERS = ("auto", "tsit5", "dopri5", "dopri8", "kvaerno3", "kvaerno5")


@dataclass(frozen=True)
class Settings:
    """How starts are integrated.

    Attributes:
        solver: A diffrax solver, or "auto": explicit, turning to an implicit one for stiff orbits.
        rtol: The relative error allowed in one step while a start is followed. It is tightened where a check shows
            that labels depend on it, and attractors are refined more tightly.
        atol: The absolute error allowed, as a share of the box's side.
        max_steps: The steps spent on one start before it is called unresolved. An attractor that is found only
            then gets up to 16,384 more to take it. The work that a point may spend on checks is in proportion.
    """

    solver: str = "auto"
    rtol: float = 1e-5
    atol: float = 1e-6
    max_steps: int = 500_000

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise InputError(unknown_name("solver", self.solver, SOLVERS))
        for name in ("rtol", "atol"):
            value = finite(name, getattr(self, name))
            if not 0 < value < 1:
                raise InputError(f"{name} must lie between 0 and 1, such as 1e-8, not {value:g}.")
            object.__setattr__(self, name, value)
        steps = finite("max_steps", self.max_steps)
        if not 1 <= steps < 2**31 or steps != int(steps):
            raise InputError(f"max_steps must be a whole number from 1 to {2**31 - 1}, not {self.max_steps}.")
        object.__setattr__(self, "max_steps", int(steps))
