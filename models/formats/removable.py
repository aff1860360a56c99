"""Quotients whose top and bottom vanish together, rewritten so that they have their limit there.

The rates of Hodgkin and Huxley are like u/(exp(u) - 1), and round values of the voltage, which people choose as starts,
are just where u is 0. That family gets a form with no switch in it, as exact beside the zero as anywhere. Any other
pair of factors with a common zero in one variable gets l'Hôpital's rule, at that zero alone.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from basinscope.models.derivative import derivative
from basinscope.models.errors import InputError
from basinscope.models.program import Builder, Program, Value, needed

_MAX_FACTORS = 24  # of a product that is searched
_SAMPLES = 16
_LADDER = np.concatenate([-np.geomspace(1e6, 1e-9, 256), [0], np.geomspace(1e-9, 1e6, 256)])  # where zeros are sought
_SIZE = "sqrt(a^2 + 1e-16)"  # |a|, but never 0; it changes a smooth even function of a by less than rounding
_OVER_EXPM1 = "(b - a)/2 - b*exp(-b)/expm1(-b)"  # a/(exp(a) - 1), given b = |a|
_ODD = ("sin", "sinh", "tan", "tanh")
_AT_ZERO = "abs(a) <= 1e-12*abs(b*c)"  # a, of slope b in c, is 0 but for the rounding of c


def mended(rates: Program, params: Mapping[str, float]) -> Program:
    """`rates` without removable 0/0; the very same object if it has none."""
    mender = _Mender(rates, params)
    with np.errstate(all="ignore"):
        outputs = mender.copied(rates.outputs, mender.mend)
    if not mender.has_mended:
        return rates
    return dataclasses.replace(mender.finish(outputs), held=rates.held, as_written=rates.as_written or rates)


class _Mender(Builder):
    def __init__(self, rates: Program, params: Mapping[str, float]) -> None:
        super().__init__(rates.steps)
        rng = np.random.default_rng(0)
        self.has_mended = False
        self.defaults = {name: np.float64(value) for name, value in params.items()}
        self.varied = {name: (value or 1) * rng.uniform(0.5, 1.5, _SAMPLES) for name, value in params.items()}
        self.points = rng.uniform(0.1, 1, (len(rates.outputs) + 1, _SAMPLES))  # the states, then time
        self.products: dict[int, tuple[list[Value], list[Value]]] = {}
        self.inputs: dict[int, list[int]] = {}
        self.zeros: dict[int, list[float]] = {}
        self.quotients: dict[tuple[int, int], Value | None] = {}

    def mend(self, index: int, args: list[Value]) -> Value | None:
        """Note the factors of a product, and rebuild it if one above and one below vanish together."""
        name = self.steps[index][0]
        if name not in ("*", "/", "negative", "^") or isinstance(value := self.apply(name, args), float):
            return None
        tops, bottoms = self.factors(args[0])
        if name == "negative":
            tops.append(-1.0)
        elif name == "^":
            if not isinstance(args[1], float) or args[1] not in (-2, -1, 2):
                return value
            tops, bottoms = (part * int(abs(args[1])) for part in ((tops, bottoms) if args[1] > 0 else (bottoms, tops)))
        else:
            more_tops, more_bottoms = self.factors(args[1])[:: 1 if name == "*" else -1]
            tops, bottoms = tops + more_tops, bottoms + more_bottoms
        if len(tops) + len(bottoms) > _MAX_FACTORS:
            return value
        left = [bottom for bottom in bottoms if not self.absorb(bottom, tops)]
        if len(left) < len(bottoms):
            self.has_mended, value = True, 1.0
            for sign, factor in [("*", top) for top in tops] + [("/", bottom) for bottom in left]:
                value = self.apply(sign, [value, factor])
        if isinstance(value, int):
            self.products[value] = (tops, left)
        return value

    def factors(self, value: Value) -> tuple[list[Value], list[Value]]:
        tops, bottoms = self.products.get(value, ([value], [])) if isinstance(value, int) else ([value], [])
        return list(tops), list(bottoms)

    def absorb(self, bottom: Value, tops: list[Value]) -> bool:
        """Divide one of `tops` by `bottom`, if they vanish together."""
        for i, top in enumerate(tops):
            if (
                isinstance(top, int)
                and isinstance(bottom, int)
                and set(self.variables(top)) & set(self.variables(bottom))
            ):
                if (top, bottom) not in self.quotients:
                    self.quotients[top, bottom] = self.quotient(top, bottom)
                if (quotient := self.quotients[top, bottom]) is not None:
                    tops[i] = quotient
                    return True
        return False

    def quotient(self, top: int, bottom: int) -> Value | None:
        if top == bottom:
            return 1.0
        try:
            (u, above), (v, below) = self.simple_zero(top), self.simple_zero(bottom)
            if (u, v) != (top, bottom) and (ratio := self.ratio(u, v)) is not None:
                return self.fill("a*c/b", ratio, above, below)
            return self.by_l_hopital(top, bottom)
        except InputError:  # a derivative that is not known
            return None

    def simple_zero(self, value: int) -> tuple[int, Value]:
        """u and u/value, for a value like exp(u) - 1 or sin(u). Any other is its own u."""
        name, args = self.steps[value]
        if name in _ODD:
            return args[0], self.fill(f"a/{name}(a)", self.fill(_SIZE, args[0]))
        exponent, sign = (args[0], 1.0) if name == "expm1" else (None, 1.0)
        if name in ("+", "-"):
            for power, one, sign_of_power in (
                (args[0], args[1], 1.0),
                (args[1], args[0], 1.0 if name == "+" else -1.0),
            ):
                is_one = isinstance(one, float) and one == (1 if name == "-" else -1)
                if is_one and isinstance(power, int) and self.steps[power][0] == "exp":
                    exponent, sign = self.steps[power][1][0], sign_of_power
        if exponent is None:
            return value, 1.0
        return exponent, self.fill(f"c*({_OVER_EXPM1})", exponent, self.fill(_SIZE, exponent), sign)

    def ratio(self, top: int, bottom: int) -> Value | None:
        """top/bottom as the ratio of their slopes in some variable, if it is that everywhere and for all parameters."""
        if top == bottom:
            return 1.0
        for variable in self.variables(bottom)[:_MAX_FACTORS]:
            slopes = [self.slope(part, variable) for part in (top, bottom)]
            if isinstance(slopes[1], float) or variable not in self.variables(slopes[1]):
                a, b, da, db = map(self.sampled, (top, bottom, *slopes))
                if np.all(db != 0) and np.allclose(a * db, b * da, rtol=1e-11, atol=0):
                    return self.apply("/", slopes)
        return None

    def by_l_hopital(self, top: int, bottom: int) -> Value | None:
        if len(self.variables(bottom)) != 1 or not any(self.vanishes(top, bottom, x) for x in self.zeros_of(bottom)):
            return None
        variable = self.variables(bottom)[0]
        slopes = [self.slope(part, variable) for part in (top, bottom)]
        at_zero = self.fill(_AT_ZERO, bottom, slopes[1], variable)
        # The slopes are taken halfway to the zero. That gives the quotient its right derivative there too.
        halfway = self.fill("a - b/c/2", variable, bottom, slopes[1])
        limit = self.replaced(self.apply("/", slopes), {self.steps[variable]: halfway}.get)
        quotient = self.fill("if(a, b, c/d)", at_zero, limit, top, bottom)
        values = self.along(quotient, variable, np.array(self.zeros_of(bottom)))
        return quotient if np.isfinite(values).any() else None

    def zeros_of(self, value: int) -> list[float]:
        """The first few zeros, nearest to 0 first, of a function of one variable at the default parameters."""
        if value not in self.zeros:
            variable = self.variables(value)[0]
            signs = np.sign(self.along(value, variable, _LADDER))
            rungs = np.flatnonzero(signs[:-1] * signs[1:] < 0)
            low, high, low_signs = _LADDER[rungs], _LADDER[rungs + 1], signs[rungs]
            for _ in range(52 if len(rungs) else 0):
                is_low = np.sign(self.along(value, variable, middle := (low + high) / 2)) == low_signs
                low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
            self.zeros[value] = sorted([*_LADDER[signs == 0], *high], key=abs)[:4]
        return self.zeros[value]

    def vanishes(self, top: int, bottom: int, x: float) -> bool:
        """Whether both are far smaller at x than just beside it."""
        near = x + 1e-5 * (abs(x) or 1) * np.array([0, -1, 1])
        sizes = np.abs([self.along(part, self.variables(bottom)[0], near) for part in (top, bottom)])
        return bool((sizes[:, :1] < 1e-6 * sizes[:, 1:]).all())

    def variables(self, value: int) -> list[int]:
        """The steps of the states, and of time, on which `value` rests."""
        if value not in self.inputs:
            self.inputs[value] = [i for i in needed(self.steps, [value]) if self.steps[i][0] in ("state", "time")]
        return self.inputs[value]

    def slope(self, value: int, variable: int) -> Value:
        return derivative(self, value, lambda step: float(step == self.steps[variable]))

    def sampled(self, value: Value) -> np.ndarray:
        return np.asarray(self.view(value).run(np, self.points[-1], self.points, self.varied)[0], float)

    def along(self, value: Value, variable: int, x: np.ndarray) -> np.ndarray:
        name, args = self.steps[variable]
        t, y = self.points[-1, 0], list(self.points[:, 0])
        if name == "state":
            y[args[0]] = x
        return np.broadcast_to(self.view(value).run(np, x if name == "time" else t, y, self.defaults)[0], x.shape)
