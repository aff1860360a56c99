"""Savitri (2019)."""

from results import text
from results.spec import Case, Diagram, Point
from results.study import Study

TITLE = "Stage-structured prey"
SAYS = """\
that the three populations coexist in each of its parameter sets, at rest or, past a Hopf bifurcation at
eta = 0.30951031, on a cycle."""
INTRODUCTION = """\
A predator (z) takes juvenile (x) and adult (y) prey. Where the paper's text and its Table 2 give different parameters
for a figure, both are run; values that the text leaves out are the defaults. It gives no start for Figure 12, so its
start (2.1, 1.2, 1.1) is used."""

S1 = {"r": 0.82, "alpha": 1.56, "alpha1": 1.12, "eta": 2.41, "eta1": 1.83, "k": 12, "rho": 1.38, "m": 0.13}
N1, N2, N3 = (0.3, 2.4, 3.9), (4.1, 2.2, 5.1), (2.1, 1.2, 1.1)
E3 = (0.1194522936, 0.1667424272, 0.3393851516)


def coexisting(*starts: tuple[float, ...]) -> dict[tuple[float, ...], str]:
    return dict.fromkeys(starts, "E3")


CASES = [
    Case("s1", "Figures 1, 2 (S1)", S1, coexisting((3.01, 5.05, 4.28), (4.6, 5.9, 3.1), (12.2, 22.1, 21.1)), 40),
    Case("s2", "Figures 3, 4 (S2)", {"eta": 1.6}, coexisting(N1, (0.6, 2.4, 4.1), N3), 150),
    Case(
        "s2-text",
        "Figures 3, 4 (text)",
        {"alpha": 1.56, "eta": 2.41, "rho": 1.38},
        coexisting(N1, (0.6, 2.4, 4.1), N3),
        150,
    ),
    Case("s3", "Figure 5 (S3)", {"alpha": 0.76}, coexisting(N1), 150),
    Case("s4", "Figure 6 (S4)", {"eta": 1.2}, coexisting((1.2, 2.1, 2.4)), 150),
    Case(
        "s4-text",
        "Figure 6 (text)",
        {"r": 0.82, "alpha": 0.76, "eta": 1.2, "rho": 1.38},
        coexisting((1.2, 2.1, 2.4)),
        40,
    ),
    Case(
        "figure-7",
        "Figure 7",
        {"r": 0.82, "beta": 1.3, "alpha": 1.2, "eta": 1.2, "rho": 1.38},
        coexisting((1.2, 2.1, 4.28)),
        40,
    ),
    Case(
        "figures-9-11",
        "Figures 9 to 11",
        {},
        coexisting(N1, N2, N3),
        150,
        [
            Point("E1", "0, 0, 0", "", False),
            Point("E2", "0.9545454547, 7.549586778, 0", "", True),
            Point("E3", ", ".join(map(str, E3)), "-0.05195147 ± 0.35117505i, -0.44596229", True),
        ],
    ),
    Case("figure-12", "Figure 12 (S5)", {"eta": 0.30951031}, {N3: "cycle"}, 600),
    Case("cycle", "section 3.2", {"eta": 0.3}, {N3: "cycle"}, 600),
]

DIAGRAMS = [Diagram("eta", (0.27, 0.45), "Figure 8", [("hopf", "0.30951031")])]


def finds(study: Study) -> str:
    (hopf,) = text.bifurcations(study.branches(DIAGRAMS[0]), "hopf")
    fold = text.bifurcations(study.cycles(DIAGRAMS[0]), "cycle fold")[-1]
    return f"""its coexistence point, and the Hopf point at {hopf:.8g}, once a term of its equation is corrected. The
    bifurcation is subcritical: the cycle lives on beside the equilibrium up to eta = {fold:.5g}. In its first parameter
    set everything dies out."""


def errata(study: Study) -> list[str]:
    p, (x, y, z) = study.model.params, E3
    gain = p["alpha1"] * x * z + p["rho"] * z**2
    as_printed, corrected = (gain - p["eta1"] * loss / (y + p["m"]) for loss in (y * z, z**2))
    e2 = study.nearest({}, (0.95, 7.55, 0))
    return [
        f"""**Equation (8) ends in eta1 y z/(y + m), where z² is meant.** At the paper's own E3, z' is {as_printed:.3g}
        as printed and {corrected:.1e} with z². Its Jacobian is that of the z² form.""",
        f"""**E2 is called stable for r > beta, but is a {text.word(e2["kind"])}.** Its eigenvalues are
        {text.spectrum(e2)}. The paper's third eigenvalue, alpha1 k (r - beta)/r, is positive whenever E2 exists.""",
        f"""**S1 cannot coexist.** It has r < beta, so x' < 0 for every x > 0 and the prey die out. So do the values in
        the text for Figures 6 and 7. From the first start of S1 the outcome is {text.fate(study.ends(CASES[0]))}; z
        falls only as 1/t, which a short run can pass for a small steady level.""",
        f"""**The Hopf bifurcation is subcritical**, so the cycle is large from the outset, and coexists with E3 just
        above it. The [basin map](#basins) shows both, at eta = {study.map.attrs["fixed_params"]["eta"]}.""",
        """**The first eigenvalue of E1 is r - beta**, not r - 1, as the paper's Jacobian shows at the origin. E1
        attracts in S1, though Table 1 lists it as unstable.""",
        """**The Routh-Hurwitz condition is γ1 γ2 - γ3 > 0**, printed with γ2 and γ3 exchanged.""",
    ]
