"""The usual parts of ecological and epidemic models, each with the ranges of its parameters.

A range is given against the size and the pace of the species that it acts on, and straddles the thresholds of the
textbook model: of invasion, of cycles and of collapse. The ranges follow from the models alone, never from how
basinscope fares on them.
"""

import math
from dataclasses import dataclass

from benchmarks.corpus.drafts import Draft

GROWTHS = ["logistic growth"] * 6 + ["strong Allee effect"] * 2 + ["mate-finding Allee effect", "weak Allee effect"]
RESPONSES = ["Holling I", *["Holling II"] * 3, "Holling III", "Holling IV", "Beddington-DeAngelis"]
RESPONSES += ["ratio dependence", "ratio dependence", "herd", "herd"]
INFECTIONS = ["mass-action infection", "frequency-dependent infection"]
SEASONS = ["sine seasons", "switched seasons"]
PULSES = ["window pulses", "smooth pulses"]


@dataclass
class Species:
    name: str
    classes: list[str]  # its states: the healthy first, and then the infected if it has a disease
    size: float  # a typical abundance
    pace: float  # a typical rate of growth per head
    herds: bool = False

    @property
    def healthy(self) -> str:
        return self.classes[0]

    @property
    def total(self) -> str:
        return self.healthy if len(self.classes) == 1 else f"({' + '.join(self.classes)})"


def grow(draft: Draft, species: Species, predators: list[Species]) -> None:
    """Only the healthy breed, but all crowd them."""
    name = species.name
    total = species.total
    form = draft.part_from(GROWTHS)
    fear = ""
    if predators and draft.has("fear", 0.25):
        k = draft.parameter(f"k_{name}", draft.spread(0.2, 10) / predators[0].size)
        fear = f"/(1 + {k}*{predators[0].total})"
    threshold = draft.spread(0.02, 0.3) * species.size
    if form == "mate-finding Allee effect" or (fear and form == "logistic growth"):
        deaths = draft.uniform(0.1, 0.6) * species.pace
        b = draft.parameter(f"b_{name}", species.pace + deaths, seasonal=True)
        d = draft.parameter(f"d_{name}", deaths)
        c = draft.parameter(f"c_{name}", species.pace / species.size)
        mating = "" if form == "logistic growth" else f"*{total}/({draft.parameter(f'A_{name}', threshold)} + {total})"
        draft.gain(species.healthy, f"{species.healthy}*({b}{mating}{fear} - {d} - {c}*{total})")
        return
    r = draft.parameter(f"r_{name}", species.pace, seasonal=True)
    capacity = draft.parameter(f"K_{name}", species.size)
    allee = ""
    if form == "strong Allee effect":
        draft.parameter(r, 3 * species.pace / species.size)  # its best growth per head is then about half its pace
        allee = f"*({total} - {draft.parameter(f'A_{name}', threshold)})"
    elif form == "weak Allee effect":
        allee = f"*{total}/({draft.parameter(f'A_{name}', threshold)} + {total})"
    draft.gain(species.healthy, f"{r}*{species.healthy}*(1 - {total}/{capacity}){allee}{fear}")


def compete(draft: Draft, species: Species, rival: Species) -> None:
    draft.parts.append("competition")
    strength = draft.spread(0.2, 2) * species.pace / rival.size
    alpha = draft.parameter(f"alpha_{species.name}{rival.name}", strength)
    draft.lose(species.healthy, f"{alpha}*{species.healthy}*{rival.total}")


