"""Savitri (2021)."""

import numpy as np

from results import text
from results.spec import Case, Diagram, Point
from results.study import Study

TITLE = "Added food and anti-predator defence"
SAYS = """\
that added food brings a Hopf bifurcation at A = 1.00162435 and a fold at 2.435303, and that two equilibria are
stable at the first of these values."""
INTRODUCTION = """\
Prey (x) are eaten by adult predators (y2), which also get added food A, and fight back against juvenile ones (y1)."""

HOPF = {"A": 1.00162435}
NEAR_BRANCH = {"A": 2.416667}
I1, I2, I3, I4 = (3.8, 1.5, 6.2), (0.1, 3.9, 4.6), (2.1, 8.1, 6.5), (1.1, 4.3, 9.2)
SPLIT = {I1: "E1", I2: "E1", I3: "E2", I4: "E2"}
PAIR = [Point("E1", "3.5, 0, 0", "-6.6, -1.9, -9.3e-9", True), Point("E2", "2.8, 1.6, 5.7", "-4.7, -1.7, -0.002", True)]

CASES = [
    Case(
        "figure-4",
        "Figures 3, 4",
        HOPF,
        dict.fromkeys([I1, I2, I3, I4], "E2"),
        200,
        [
            Point("E0", "0, 0, 0", "6.6, -0.7, -0.2", False),
            Point("E1", "3.5, 0, 0", "", False),
            Point("E2", "0.812441, 2.999504, 10.498265", "", True),
        ],
    ),
    Case(
        "figure-5",
        "Figure 5",
        HOPF,
        dict.fromkeys([I1, I3, (1.1, 4.3, 7.2)], "E1"),
        200,
        [Point("E1", "3.5, 0, 0", "-3.9985e-9 ± 0.5756i, -1.4335", True)],
    ),
    Case("figure-6", "Figure 6", HOPF, SPLIT, 200, PAIR),
    Case("figure-6-moved", "Figure 6, where its numbers belong", NEAR_BRANCH, SPLIT, 2000, PAIR),
    Case("bistable", "not in the paper", {"A": 2.43}, dict.fromkeys([I1, (3.5, 0.3, 1)], ""), 8000),
    Case("cycle", "not in the paper", {"A": 0.8}, {I4: ""}, 200),
]

DIAGRAMS = [
    Diagram("A", (0.5, 3), "Figures 1, 2", [("hopf", "1.00162435"), ("branch", "2.416667"), ("fold", "2.435303")])
]


def finds(study: Study) -> str:
    (hopf,), (branch,), (fold,) = (
        text.bifurcations(study.branches(DIAGRAMS[0]), k) for k in ("hopf", "branch", "fold")
    )
    return f"""both bifurcations, at {hopf:.9g} and {fold:.7g}. Two equilibria are indeed stable together, but only from
    A = {branch:.7g} up to the fold. Below the Hopf point the populations cycle."""


def errata(study: Study) -> list[str]:
    prey_only = study.nearest(HOPF, (3.5, 0, 0))
    moved = [study.nearest(NEAR_BRANCH, state) for state in [(3.5, 0, 0), (2.8, 1.6, 5.7)]]
    low, high = np.sort(study.branches(DIAGRAMS[0])["bifurcation_value"].values)[-2:]
    return [
        f"""**The bistability is placed at A = 1.00162435, where there is none.** E1 = (3.5, 0, 0) is a
        {text.word(prey_only["kind"])} there, with eigenvalues {text.spectrum(prey_only)}, so the starts of Figures 5
        and 6 cannot end on it. Two equilibria are stable only for {low:.8g} < A < {high:.8g}.""",
        f"""**The numbers beside Figure 6 belong to the lower end of that range.** At {text.settings(NEAR_BRANCH)}, E1
        has the eigenvalues {text.spectrum(moved[0])}, and E2 is {text.vector(moved[1]["point"].values, 4)} with
        {text.spectrum(moved[1])}. The basin of E1 is tiny there.""",
        f"""**The eigenvalues beside Figure 5 are those of E2**, not of E1. E2 has
        {text.spectrum(study.nearest(HOPF, (0.8, 3, 10.5)))}. This is the Hopf point to nine digits, where orbits close
        in so slowly that no simulation can tell the equilibrium from a tiny cycle. The table of simulations
        therefore calls the starts at this value unresolved.""",
        """**Equation (1) writes gamma** for the parameter that the Jacobian and Table 2 call eta.""",
    ]
