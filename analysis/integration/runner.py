"""The host's handle on the compiled loops: it cuts legs into calls, picks their hardware, and counts the steps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from basinscope.analysis.arrays import Integers, Numbers, Samples
from basinscope.analysis.integration import helping
from basinscope.analysis.integration.account import Account, Price
from basinscope.analysis.integration.devices import Devices
from basinscope.analysis.integration.hardware import Capacity, Hardware, HotCall
from basinscope.analysis.integration.lanes import Job, Orders, end_layout, job_layout
from basinscope.analysis.integration.legs import RUNNING, Leg, LegEnd, TangentEnd, TangentLeg
from basinscope.analysis.integration.on_cpu import Cpu, least_lanes, least_tangent_lanes
from basinscope.analysis.integration.on_gpu import Gpu
from basinscope.analysis.integration.oversight import Oversight
from basinscope.analysis.integration.scale import Scale
from basinscope.analysis.integration.steppers import Compilable, Constants, Stepper, TangentStepper
from basinscope.analysis.integration.traps import PackedTraps
from basinscope.analysis.rows import concatenate, put, take

_TANGENT_COST = 2  # plain steps, for the orbit and for each vector
_PLAIN_STATES = 4  # beyond so many, a step is charged in proportion to them
_STEPS_PER_CALL = 2**18  # of one lane: keeps each call short, so that a run can be stopped
_PARAMETERS_AT_ONCE = 2**22
_REFILLS = 6  # of its lanes, that each share of a queue must still have


@dataclass
class StepCount:
    """The steps of the compiled loops."""

    needed: int = 0  # by the orbits
    executed: int = 0  # by the lanes, idle ones included


def _price(stepper: Compilable) -> Price:
    size = max(stepper.chart.system.n / _PLAIN_STATES, 1)
    return Price(step=stepper.cost * size, lanes=least_lanes(stepper))


def _tangent_price(stepper: Compilable, vectors: int) -> Price:
    step = _price(stepper).step * _TANGENT_COST * (1 + vectors)
    return Price(step=step, lanes=least_tangent_lanes(stepper, vectors))


class Runner:
    """Runs the loops for one batch of parameter points. All steppers of the batch share it."""

    def __init__(
        self, devices: Devices, *, points: int, scale: Scale | None = None, oversight: Oversight | None = None
    ) -> None:
        """Without a `scale`, the batch is all that there is."""
        self.points = points
        self.scale = scale or Scale(points=points)
        self.oversight = oversight or Oversight()
        self.account = Account(points)
        self.steps = StepCount()
        self._cpu = Cpu(devices.host, self.scale)
        self._gpu = Gpu(devices.gpus) if devices.gpus else None

    def lanes(self, stepper: Compilable) -> int:
        """The most orbits that are stepped at once."""
        return (self._gpu or self._cpu).capacity(stepper).lanes

    def follow(self, stepper: Stepper, constants: Constants, legs: Leg, traps: PackedTraps, stride: int) -> LegEnd:
        """Follow legs to their ends. They must come in the order of their first traps."""
        price = _price(stepper)
        budget = np.minimum(legs.budget, self.account.affordable(legs.point, price))
        end = self._in_batches(stepper, constants, legs._replace(budget=budget), traps, stride)
        cut_short = (end.outcome == RUNNING) & (end.steps >= budget) & (end.steps < legs.budget)
        self.account.charge(legs.point, end.steps, price, cut_short=cut_short)
        return end

    def carry_tangents(
        self, stepper: TangentStepper, constants: Constants, legs: TangentLeg
    ) -> tuple[TangentEnd, Samples]:
        """The ends of tangent legs, and each segment's last coordinates.

        A leg that ran out of steps before its segments ended has NaN for `u`.
        """
        count = len(legs.point)
        vectors = legs.basis.shape[2]
        hardware = self._hardware_for(stepper, count)
        lanes = hardware.tangent_lanes(stepper, legs=count, vectors=vectors)
        price = _tangent_price(stepper, vectors)
        wanted = legs.budget
        legs = _with_full_columns(legs._replace(budget=np.minimum(wanted, self.account.affordable(legs.point, price))))

        def call(rows: Integers) -> tuple[TangentEnd, Samples]:
            self.oversight.raise_if_stopped()
            return hardware.carry_tangents(stepper, *_tangent_arguments(take(legs, rows), constants), lanes)

        order = np.argsort(legs.budget, kind="stable")  # legs of like length share a call
        results = helping.each(call, np.split(order, range(lanes, count, lanes)))
        as_given = np.argsort(order)
        end = take(concatenate([own for own, _ in results]), as_given)
        segment_ends = np.concatenate([own for _, own in results])[as_given]

        end.u[(end.segments < legs.segments) & np.isfinite(legs.segment_time)] = np.nan
        cut_short = (end.segments < legs.segments) & (end.steps < wanted)
        self.account.charge(legs.point, end.steps, price, cut_short=cut_short)
        self.steps.needed += int(end.steps.sum())
        self.steps.executed += lanes * sum(int(own.steps.max()) for own, _ in results)
        return end, segment_ends

    def prepare_tangents(self, stepper: TangentStepper, constants: Constants) -> None:
        """Begin to compile the tangent loops that one leg of each point would need, on threads of their own."""
        for hardware in {self._cpu, self._hardware_for(stepper, self.points)}:
            self._prepare_tangents_on(hardware, stepper, constants)

    def _prepare_tangents_on(self, hardware: Hardware, stepper: TangentStepper, constants: Constants) -> None:
        n = stepper.chart.system.n
        lanes = hardware.tangent_lanes(stepper, legs=self.points, vectors=n)
        vectors = np.zeros((lanes, n))
        blank = TangentLeg(
            point=np.zeros(lanes, int),
            u=vectors,
            logged=vectors > 0,
            unit=vectors,
            basis=np.zeros((lanes, n, n)),
            rtol=0.0,
            budget=0.0,
        )
        hardware.prepare_tangents(stepper, *_tangent_arguments(_with_full_columns(blank), constants))

    def _hardware_for(self, stepper: Compilable, legs: int) -> Hardware:
        if self._gpu is not None and legs >= self._gpu.least_legs(stepper):
            return self._gpu
        return self._cpu

    def _in_batches(self, stepper: Stepper, constants: Constants, legs: Leg, traps: PackedTraps, stride: int) -> LegEnd:
        """Each leg carries its point's parameters. Where those are large arrays, not all legs are packed at once."""
        count = len(legs.point)
        at_once = max(_PARAMETERS_AT_ONCE // (len(stepper.chart.system.theta) + 1), 1)
        if count <= at_once:
            return self._work_off(stepper, Job(leg=legs, constants=take(constants, legs.point)), traps, stride)
        batches = (take(legs, slice(first, first + at_once)) for first in range(0, count, at_once))
        return concatenate([self._in_batches(stepper, constants, batch, traps, stride) for batch in batches])

    def _work_off(self, stepper: Stepper, jobs: Job, traps: PackedTraps, stride: int) -> LegEnd:
        count = len(jobs.leg.point)
        hardware = self._hardware_for(stepper, count)
        queue = job_layout(stepper).pack(jobs, count)
        legs = job_layout(stepper).columns(queue).leg  # now with a row for each leg in every field
        first_trap = legs.traps.first.astype(int)
        traps_needed = np.maximum(legs.traps.count, legs.traps.sections).astype(int)
        last_trap = np.maximum.accumulate(first_trap + traps_needed)

        idle_steps = self.steps.executed - self.steps.needed  # read now, since the calls may end in any order

        def call(part: slice) -> HotCall:
            self.oversight.raise_if_stopped()
            legs.traps.first[part] -= first_trap[part.start]  # the call's table begins with its first leg's traps
            own_traps = traps[first_trap[part.start] : last_trap[part.stop - 1]]
            most_traps = legs.traps.count[part].max()
            orders = Orders(legs=part.stop - part.start, most_traps=most_traps, stride=stride, stragglers=0)
            return hardware.follow(stepper, queue[part], own_traps, orders, idle_steps)

        parts = list(_parts(hardware.capacity(stepper), stepper.cost, first_trap, last_trap, legs.budget))
        table = end_layout(stepper).empty(count)
        for part, result in zip(parts, helping.each(call, parts)):
            table[part] = result.ends
            self.steps.executed += result.executed
        legs.traps.first[:] = first_trap
        end = end_layout(stepper).columns(table)
        end = end._replace(outcome=np.where(end.captured, first_trap + end.outcome, end.outcome).astype(int))
        self.steps.needed += int(end.steps.sum())

        # Stragglers are at most a part of each call's legs, and the narrowest loop leaves none, so this recursion ends.
        stragglers = np.flatnonzero((end.outcome == RUNNING) & (end.steps < legs.budget) & ~(end.elapsed > legs.until))
        if len(stragglers):
            so_far = take(end, stragglers)
            unfinished = job_layout(stepper).columns(queue[stragglers])
            rest = self._work_off(stepper, _remainder(unfinished, so_far), traps, stride)
            put(end, stragglers, _joined(so_far, rest))
        return end


def _parts(most: Capacity, cost: int, first_trap: Integers, last_trap: Integers, budget: Numbers) -> Iterator[slice]:
    """The ranges of legs that each make one call: they fit its queue, their traps fit its table, and it is short."""
    count = len(budget)
    calls_to_fit = math.ceil(count / most.legs)
    calls_to_share = min(count // (_REFILLS * most.lanes), most.shares)
    even_share = math.ceil(count / max(calls_to_fit, calls_to_share, 1))
    steps_so_far = np.cumsum(budget)
    # The square leaves room for implicit steps that cost far more than is usual, as those of a large model do.
    steps_per_call = _STEPS_PER_CALL * most.lanes // cost**2

    start = 0
    while start < count:
        by_traps = last_trap.searchsorted(first_trap[start] + most.traps, "right")
        by_steps = steps_so_far.searchsorted(steps_so_far[start] + steps_per_call)
        stop = min(start + even_share, by_traps, max(by_steps, start + most.lanes))
        yield slice(start, stop)
        start = stop


def _remainder(jobs: Job, end: LegEnd) -> Job:
    """What is left of legs that were cut short."""
    leg = jobs.leg
    rest = leg._replace(
        start=end.position,
        budget=leg.budget - end.steps,
        after=leg.after - end.elapsed,
        until=leg.until - end.elapsed,
    )
    return jobs._replace(leg=rest)


def _joined(first: LegEnd, second: LegEnd) -> LegEnd:
    """The ends of two legs that follow each other, as that of one."""
    crossed_again = second.crossing_time > 0
    return LegEnd(
        outcome=second.outcome,
        position=second.position,
        elapsed=first.elapsed + second.elapsed,
        steps=first.steps + second.steps,
        invalid_steps=first.invalid_steps + second.invalid_steps,
        crossing=np.where(crossed_again[:, None], second.crossing, first.crossing),
        crossing_time=np.where(crossed_again, first.elapsed + second.crossing_time, first.crossing_time),
        peak=np.maximum(first.peak, second.peak),
        trough=np.minimum(first.trough, second.trough),
        nearest=np.minimum(first.nearest, second.nearest),
    )


def _with_full_columns(legs: TangentLeg) -> TangentLeg:
    """The legs with a float for each in every field of single numbers, so that the loop has one signature."""

    def column(values: Numbers | float) -> Numbers:
        return np.broadcast_to(np.asarray(values, float), len(legs.point))

    return legs._replace(
        rtol=column(legs.rtol),
        budget=column(legs.budget),
        segment_time=column(legs.segment_time),
        segments=column(legs.segments),
        phase=column(legs.phase),
    )


def _tangent_arguments(legs: TangentLeg, constants: Constants) -> tuple[TangentLeg, Constants]:
    """The loop needs each point's constants, and not its number."""
    return legs._replace(point=None), take(constants, legs.point)