def feed(draft: Draft, predator: Species, prey: Species, response: str) -> float:
    """Gives the predator's births per head, while it is rare and its prey is at its typical size."""
    link = f"{prey.name}{predator.name}"
    intake = prey.pace * prey.size / predator.size  # enough for a typical predator to match the prey's growth
    exposed = ""
    if draft.has("refuge", 0.2):
        exposed = f"(1 - {draft.parameter(f'refuge_{link}', draft.uniform(0.1, 0.7))})*"
    size = prey.size * (1 - draft.parameters.get(f"refuge_{link}", 0.0))
    if response == "herd":
        catches, shape = _herd(draft, link, prey, exposed, size)
    else:
        catches, shape = _response(draft, response, link, predator, prey, exposed, size)
    a = draft.parameter(f"a_{link}", intake / shape, seasonal=True)
    births = draft.spread(0.3, 2) * predator.pace
    e = draft.parameter(f"e_{link}", births / intake)
    # The infected hunt too, and their young are healthy. In a herd only the healthy breed.
    parents = predator.healthy if predator.herds else predator.total
    for state, catch in zip(prey.classes, catches):
        draft.lose(state, f"{a}*{predator.total}*{catch}")
        draft.gain(predator.healthy, f"{e}*{a}*{parents}*{catch}")
    return births


def _response(
    draft: Draft, response: str, link: str, predator: Species, prey: Species, exposed: str, size: float
) -> tuple[list[str], float]:
    """A predator's catch from each class of the prey, and its sum at the prey's `size` while predators are rare."""
    food = f"{exposed}{prey.total}"
    half = draft.spread(0.06, 0.7) * size
    interference = draft.spread(0.3, 2) * size / predator.size
    if response == "Holling I":
        limit = ""
        shape = size
    elif response == "ratio dependence":
        limit = f"/({food} + {draft.parameter(f'w_{link}', interference)}*{predator.total})"
        shape = 1.0
    else:
        h = draft.parameter(f"h_{link}", half)
        limit = f"/({h} + {food})"
        shape = size / (half + size)
    if response == "Holling III":
        limit = f"*{food}/({h}^2 + ({food})^2)"
        shape = size**2 / (half**2 + size**2)
    elif response == "Holling IV":
        defence = draft.spread(0.2, 2) * size
        limit = f"/({h} + {food} + ({food})^2/{draft.parameter(f'i_{link}', defence)})"
        peak = min(size, math.sqrt(half * defence))  # the response is greatest here, and falls beyond
        shape = peak / (half + peak + peak**2 / defence)
    elif response == "Beddington-DeAngelis":
        limit = f"/({h} + {food} + {draft.parameter(f'w_{link}', interference / 2)}*{predator.total})"
    return [f"{exposed}{state}{limit}" for state in prey.classes], shape


def _herd(draft: Draft, link: str, prey: Species, exposed: str, size: float) -> tuple[list[str], float]:
    """Only the edge of the herd is hunted. The infected fall behind, and are met one by one."""
    members = f"({exposed}{prey.healthy})" if exposed else prey.healthy
    if draft.happens(0.5):
        power = 0.5
        edge = f"sqrt({exposed}{prey.healthy})"
    else:
        power = draft.uniform(0.35, 0.9)
        edge = f"{members}^{draft.parameter(f'p_{link}', power)}"
    shape = size**power
    if draft.happens(0.4):
        handling = draft.spread(0.2, 2)
        edge = f"{edge}/(1 + {draft.parameter(f'h_{link}', handling / shape)}*{edge})"
        shape /= 1 + handling
    stragglers = [f"{draft.parameter(f'g_{link}', shape / prey.size)}*{state}" for state in prey.classes[1:]]
    return [edge, *stragglers], shape


def die(draft: Draft, predator: Species, births: float) -> None:
    """Most predators can live on their prey. A generalist can live without it."""
    name = predator.name
    m = draft.parameter(f"m_{name}", draft.uniform(0.1, 1.05) * births, seasonal=True)
    draft.lose(predator.healthy, f"{m}*{predator.healthy}")
    generalist = draft.has("other food", 0.1)
    if generalist:
        s = draft.parameter(f"s_{name}", draft.uniform(1.05, 1.6) * draft.parameters[m])
        draft.gain(predator.healthy, f"{s}*{predator.healthy}")
    if generalist or draft.has("crowded predators", 0.15):
        c = draft.parameter(f"c_{name}", draft.spread(0.3 if generalist else 0.03, 1) * births / predator.size)
        draft.lose(predator.healthy, f"{c}*{predator.healthy}*{predator.total}")


