"""Ecological and epidemic models of two to four states, put together at random from the usual parts."""

from dataclasses import dataclass

from benchmarks.corpus import parts
from benchmarks.corpus.drafts import Draft
from benchmarks.corpus.parts import Species
from benchmarks.corpus.systems import GENERATED, System

MOST_STATES = 4


@dataclass(frozen=True)
class Web:
    name: str
    diets: dict[str, str]  # each species is a letter, listed after those that it eats. One that eats none grows alone


WEBS = [
    *[Web(name="predator and prey", diets={"x": "", "y": "x"})] * 7,
    *[Web(name="food chain", diets={"x": "", "y": "x", "z": "y"})] * 2,
    Web(name="two predators", diets={"x": "", "y": "x", "z": "x"}),
    Web(name="two prey", diets={"x": "", "v": "", "y": "xv"}),
    Web(name="omnivory", diets={"x": "", "y": "x", "z": "xy"}),
    Web(name="three competitors", diets={"x": "", "v": "", "u": ""}),
    Web(name="two prey under a chain", diets={"x": "", "v": "", "y": "xv", "z": "y"}),
    Web(name="two predators on two prey", diets={"x": "", "v": "", "y": "xv", "z": "v"}),
]
EPIDEMICS = ["SI", "SIS", "SIR", "SIRS", "SEIR", "SEIRS"]


def generated_systems(count: int, seed: int) -> list[System]:
    return [generated_system(seed, index) for index in range(count)]


def generated_system(seed: int, index: int) -> System:
    name = f"{GENERATED}/{seed}-{index}"
    draft = Draft(seed=name)
    community = [_epidemic(draft)] if draft.happens(0.2) else _web(draft)
    if draft.happens(0.25):
        parts.harvest(draft, draft.one_of(community))
    forcing = draft.one_of(["none"] * 6 + ["seasons"] * 2 + ["pulses"] * 2 + ["seasons and pulses"])
    if forcing != "none":
        draft.parameter("T", draft.spread(2, 25))  # the rates are near 1, so free cycles last some 5 to 50
    if "seasons" in forcing:
        parts.add_seasons(draft)
    if "pulses" in forcing:
        parts.add_pulses(draft, draft.one_of(community))
    return System(name=name, text=draft.text(name))


def _web(draft: Draft) -> list[Species]:
    web = draft.one_of(WEBS)
    draft.parts.append(web.name)
    host = draft.one_of(list(web.diets)) if len(web.diets) < MOST_STATES and draft.happens(0.3) else None
    unit = draft.one_of([1, 1, 1, 10, 100])  # most models are scaled, and some count heads
    species: dict[str, Species] = {}
    for name, diet in web.diets.items():
        if diet:
            size = draft.spread(0.2, 1) * species[diet[0]].size
            pace = draft.spread(0.3, 1) * species[diet[0]].pace
        else:
            size = draft.spread(1, 10) * unit
            pace = draft.spread(0.5, 2.5)
        species[name] = Species(name=name, classes=["S", "I"] if name == host else [name], size=size, pace=pace)
        for state in species[name].classes:
            draft.add_state(state, top=1.2 * size)
    links = [(eater, eaten) for eater, diet in web.diets.items() for eaten in diet]
    responses = {link: draft.part_from(parts.RESPONSES) for link in links}
    for (_, eaten), response in responses.items():
        species[eaten].herds |= response == "herd"
    for name, diet in web.diets.items():
        if diet:
            births = [parts.feed(draft, species[name], species[eaten], responses[name, eaten]) for eaten in diet]
            parts.die(draft, species[name], max(births))
            continue
        parts.grow(draft, species[name], predators=[species[eater] for eater, eaten in links if eaten == name])
        for rival in web.diets:
            if rival != name and not web.diets[rival]:
                parts.compete(draft, species[name], species[rival])
    if host:
        parts.infect(draft, species[host])
    return list(species.values())


def _epidemic(draft: Draft) -> Species:
    """One host, whose life is long against the infection."""
    course = draft.part_from(EPIDEMICS)
    classes = list(dict.fromkeys(course))
    size = draft.one_of([1, 1, 100, 1000]) * draft.spread(1, 3)
    host = Species(name="N", classes=classes, size=size, pace=draft.spread(0.02, 0.4))
    for state in classes:
        draft.add_state(state, top=size if state == "S" else size / 2)
    deaths = _demography(draft, host)
    virulence = draft.spread(0.05, 1)
    draft.lose("I", f"{draft.parameter('alpha', virulence)}*I")
    recovery = 0.0
    if course != "SI":
        recovery = draft.spread(0.2, 2)
        draft.move("I", "R" if "R" in classes else "S", f"{draft.parameter('gamma', recovery)}*I")
    draft.move("S", classes[1], parts.incidence(draft, host, removal=deaths + virulence + recovery))
    draft.seasonal[:] = ["beta", *draft.seasonal]  # transmission is what seasons move most often
    if "E" in classes:
        draft.move("E", "I", f"{draft.parameter('sigma', draft.spread(0.3, 3))}*E")
    if course.endswith("RS"):
        draft.move("R", "S", f"{draft.parameter('omega', draft.spread(0.01, 0.3))}*R")
    return host


def _demography(draft: Draft, host: Species) -> float:
    """Gives the rate of natural deaths."""
    form = draft.one_of(["recruitment", "all breed", "the healthy breed"])
    deaths = host.pace if form == "recruitment" else draft.uniform(0.2, 1) * host.pace
    mu = draft.parameter("mu", deaths)
    mortal = host.classes
    if form == "recruitment":
        draft.parts.append("constant recruitment")
        draft.gain("S", draft.parameter("Lambda", deaths * host.size, seasonal=True))
    elif form == "all breed":
        draft.parts.append("logistic growth")
        draft.gain("S", f"{draft.parameter('b', host.pace + deaths, seasonal=True)}*{host.total}")
        mu = f"({mu} + {draft.parameter('c', host.pace / host.size)}*{host.total})"
    else:
        parts.grow(draft, host, predators=[])
        mortal = host.classes[1:]  # the growth of the healthy is net of their deaths
    for state in mortal:
        draft.lose(state, f"{mu}*{state}")
    return deaths
