"""The tables of printed against computed values."""

from collections.abc import Sequence

import numpy as np

from results import text
from results.spec import Case, Diagram
from results.study import Study

_MOST_OF_CYCLES = 6  # rows for one diagram: chaos has them without end


def simulations(study: Study, cases: Sequence[Case]) -> str:
    """A row for each case's starts that the paper treats alike and that end alike."""
    rows = []
    for case in cases:
        groups: dict[tuple[str, str], list[str]] = {}
        for i, (start, printed) in enumerate(case.starts.items()):
            groups.setdefault((printed, text.fate(study.ends(case), i)), []).append(text.vector(start))
        lead = [f"[{case.source}]({case.key}.png)", text.settings(case.params)]
        for outcomes, starts in groups.items():
            rows.append([*lead, "<br>".join(starts), *outcomes])
            lead = ["", ""]
    return text.table(["simulation", "parameters", "start", "printed outcome", "computed outcome"], rows)


def equilibria(study: Study, cases: Sequence[Case]) -> str:
    rows = []
    for case in cases:
        lead = f"{case.source}<br>{text.settings(case.params)}"
        for point in case.points:
            found = study.nearest(case.params, np.real(text.numbers(point.state)).tolist())
            same = {
                "state": text.agrees(point.state, found["point"].values),
                "eigenvalues": text.agrees(point.eigenvalues, found["eigenvalues"].values, ordered=False),
                "stability": point.stable in (None, found["stable"].item()),
            }
            called = {None: "", True: ", stable", False: ", unstable"}[point.stable]
            printed = f"{point.name} = ({point.state}){called}" + f"<br>{point.eigenvalues}" * bool(point.eigenvalues)
            computed = f"{text.vector(found['point'].values, 9)}, {text.word(found['kind'])}<br>{text.spectrum(found)}"
            differs = ", ".join(f"**{what}**" for what in same if not same[what])
            rows.append([lead if point is case.points[0] else "", printed, computed, differs])
    return text.table(["simulation", "printed, with eigenvalues", "computed", "differs in"], rows)


def bifurcations(study: Study, diagrams: Sequence[Diagram]) -> str:
    """Every computed bifurcation, beside the printed value of its kind that is nearest to it."""
    rows = []
    for diagram in diagrams:
        branches = study.branches(diagram)
        found = [branches.isel(bifurcation=i) for i in range(branches.sizes["bifurcation"])]
        printed = {}
        for kind, value in diagram.printed:
            alike = [i for i, one in enumerate(found) if text.word(one["bifurcation_kind"]) == kind]
            gaps = {i: abs(found[i]["bifurcation_value"].item() - float(value)) for i in alike if i not in printed}
            if gaps:
                printed[min(gaps, key=gaps.__getitem__)] = value
            else:
                rows.append([diagram.parameter, kind, value, "**not found**", "", ""])
        for i, one in enumerate(found):
            kind = text.word(one["bifurcation_kind"])
            kind = f"Hopf, {text.word(one['criticality'])}" if kind == "hopf" else kind
            value, state = f"{one['bifurcation_value'].item():.9g}", text.vector(one["bifurcation_state"].values, 5)
            affected = "yes" if one["changes_stability"] else "no"
            rows.append([diagram.parameter, kind, printed.get(i, ""), value, state, affected])
        rows += _of_cycles(study, diagram)
    return text.table(["along", "bifurcation", "printed", "computed", "at", "an attractor changes"], rows)


def _of_cycles(study: Study, diagram: Diagram) -> list[list[str]]:
    """The bifurcations of cycles, but for the Hopf points, which the equilibria have too."""
    cycles, rows = study.cycles(diagram), []
    for one in (cycles.isel(bifurcation=i) for i in np.argsort(cycles["bifurcation_value"].values)):
        if (kind := text.word(one["bifurcation_kind"])) != "hopf":
            period = "" if kind == "infinite period" else f"period {one['bifurcation_period'].item():.6g}"
            value, affected = f"{one['bifurcation_value'].item():.7g}", "yes" if one["changes_stability"] else "no"
            rows.append([diagram.parameter, kind, "", value, period, affected])
    if (more := len(rows) - _MOST_OF_CYCLES) > 0:
        rows[_MOST_OF_CYCLES:] = [[diagram.parameter, f"{more} more of cycles", "", f"up to {rows[-1][3]}", "", ""]]
    return rows


def basins(study: Study) -> str:
    """Each outcome on the basin map."""
    rows = []
    for one in text.attractors(study.map):
        rows.append([text.attractor(one), text.percent(one["fraction"]), f"{one['return_time'].item():.4g}"])
    rows += [[name, text.percent(share), ""] for name, share in text.lost(study.map).items()]
    return text.table(["outcome", "share of the map", "return time"], rows)