def incidence(draft: Draft, host: Species, removal: float) -> str:
    """New infections, where the infected are lost at the rate `removal`."""
    transmission = draft.spread(0.8, 8) * removal  # the factor is the basic reproduction number
    if draft.part_from(INFECTIONS) == "frequency-dependent infection":
        return f"{draft.parameter('beta', transmission, seasonal=True)}*S*I/{host.total}"
    return f"{draft.parameter('beta', transmission / host.size, seasonal=True)}*S*I"


def infect(draft: Draft, host: Species) -> None:
    """A disease of one species of a web, whose classes are S and I."""
    removal = draft.spread(0.2, 1.5) * host.pace
    draft.lose("I", f"{draft.parameter('mu', removal)}*I")
    if not host.herds and draft.has("recovery", 0.3):  # those that have left a herd do not catch up with it
        recovery = draft.spread(0.1, 1) * removal
        draft.move("I", "S", f"{draft.parameter('gamma', recovery)}*I")
        removal += recovery
    draft.move("S", "I", incidence(draft, host, removal))


def harvest(draft: Draft, species: Species) -> None:
    state = species.healthy
    if draft.part_from(["proportional harvest", "saturating harvest"]) == "proportional harvest":
        effort = draft.parameter("q", draft.uniform(0.05, 0.5) * species.pace, seasonal=True)
        draft.lose(state, f"{effort}*{state}")
        return
    most = draft.parameter("q", draft.uniform(0.03, 0.25) * species.pace * species.size, seasonal=True)
    half = draft.parameter("h_q", draft.spread(0.05, 0.5) * species.size)
    draft.lose(state, f"{most}*{state}/({half} + {state})")


def add_seasons(draft: Draft) -> None:
    """One rate follows the seasons, whose period is the parameter T."""
    if draft.part_from(SEASONS) == "sine seasons":
        draft.definitions["season"] = f"1 + {draft.parameter('eps', draft.uniform(0.1, 0.95))}*sin(2*pi*t/T)"
    else:
        share = draft.uniform(0.2, 0.8)
        low = draft.one_of([0.0, draft.uniform(0.1, 0.8)])
        draft.parameter("summer", share)
        draft.parameter("low", low)
        draft.parameter("high", (1 - low * (1 - share)) / share)  # the mean is 1
        forms = ["if(mod(t, T) < summer*T, high, low)", "low + (high - low)*(mod(t, T) > (1 - summer)*T)"]
        draft.definitions["season"] = draft.one_of(forms)
    draft.scale(draft.one_of(draft.seasonal), "season")


def add_pulses(draft: Draft, species: Species) -> None:
    """Once in each period T, a share of the species is taken within a short time. The pulse has an area of about 1."""
    period = draft.parameters["T"]
    draft.parameter("width", draft.spread(0.002, 0.05) * period)
    if draft.part_from(PULSES) == "window pulses":
        forms = ["(mod(t, T) > onset)*(mod(t, T) < onset + width)/width", "(mod(t, T) < width)/width"]
    else:
        forms = [
            "exp(-((mod(t, T) - onset)/width)^2)/(width*sqrt(pi))",
            "exp((cos(2*pi*(t - onset)/T) - 1)*(T/(pi*width))^2/2)/(width*sqrt(pi))",
        ]
    draft.definitions["pulse"] = draft.one_of(forms)
    if "onset" in draft.definitions["pulse"]:
        draft.parameter("onset", draft.uniform(0.25, 0.75) * period)
    loss = draft.spread(0.05, 0.8) * species.pace * period  # of the logarithm: part of what a period can restore
    taken = draft.parameter("taken", min(1 - math.exp(-loss), 0.95))
    draft.gain(species.healthy, f"log(1 - {taken})*pulse*{species.healthy}")
