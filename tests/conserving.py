"""Models that conserve totals, for the tests of starts and of sweeps."""

import basinscope as bs


def _rivals(t, y, p):
    """Each converts the other. The larger wins, if `a` is more than the share 1/(1 + k) of the total."""
    flux = y[0] * y[1] * (p["k"] * y[0] - y[1])
    return [flux, -flux]


def _enzyme(t, y, p):
    e, es, s, product = y
    bound, made = e * s - es, p["k"] * es
    return [made - bound, bound - made, product - bound, made - product]


def held(field, states, params, start, high=4):
    box = dict.fromkeys(states, (0, high))
    return bs.Model(field, states, params, box, populations=states, start=start, totals=True)


RIVALS = held(_rivals, ["a", "b"], {"k": 3.0, "a0": 0.5}, {"a": lambda p: p["a0"], "b": 0.5})
ENZYME = held(_enzyme, ["E", "ES", "S", "P"], {"k": 2.0}, {"E": 1, "ES": 0, "S": 3, "P": 0})
