"""What the compiled loops ask of a kind of system: to advance one orbit by one step, alone or with its tangents.

A stepper is a frozen dataclass whose methods JAX traces. Equal steppers share compiled loops, so it holds no parameter
values. Those reach it as *constants*: a record of its own design, with a row for each parameter point. A step may be
refused, as an adaptive solver's is; the loop then simply asks for another.
"""

from typing import NamedTuple, Protocol, TypeAlias

from jaxtyping import PyTree

from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.legs import Position, TangentEnd, TangentLeg
from basinscope.analysis.integration.traced import Flag, Scalar, Square, Vector

NEGLIGIBLE = 1e-30  # the share of its box below which a stepper need not follow a fed population accurately
KEPT = 1e-100  # of each tangent across a jump, whose derivative of zero would otherwise lose it for good
COSTLY = 16  # explicit steps that one counts as, if it iterates or calls on LAPACK

Constants: TypeAlias = PyTree
Motion: TypeAlias = PyTree  # an orbit being stepped: its position, and whatever else one step hands to the next


class Tolerance(NamedTuple):
    rtol: Scalar
    atol: Scalar  # in box sides


class Plane(NamedTuple):
    """The section that an orbit watches. It counts as crossed in the direction of `normal`, and never if that is 0."""

    centre: Vector
    normal: Vector


class Step(NamedTuple):
    """One attempted step."""

    motion: Motion  # after it. If it was refused, the orbit has not moved
    accepted: Flag
    invalid: Flag  # it gave NaN or a negative population
    duration: Scalar  # above 0: a jump that takes no time belongs to the step that reaches it
    beyond: Scalar  # not negative if it crosses the section, or ends a period of a strobed system
    span: PyTree  # what `locate` needs to know of it


class Compilable(Protocol):
    """What decides how a loop is compiled, and how many lanes it gets."""

    def __hash__(self) -> int: ...

    @property
    def chart(self) -> Chart: ...

    @property
    def implicit(self) -> bool:
        """Whether a step iterates to solve its equations, which keeps it from being rewritten in scalars."""

    @property
    def cost(self) -> int:
        """How many explicit steps one of its own counts as."""


class Stepper(Compilable, Protocol):
    """Advances an orbit in the hot loop."""

    def blank_constants(self) -> Constants:
        """Zeros in the shape of one point's constants. The leaves are numbers or vectors, like those of the memory."""

    def blank_memory(self) -> PyTree:
        """Zeros in the shape of one orbit's `Position.memory`."""

    def blank_span(self) -> PyTree:
        """Zeros in the shape of `Step.span`."""

    def init(self, position: Position, constants: Constants) -> Motion: ...

    def step(self, motion: Motion, constants: Constants, tolerance: Tolerance, plane: Plane, active: Flag) -> Step:
        """Try one step. Unless `active`, it must be refused and change nothing."""

    def locate(self, span: PyTree, plane: Plane) -> tuple[Vector, Scalar]:
        """Where a step that crossed the section did so, and after what share of its duration."""

    def position(self, motion: Motion) -> Position:
        """Undo `init`."""

    def can_advance(self, motion: Motion) -> Flag:
        """False once no further step could be accepted."""


class TangentStep(NamedTuple):
    """One attempted step of an orbit with its tangents. Only `memory` counts if it was refused."""

    accepted: Flag
    duration: Scalar
    u: Vector
    rate: Vector
    vectors: Square  # the images of the basis, as rows, in the leg's units
    turning: Vector  # each coordinate's extreme within the step, if it has one; else its end
    integral: Vector  # what the step adds to the fields of `TangentEnd` with these names
    divergence: Scalar  # with the logarithm of the determinant of any jump in the tangents
    memory: PyTree


class TangentLane(NamedTuple):
    """A tangent leg under way."""

    leg: TangentLeg
    constants: Constants
    now: TangentEnd

    @property
    def segment_end(self) -> Scalar:
        return (self.now.segments + 1) * self.leg.segment_time


class TangentStepper(Compilable, Protocol):
    """Advances an orbit and its tangents in the tangent loop. A step has two halves, which are compiled differently."""

    def init(self, leg: TangentLeg, constants: Constants) -> tuple[Vector, PyTree]:
        """The rate at the leg's start, and the first memory."""

    def attempt(self, lane: TangentLane, longest: Scalar) -> PyTree:
        """The costly half: compute a step that lasts no longer than `longest`."""

    def attempt_all(self, lanes: TangentLane, longest: Scalar) -> PyTree:
        """`attempt` for all lanes at once, which run along the last axis of every array. `vmap` will do."""

    def conclude(self, lane: TangentLane, attempt: PyTree, active: Flag) -> TangentStep:
        """The cheap half: accept or refuse an attempt. Unless `active`, it must be refused and change nothing."""
