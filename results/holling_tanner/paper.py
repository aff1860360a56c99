"""Salsabila and Savitri (2024)."""

from results import text
from results.spec import Case, Diagram, Point
from results.study import Study

TITLE = "Holling-Tanner chain with added food"
SAYS = """\
that as the top predator's attack rate beta grows, a Hopf bifurcation at 2.1014232 ends the oscillations, and a
transcritical one at 3.197 the middle species."""
INTRODUCTION = """\
Zooplankton (x) feed anchovies (y), which feed skipjack (z) along with added food A.

**The parameters are partly ours.** Our copy of the paper lacks its Table 2. K, m, alpha1, mu, n, A, rho and the ratio
r/alpha were recovered from the printed equilibria. r = 0.6 is our choice, and beta1 is fitted to the printed Hopf
value, so matching that value confirms nothing. The equilibria and the branch point do not depend on r or beta1. The
time courses, the cycles and the basins do, and may differ from the authors'."""

CASES = [
    Case(
        "figures-1-2",
        "Figures 1, 2",
        {"beta": 2.1014232},
        {(1.4, 0.2, 1.2): "E6"},
        300,
        [Point("E6", "1.52433, 0.20589, 1.23328")],
    ),
    Case(
        "figures-3-4",
        "Figures 3, 4",
        {"beta": 3.197},
        {(2.6, 5, 3): "E6"},
        100,
        [Point("E6", "9.998797031, 0.0001515567043, 0.7971213002", "", True)],
    ),
    Case(
        "figures-5-6",
        "Figures 5, 6",
        {"beta": 5},
        {(2.8, 0.5, 0.8): "E5"},
        40,
        [Point("E5", "10, 0, 0.7968", "", True)],
    ),
    Case("bistable", "not in the paper", {"beta": 2.2}, {(1.9, 0.23, 1.28): "", (2.8, 0.5, 0.8): ""}, 300),
]

DIAGRAMS = [Diagram("beta", (1.5, 4), "Figure 7", [("hopf", "2.1014232"), ("branch", "3.197")])]


def finds(study: Study) -> str:
    branch = text.bifurcations(study.branches(DIAGRAMS[0]), "branch")[-1]
    return f"""its equilibria, and the second bifurcation at {branch:.7g}. With the two parameters that we had to
    choose, a large oscillation outlives the Hopf point, and coexists with the stable equilibrium."""


def errata(study: Study) -> list[str]:
    p = study.model.params
    with_plus, with_minus = (p["A"] * (1 + sign * p["rho"] * p["n"]) for sign in (1, -1))
    found = study.equilibria({})
    e4 = found.isel(equilibrium=(found["survives"].values == [True, True, False]).all(axis=1).argmax())
    return [
        f"""**E5 is (K, 0, A (1 + rho n))**, printed with a minus. The plus gives z = {with_plus:.4g}, which is the
        value in the paper's simulation. The minus gives {with_minus:.4g}.""",
        f"""**E4 is never stable**, though Theorem 4 gives conditions for it. They need B33 < 0, but
        B33 = beta1 (rho + A/(n A + y)) is positive for all positive parameters: skipjack can always invade. Here
        E4 = {text.vector(e4["point"].values, 4)} has the eigenvalues {text.spectrum(e4)}.""",
        """**Section 3.4 once writes beta = 3.179** for 3.197, the value that gives the printed equilibrium.""",
    ]
