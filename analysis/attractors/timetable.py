"""The timetable of rounds: how long each lasts, and what is allowed in it. It is the same for every point.

Orbits are followed in *rounds*, between which the host may look at them. An orbit's *age* is the number of steps that
it has been given, a stiff one counting as several. The policy:

- A round lasts as long as all before it, so that looking never costs more than a fixed share of following. But none is
  longer than `LONGEST_ROUND`, so that an orbit that has failed or escaped does not keep its lane for long.
- A round is a *milestone* if the age has doubled since the last one. Examining an orbit costs in proportion to its age,
  so examinations that come only at milestones cost, all together, no more than twice the last.
- A lane tests only the last crossing of each stride, and on a cycle it could miss the same one for ever. So after the
  first rounds, every second round *pauses* at each crossing. That wastes steps, which is why the others do not.
- Some orbits are unlikely to settle, and must not use up their point's examinations. But they may be the only ones on
  their way to some attractor. So once orbits are mature, every second milestone opens the examinations *to all*.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from basinscope.analysis.attractors.kinds.interface import MATURE

FIRST_ROUND = 128
LONGEST_ROUND = 2**14
_ROUNDS_WITHOUT_PAUSES = 4


class Round(NamedTuple):
    steps: int
    age: int  # at its end
    milestone: bool = False
    pauses: bool = False
    open_to_all: bool = False


def timetable(last_age: int, *, first: int = FIRST_ROUND, longest: int = LONGEST_ROUND) -> Iterator[Round]:
    """The rounds up to an age."""
    age = 0
    at_last_milestone = 0
    open_to_all = False
    for number in itertools.count(1):
        if age >= last_age:
            return
        steps = min(max(age, first), longest, last_age - age)
        age += steps
        milestone = age >= 2 * at_last_milestone
        if milestone:
            at_last_milestone = age
            open_to_all = age > MATURE and not open_to_all
        pauses = number > _ROUNDS_WITHOUT_PAUSES and number % 2 == 1
        yield Round(steps=steps, age=age, milestone=milestone, pauses=pauses, open_to_all=open_to_all)


def round_of_grace(last_age: int) -> Round:
    """One more round, for the traps that the last examination made."""
    steps = min(LONGEST_ROUND, last_age)
    return Round(steps=steps, age=last_age + steps, pauses=True)
