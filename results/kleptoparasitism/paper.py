"""Putri and Savitri (2026)."""

import basinscope as bs
from results import text
from results.spec import Case, Diagram, Point
from results.study import Study

TITLE = "Kleptoparasitism"
SAYS = """\
that each of its six cases ends at an equilibrium, and that in two of them the start decides between two."""
INTRODUCTION = """\
Deer (x) are hunted by lions (y) and by hyenas (z), which also steal the lions' kills."""

CASES = [
    Case(
        "case-1",
        "Figures 1, 2",
        {},
        {(0.1, 9.9, 0.4): "E4", (10, 0.1, 26): "E6"},
        50,
        [
            Point("E1", "0, 0, 0", "15, -0.3, -0.2", False),
            Point("E2", "10, 0, 0", "-15, 2.7, -0.01538", False),
            Point("E4", "1, 9, 0", "-0.12258, -0.75 ± 1.86748i", True),
            Point("E5", "1.13748, 8.4396, 1.14571", "0.094988, -0.77855 ± 1.9963i", False),
            Point("E6", "4.7157, 0.11446, 30.9641", "-0.19132, -0.64269 ± 0.40121i", True),
        ],
    ),
    Case("cycle", "not in the paper", {}, {(5, 2, 20): ""}, 60),
    Case(
        "case-2",
        "Figure 3",
        {"mu1": 0.02},
        {(7, 2, 1): "E2"},
        300,
        [Point("E2", "10, 0, 0", "-15, -0.1, -0.0154", True)],
    ),
    Case(
        "case-3",
        "Figure 4",
        {"mu1": 0.1},
        {(4, 2, 4): "E6"},
        800,
        [
            Point("E2", "10, 0, 0", "-15, 0.7, -0.01538", False),
            Point("E4", "3, 7, 0", "1.33584, -3.6329, -0.86706", False),
            Point("E6", "8.37408, 0.02812, 14.92801", "-10.57833, -0.006823 ± 0.07292i", True),
        ],
    ),
    Case(
        "case-4",
        "Figure 5",
        {"mu1": 0.4},
        {(1, 4, 1): "E4"},
        40,
        [
            Point("E2", "10, 0, 0", "-15, 3.7, -0.01538", False),
            Point("E4", "0.75, 9.25, 0", "-0.36753, -0.5625 ± 1.96114i", True),
            Point("E5", "1.1604, 7.16948, 4.56002", "0.16288, -0.4637 ± 2.3213i", False),
            Point("E6", "3.50335, 0.22515, 30.59281", "-0.12012, 0.11831 ± 1.22973i", False),
        ],
    ),
    Case(
        "case-5",
        "Figures 6, 7",
        {"mu2": 0.158},
        {(2, 0.0001, 19): "E3", (0.5, 17, 0.3): "E4"},
        80,
        [
            Point("E2", "10, 0, 0", "-15, 2.7, 0.043", False),
            Point("E3", "4.167, 0, 32.002", "-0.0981, -0.0791 ± 0.72481i", True),
            Point("E4", "1, 9, 0", "-0.0981, -0.75 ± 1.8674i", True),
            Point("E5", "1.106, 8.561, 0.8887", "0.0801, -0.7759 ± 1.9703i", False),
        ],
    ),
    Case(
        "case-6",
        "Figure 8",
        {"mu2": 0.25},
        {(0.5, 10, 0.3): "E4"},
        100,
        [
            Point("E2", "10, 0, 0", "-15, 2.7, 0.1846", False),
            Point("E3", "1.4286, 0, 25.5102", "3.0407, 0.4735, -0.1945", False),
            Point("E4", "1, 9, 0", "-0.0387, -0.75 ± 1.8674i", True),
            Point("E6", "1.039, 8.836, 0.327", "0.0358, -0.7633 ± 1.9079i", False),
        ],
    ),
]

DIAGRAMS = [
    Diagram(
        "mu1",
        (0.01, 0.8),
        "Figure 9",
        [("branch", "0.030052"), ("branch", "0.265215"), ("hopf", "0.349421"), ("fold", "0.672858")],
    ),
    Diagram("mu2", (0.1, 0.35), "Figure 10", [("branch", "0.151775"), ("branch", "0.31")]),
]


def finds(study: Study) -> str:
    (cycle,) = (one for one in text.attractors(study.sampled({}, 4096)) if text.word(one["kind"]) == "cycle")
    low, high = text.bifurcations(study.cycles(DIAGRAMS[0]), "cycle fold")
    return f"""that its simulations end where it says, but that most other starts do not. A large cycle, which it does
    not report, takes {text.percent(cycle["fraction"])} of the starts in its first case. The cycle exists from
    mu1 = {low:.5g} to {high:.5g}, where it ends in folds of cycles."""


def _edge(study: Study, slot: int, cycle: int) -> str:
    edge = bs.edge_state(study.model, study.map, (slot, cycle))
    return f"   - towards the {text.attractor(study.map.isel(attractor=slot))}: the {edge['edge_label'].item()}"


def errata(study: Study) -> list[str]:
    p = study.model.params
    x, y = 1, 9
    as_printed = p["r"] * x * (1 - x / p["K"]) - p["beta1"] * x * y / (1 + p["b"] * x)
    e6 = [text.vector(study.nearest({"b": b}, (4.7, 0.1, 31))["point"].values, 6) for b in (0.5, 0.55)]
    tried = [{}, {"mu1": 0.4}, {"mu2": 0.158}, {"mu2": 0.25}]
    outcomes = "\n".join(f"   - {text.settings(at)}: {text.shares(study.sampled(at, 4096))}" for at in tried)
    shocks = study.map.assign(bs.smallest_shock(study.model, study.map)[["shock_size"]])
    sizes = "\n".join(f"   - {text.attractor(one)}: {one['shock_size'].item():.2g}" for one in text.attractors(shocks))
    *steady, cycle = range(study.map["n_attractors"].values.item())
    edges = "\n".join(_edge(study, slot, cycle) for slot in steady)
    return [
        f"""**Equation (2) is not the one that was computed.** It divides the beta1 term by 1 + b x. In that form
        x' = {as_printed:.4g} at the paper's E4 = (1, 9, 0), so E4 would be no equilibrium. The paper's Jacobian and
        numbers have no such divisor, and nor has the model above.""",
        f"""**Table 1 gives b = 0.5, but the results need 0.55.** With b = 0.5 the equilibrium nearest to E6 is {e6[0]}.
        With 0.55 it is {e6[1]}, as printed.""",
        f"""**A stable cycle goes unreported**, so the two "bistable" cases have three attractors. Equilibrium analysis
        cannot show it. Of 4,096 starts spread over the model's box:\n{outcomes}""",
        f"""**Steady coexistence is fragile.** At the defaults, the smallest sudden change of state that was found to
        leave each basin is:\n{sizes}""",
        f"""**The cycle's basin has a different edge towards each equilibrium.** At the defaults, an orbit that begins
        on the boundary tends to:\n{edges}""",
        f"""**Two sets of eigenvalues differ**, without changing a conclusion. E6 at mu1 = 0.4 has
        {text.spectrum(study.nearest({"mu1": 0.4}, (3.5, 0.2, 30.6)))}. E3 at mu2 = 0.158 has
        {text.spectrum(study.nearest({"mu2": 0.158}, (4.2, 0, 32)))}; the printed -0.0981 is that of E4.""",
        """**Case 6 calls E4 unstable in its list** and stable in its text. The tables follow the text, which the
        eigenvalues bear out, and read the printed 18674i as 1.8674i.""",
    ]
