"""Compare basinscope's labels with what the reference saw."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from benchmarks.corpus.fates import Fate, Label, describe

Verdict = Literal["right", "wrong", "unresolved", "set aside", "unjudged"]

# What the reference must have seen, for each kind of label.
FATES = {
    "diverged": {"escaped"},
    "node": {"rest"},
    "spiral": {"rest"},
    "equilibrium_line": {"rest"},
    "cycle": {"periodic"},
    "torus": {"quasiperiodic"},
    "chaos": {"chaotic"},
    "neutral_orbits": {"periodic", "quasiperiodic", "chaotic"},
    "heteroclinic": {"heteroclinic"},
}
PLACE = 1e-4  # of the box: a hundred times the motion that the reference allows at rest
PERIOD = 2e-3  # of the period: far above either side's error, far below a doubling
# Of a state's extent: how far its ends and its mean may be off. Irregular orbits only sample theirs.
EXTENT = {"cycle": 0.02, "torus": 0.05, "chaos": 0.05, "heteroclinic": 0.1}
SAME_CYCLE = 5e-4  # of its extent: two runs of the reference on one cycle agree to 1e-4, and mirror images may be close
ERRORS = 5  # standard errors: thousands of comparisons are made, and each error is from ten blocks only
EXPONENT = 0.05  # of the exponent, beyond its standard errors
WEAK_CHAOS = 0.02  # e-folds per radian of the motion: a regular orbit's estimate falls below this within 100 laps


@dataclass
class Judge:
    width: np.ndarray  # of the box
    angles: np.ndarray
    forced: bool = False
    # By slot, the reference's fate from the listed state: of equilibria, cycles, and chaos if there are several.
    own: dict[int, Fate] = field(default_factory=dict)

    def verdict(self, label: Label, first: list[Fate], second: Iterable[Fate]) -> tuple[Verdict, str]:
        """With a reason. `second` holds longer runs, the start's own first; they are drawn only as needed."""
        if label.kind not in FATES:
            return "unresolved", ""
        if first and not any(self.objection(label, fate) for fate in first):
            return "right", ""
        seen: list[Fate] = []
        for fate in second:
            seen.append(fate)
            fits = [not self.objection(label, other) for other in seen]
            if seen[0].kind == "unsettled":
                return "unjudged", f"{describe(label)}; the reference saw {describe(fate)}"
            if fits == [True, True]:
                return "right", ""
            if any(fits) and not all(fits):
                return "set aside", ""
        if not all(self._alike(seen[0], fate) for fate in seen[1:] if fate.kind != "unsettled"):
            return "set aside", ""
        return "wrong", f"{self.objection(label, seen[0])}: {describe(label)}; the reference saw {describe(seen[0])}"

    def objection(self, label: Label, fate: Fate) -> str:
        """What is wrong with the label, if this is its start's fate; empty if nothing is."""
        if _other_survivors(label, fate):
            return "survivors"
        if self.forced and label.kind == "cycle" and fate.kind == "rest":  # a cycle without extent
            return self._of_rest(label, fate)
        if fate.kind not in FATES[label.kind]:
            return "kind"
        if label.kind == "diverged":
            return ""
        if label.kind == "neutral_orbits":
            return _of_neutral(label, fate)
        if (~np.array(label.survives) & (np.maximum(np.abs(fate.low), fate.high) > PLACE * self.width)).any():
            return "survivors"
        if label.kind == "equilibrium_line":
            return "kind" if fate.isolated else ""
        if label.kind != "heteroclinic" and (np.array(label.survives) & fate.gone & (np.array(label.high) > 0)).any():
            return "survivors"
        return self._of_rest(label, fate) if fate.kind == "rest" else self._of_motion(label, fate)

    def _of_rest(self, label: Label, fate: Fate) -> str:
        if self._apart(label.low, fate.mean) or self._apart(label.high, fate.mean):
            return "place"
        if fate.spirals is not None and fate.spirals != (label.kind == "spiral"):
            return "kind"
        if np.isnan(fate.exponent):  # the field has no Jacobian here
            return ""
        return "exponent" if fate.isolated and _exponents_differ(label, fate.exponent, fate.exponent_error) else ""

    def _of_motion(self, label: Label, fate: Fate) -> str:
        if fate.attracts is False:
            return "kind"
        slack = self._slack(label)
        if label.kind == "chaos":  # its rare excursions differ from one run to the next
            off = np.maximum(np.subtract(label.low, fate.bulk_low), np.subtract(fate.bulk_high, label.high))
        else:
            off = np.abs(np.subtract([label.low, label.high], [fate.low, fate.high])).max(axis=0)
        if (off > slack).any():
            return "extent"
        if label.kind == "heteroclinic":  # its mean over time does not converge
            return ""
        sampling = 0.0 if label.kind == "cycle" else ERRORS * np.array(fate.mean_error)
        if (np.abs(np.subtract(label.mean, fate.mean)) > slack + sampling).any():
            return "mean"
        if label.kind == "cycle":
            if label.slot in self.own and not self._alike(self.own[label.slot], fate):
                return "another cycle"
            return "" if abs(label.period - fate.period) <= PERIOD * fate.period else "period"
        differ = label.kind == "chaos" and _exponents_differ(label, fate.exponent, fate.exponent_error)
        return "exponent" if differ else ""

    def faults(self, listed: list[Label], reached: dict[int, list[Fate]]) -> list[str]:
        """Faults of the list of attractors. `reached` has, by slot, the fates of all the starts that fit it."""
        found = [
            f"listed twice, in slots {a.slot} and {b.slot}: {describe(a)}"
            for a, b in itertools.combinations(listed, 2)
            if self._twice(a, b, reached)
        ]
        for label in listed:
            if (own := self.own.get(label.slot)) and (objection := self.objection(label, own)):
                found.append(f"{objection}: {describe(label)}; from its own state the reference saw {describe(own)}")
            fates = reached.get(label.slot, [])
            if label.kind != "chaos" or not fates:
                continue
            exponent = np.mean([fate.exponent for fate in fates])
            error = np.linalg.norm([fate.exponent_error for fate in fates]) / len(fates)
            if _exponents_differ(label, exponent, error):
                found.append(f"{describe(label)}; {len(fates)} runs give the exponent {exponent:.4g} ± {error:.2g}")
        return found

    def _twice(self, a: Label, b: Label, reached: dict[int, list[Fate]]) -> bool:
        if FATES[a.kind] != FATES[b.kind] or a.kind in ("neutral_orbits", "equilibrium_line"):
            return False
        if a.kind in ("node", "spiral"):
            return not self._apart(a.mean, b.mean)
        crossed = [(a, fate) for fate in reached.get(b.slot, [])] + [(b, fate) for fate in reached.get(a.slot, [])]
        # Mirror images may differ in their angles alone, so here angles count too.
        slack = EXTENT[a.kind] * np.subtract(a.high, a.low) + PLACE * self.width
        same_range = (np.abs(np.subtract([a.low, a.high], [b.low, b.high])) <= slack).all()
        same_range |= a.kind == "chaos" and not self.angles.any()
        if a.kind == "chaos" and _ranges_part(a, b, self.own):
            return False
        return bool(crossed and same_range and not any(self.objection(*pair) for pair in crossed))

    def _alike(self, a: Fate, b: Fate) -> bool:
        """Whether two runs of the reference agree."""
        if a.kind != b.kind or a.kind == "escaped":
            return a.kind == b.kind
        if a.kind == "rest":
            return not self._apart(a.mean, b.mean)
        extent = np.subtract(a.high, a.low)
        if a.kind == "periodic":
            gap = np.abs(np.subtract([a.low, a.high, a.mean], [b.low, b.high, b.mean])).max(axis=0)
            slack = SAME_CYCLE * extent
        else:
            gap = np.abs(np.subtract(a.mean, b.mean))
            slack = EXTENT["chaos"] * extent + ERRORS * np.hypot(a.mean_error, b.mean_error)
        return bool(((gap <= slack + PLACE * self.width) | self.angles).all())

    def _slack(self, label: Label) -> np.ndarray:
        """An angle in motion is not compared: its range depends on where the circle is cut."""
        slack = EXTENT[label.kind] * np.subtract(label.high, label.low) + PLACE * self.width
        return np.where(self.angles, np.inf, slack)

    def _apart(self, a: list[float], b: list[float]) -> bool:
        gap = np.subtract(a, b)
        return not (np.abs(np.where(self.angles, (gap + np.pi) % (2 * np.pi) - np.pi, gap)) <= PLACE * self.width).all()


