"""Rohmatunnisa, Asih, Waluya and Safa'atullah (2023)."""

from results import text
from results.spec import Case, Diagram, Point
from results.study import Study

TITLE = "Allee effect, refuge and alternative food"
SAYS = """\
that the three species stay in balance for a refuge m up to 0.4, an Allee effect theta up to 0.76 and alternative
food A up to 0.1, and that a stronger Allee effect brings chaos."""
INTRODUCTION = """\
A food chain whose prey (x) has an Allee effect and a refuge, and whose predators (y, z) share an alternative food.
The paper draws no bifurcation diagram; the ones here test its limits."""

START = (0.8, 0.4, 0.2)
SHELTERED = {"m": 0.53, "theta": 0.01}


def run(key: str, source: str, params: dict[str, float], printed: str, duration: float, *points: Point) -> Case:
    return Case(key, source, params, {START: printed}, duration, points)


CASES = [
    run("figure-1", "Figure 1", {"a1": 5, "m": 0.05, "theta": 0.01, "A": 0.01}, "all tend to 0", 200),
    run("figure-2", "Figure 2", {"d2": 0.05, **SHELTERED, "A": 0.01}, "E1", 300, Point("E1", "1, 0, 0", "", True)),
    run(
        "figure-3",
        "Figure 3",
        {"d2": 0.5, **SHELTERED, "A": 0.02},
        "E2",
        400,
        Point("E2", "0.9493859841, 0.1246105157, 0", "", True),
    ),
    run("more-food", "section 3.4.3", {"d2": 0.5, **SHELTERED, "A": 0.05}, "E2, y = 0.4414111228", 400),
    run("figure-4", "Figure 4", {}, "E3", 600, Point("E3", "0.8226723464, 0.1906250000, 0.1369782311", "", True)),
    run("figure-5", "Figure 5", {"m": 0.53}, "z dies out", 600),
    run("figure-6", "Figure 6", {"theta": 0.77}, "chaos; z dies out", 1500),
    run("figure-7", "Figure 7", {"A": 0.2}, "y and z die out; x regrows", 200),
    run("food-limit", "section 3.4.4", {"A": 0.1}, "balanced", 1500),
    run("mortality", "section 3.4.4", {"d2": 0.02}, "unstable", 1500),
    run("no-refuge", "section 3.4.4", {"m": 0}, "stable", 1500),
    run("refuge-limit", "section 3.4.4", {"m": 0.4}, "stable", 1500),
    run("no-share", "section 3.4.4", {"rho": 0}, "z dies out", 600),
    run("full-share", "section 3.4.4", {"rho": 1}, "y dies out", 600),
]

DIAGRAMS = [
    Diagram("m", (0, 0.7), "the limit m ≤ 0.4"),
    Diagram("theta", (0.2, 1.2), "the limit theta ≤ 0.76"),
    Diagram("A", (0, 0.12), "the limit A ≤ 0.1"),
]


def _loss_of_balance(study: Study, diagram: Diagram) -> str:
    """Where the coexistence point has its Hopf bifurcation."""
    (hopf,) = text.bifurcations(study.branches(diagram), "hopf")
    return f"{hopf:.4g}"


def finds(study: Study) -> str:
    hopf = {one.parameter: _loss_of_balance(study, one) for one in DIAGRAMS}
    return f"""its equilibria to every digit, but other limits. Coexistence is steady only above m = {hopf["m"]}, above
    theta = {hopf["theta"]} and below A = {hopf["A"]}. The reported chaos is a transient; lasting chaos comes with more
    food and less refuge."""


def errata(study: Study) -> list[str]:
    p = study.model.params
    case = {one.key: one for one in CASES}
    fate = {key: text.fate(study.ends(one)) for key, one in case.items()}
    inner = {key: study.nearest(case[key].params, (0.8, 0.19, 0.2)) for key in ("figure-6", "food-limit")}
    hopf = {one.parameter: _loss_of_balance(study, one) for one in DIAGRAMS}
    return [
        f"""**There is no chaos at theta = 0.77.** The paper's start ends on the {fate["figure-6"]}, whose eigenvalues
        are {text.spectrum(inner["figure-6"])}. On the way z falls to
        {study.runs(case["figure-6"])["trajectory"].sel(state="z").min().item():.1g} and recovers. Steady coexistence
        is lost at the other end, below theta = {hopf["theta"]}. The model does have chaos, with more food and less
        refuge: see the [atlas](#atlas).""",
        f"""**A = 0.1 is not balanced.** The coexistence point has the eigenvalues {text.spectrum(inner["food-limit"])},
        and the outcome is a {fate["food-limit"]}. The oscillations begin at A = {hopf["A"]}.""",
        f"""**Without a refuge the system is not steady.** At m = 0 the outcome is a {fate["no-refuge"]}. The
        coexistence point is stable only above m = {hopf["m"]}.""",
        f"""**Neither end of rho's range kills a predator.** At rho = 0 the outcome is the {fate["no-share"]}, and at
        rho = 1 a {fate["full-share"]}.""",
        f"""**Figures 1 and 7 show a crash, not a final state.** Near the origin x' is about x²/theta > 0, so the prey
        returns once the predators are scarce, and y follows it. The outcomes are a {fate["figure-1"]} and a
        {fate["figure-7"]}. Between bursts the predator y is far rarer than any real population could be.""",
        f"""**The Jacobians have slips**, which the numbers do not share. The entry for z should hold + rho A, not
        - rho A, and the first at E1 is -1/(1 + theta): in simulation 2, E1 has the eigenvalues
        {text.spectrum(study.nearest(case["figure-2"].params, (1, 0, 0)))}.""",
        f"""**E3 does not need (1 - rho) A > d1**, though section 3.2 asks for it. In simulation 4, where it exists,
        the left side is {(1 - p["rho"]) * p["A"]:.3g} and the right {p["d1"]:.3g}.""",
        """**The scaling from equation (4) to (5) has slips.** It needs b2 = K0/(B2 C1), theta divided by K0, and A
        divided by alpha. The catalogue's `allee_refuge_dimensional` is equation (4).""",
    ]