def _other_survivors(label: Label, fate: Fate) -> bool:
    """Where the reference says who dies out. In irregular motion it may not yet have seen the last of them go."""
    if not fate.extinct or not label.survives:
        return False
    contradicted = np.equal(label.survives, fate.extinct)
    if fate.kind not in ("rest", "periodic"):
        contradicted &= fate.extinct
    return bool(contradicted.any())


def _ranges_part(a: Label, b: Label, own: dict[int, Fate]) -> bool:
    """Whether the reference, from the two listed states, finds ranges that differ far beyond their doubt."""
    if a.slot not in own or b.slot not in own:
        return False
    listed, seen = (np.array([[*one.low, *one.high] for one in pair]) for pair in ((a, b), (own[a.slot], own[b.slot])))
    return bool(np.linalg.norm(seen[0] - seen[1]) > ERRORS * np.linalg.norm(listed - seen, axis=1).max())


def _of_neutral(label: Label, fate: Fate) -> str:
    """An exponent over a finite time varies widely in such a flow, so only regular against chaotic is judged."""
    if fate.attracts:
        return "kind"
    weak = WEAK_CHAOS * fate.pace
    if fate.kind == "chaotic":
        return "exponent" if fate.exponent > weak and label.exponent < fate.exponent / 5 else ""
    return "exponent" if label.exponent > weak else ""


def _exponents_differ(label: Label, exponent: float, error: float) -> bool:
    allowed = EXPONENT * abs(exponent) + ERRORS * np.hypot(error, np.nan_to_num(label.exponent_error))
    return not abs(label.exponent - exponent) <= allowed
