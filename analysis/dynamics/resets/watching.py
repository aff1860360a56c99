"""Fitting steps to resets: every loop that follows a flow with resets is built from these parts. All of it is traced.

A reset acts at the end of a step, so no step has a jump within it, and an event is as accurate as the solver.

1. `longest` bounds the step: by the next scheduled time, by where a rising level is heading, and by the last *aim*.
2. The solver takes it. `conclude` refuses it if it is not clear (`levels`), and aims at the place that is in doubt.
3. A step that ends within a narrow *window* after a level has passed zero has *hit* it. It is shortened by the
   overshoot, along the flow, which leaves an error of the window's square.
4. The resets act, in the model's order, and then those whose conditions that has turned true.

A condition is *armed* while it is false, and only then can its reset act. Where a reset leaves its level at zero, as an
impact does, the new slope decides. The overshoot is a smooth function of the state, so the derivative of a concluded
step holds the saltation matrix.

Resets are *endless* if their gaps shrink to nothing, or if one leaves the orbit pressed against its condition. The
orbit then stops, with that fault.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from basinscope.analysis.categories import Reason
from basinscope.analysis.dynamics.flows.adaptive import LONGEST_STEP, Origin
from basinscope.analysis.dynamics.resets import schedule
from basinscope.analysis.dynamics.resets.levels import Conditions, Cubic, LevelsNow, levels_at, roughness, values_at
from basinscope.analysis.integration.chart import Chart
from basinscope.analysis.integration.images import Image, image_of
from basinscope.analysis.integration.traced import Data, Flag, Scalar, Vector, choose, select
from basinscope.analysis.linalg import NONZERO
from basinscope.models.resets import Jump

# Aims that mark a new orbit.
RESUMED = 0.0  # the engine has put it somewhere
STARTED = -1.0  # it is a start of the user's

# The window.
_WINDOW = 100  # times `rtol`, as a share of a step
_WINDOW_RANGE = (1e-10, 1e-3)
_TIME_ROUNDING = 2.0**-42  # of the time
_BRIEF = 1e-2  # of a window: a step that passes whatever its levels do, as across a jump in one
_AT_ONCE = 1e-4  # of a window: the step to a reset that is overdue
_FIRST_WINDOW = 1e-7  # of a first step

_SHARE_RANGE = (1e-3, 0.999)  # of a refused step, that is aimed at
_MOST_GROWTH = 8  # of the aim
_CASCADE = 2  # times that resets may set off others at one instant. Any further ones follow after a step of no length

_PRESSED = -1.0  # in place of armed: on the condition's border, with no speed across it
_STOPPED = 1e-9  # of the level's slope before the reset
_ENDLESS = 1e-7  # of a reset's widest gap. Bounces are then 1e-14 of their first height, and rounding would lose them


class Watch(NamedTuple):
    """What an orbit remembers of its resets."""

    armed: Float[Data, "*legs conditions"]  # 1, 0 or `_PRESSED`
    since: Float[Data, "*legs conditions"]  # each last acted
    widest_gap: Float[Data, "*legs conditions"]
    aim: Float[Data, "*legs"]  # the longest next step
    scale: Float[Data, "*legs"]  # the length of a step that nothing cuts short
    fault: Float[Data, "*legs"]  # a `Reason`


class Conclusion(NamedTuple):
    accepted: Flag
    overshoot: Scalar  # by which the step is shortened
    before: Vector  # its end, before any reset
    jumped: Flag
    was_hit: Flag  # a condition turned true
    u: Vector
    rate: Vector
    watch: Watch


class _Look(NamedTuple):
    """What the levels say of a step."""

    is_clear: Flag
    aim: Scalar
    hit: Conditions
    overshoot: Scalar


class _Acted(NamedTuple):
    image: Image
    acted: Conditions
    any: Flag


@dataclass(frozen=True)
class Watcher:
    chart: Chart

    @property
    def conditional(self) -> list[Jump]:
        return [jump for jump in self.chart.system.resets if jump.level]

    def blank(self, *rows: int, aim: float = RESUMED) -> Watch:
        zeros = np.zeros((*rows, len(self.conditional)))
        blanks = np.zeros(rows)
        return Watch(armed=zeros, since=zeros, widest_gap=zeros, aim=blanks + aim, scale=blanks, fault=blanks)

    def begin(self, watch: Watch, origin: Origin, first_step: Scalar) -> Watch:
        """The watch of a new orbit, or else the same one.

        A reset whose condition holds is armed all the same if it would make that false: a neuron beyond its threshold
        fires at once. So the state alone tells where an orbit stands.
        """
        new = watch._replace(aim=jnp.asarray(LONGEST_STEP), scale=first_step)
        if self.conditional:
            window = _FIRST_WINDOW * first_step
            levels = levels_at(self.chart, origin)
            armed = []
            for i, jump in enumerate(self.conditional):
                u = self._image(jump, origin).u
                after = levels_at(self.chart, self._moved(origin, t=origin.t, u=u))
                is_pressed = (jnp.abs(levels.value[i]) <= NONZERO) & (levels.slope[i] == 0) & (u == origin.u).all()
                holds = (levels.value[i] > 0) | levels.hold_after(window)[i]
                own = jnp.where(holds & after.hold_after(window)[i], _PRESSED * is_pressed, 1.0)
                if jump.at_start is not None:
                    own = jnp.where(watch.aim == STARTED, 1.0 * (jump.at_start | (levels.value[i] < 0)), own)
                armed.append(own)
            new = new._replace(armed=jnp.stack(armed))
        return choose(watch.aim <= 0, new, watch)

    def longest(self, watch: Watch, origin: Origin, rtol: Scalar) -> Scalar:
        bound = schedule.until_next(self.chart.system, origin.t, origin.theta)
        if not self.conditional:
            return bound
        levels = levels_at(self.chart, origin)
        window = _window(watch.scale, origin.t, rtol)
        ahead = (levels.noise / 2 - levels.value) / levels.slope + window / 2
        ahead = jnp.where((levels.value < 0) & (levels.slope > 0), ahead, LONGEST_STEP)
        ahead = jnp.where((levels.value > 0) & levels.hold_after(window), _AT_ONCE * window, ahead)
        by_levels = jnp.fmin(watch.aim, jnp.where(watch.armed > 0, ahead, LONGEST_STEP).min())
        return jnp.minimum(bound, jax.lax.stop_gradient(by_levels))

    def is_overdue(self, watch: Watch, origin: Origin) -> Flag:
        """Whether a reset is to act at this very time."""
        levels = levels_at(self.chart, origin)
        return ((watch.armed > 0) & (levels.value > 0) & levels.hold_after(_WINDOW_RANGE[0] * watch.scale)).any()

    def conclude(
        self, watch: Watch, start: Origin, end: Origin, *, duration: Scalar, meant: Scalar, sound: Flag, rtol: Scalar
    ) -> Conclusion:
        """Of a step that the solver found `sound` or not, and would have made as long as it `meant`."""
        scale = jnp.minimum(jnp.maximum(watch.scale, duration), jnp.maximum(meant, duration))
        window = _window(scale, end.t, rtol)
        first = levels_at(self.chart, start)
        last = levels_at(self.chart, end)
        look = self._look(watch, start, end, first=first, last=last, duration=duration, window=window, rtol=rtol)
        sinks = (watch.armed == _PRESSED) & (last.slope > 0) & (last.value > first.value + last.noise)
        accepted = sound & look.is_clear & ~sinks.any()
        refused = watch._replace(
            aim=jnp.where(sound, look.aim, watch.aim),
            fault=jnp.where(sound & sinks.any(), float(Reason.ENDLESS_RESETS), watch.fault),
        )

        before = end._replace(t=end.t - look.overshoot, u=end.u - look.overshoot * end.rate)
        armed = jnp.where(last.hold_after(window), watch.armed, 1.0)
        done = self._act(before, since=start.t, hit=look.hit, armed=armed > 0)
        after = self._moved(before, t=before.t, u=done.image.u)
        now = levels_at(self.chart, after)

        gap = watch.since + (duration - look.overshoot)
        is_lost = (last.value <= 8 * last.noise) & (jnp.abs(last.slope) * gap < 8 * last.noise)
        crowds = done.acted & (watch.widest_gap > 0) & ((gap < _ENDLESS * watch.widest_gap) | is_lost)
        fault = jnp.where(crowds.any(), float(Reason.ENDLESS_RESETS), done.image.fault)
        moved_on = Watch(
            armed=jnp.where(done.any, _armed_after(armed, done.acted, last=last, now=now, window=window), armed),
            since=jnp.where(done.acted, 0.0, gap),
            widest_gap=jnp.where(done.acted, jnp.maximum(watch.widest_gap, gap), watch.widest_gap),
            aim=jnp.where(done.any, LONGEST_STEP, look.aim),
            scale=jnp.minimum(scale, jnp.where(done.acted, gap, LONGEST_STEP).min(initial=LONGEST_STEP)),
            fault=fault,
        )
        jumped = accepted & done.any & (done.image.fault == 0)
        return Conclusion(
            accepted=accepted,
            overshoot=look.overshoot,
            before=before.u,
            jumped=jumped,
            was_hit=jumped & look.hit.any(),
            u=jnp.where(jumped, after.u, before.u),
            rate=jnp.where(jumped, after.rate, end.rate),
            watch=choose(accepted, moved_on, refused),
        )

    def _look(
        self,
        watch: Watch,
        start: Origin,
        end: Origin,
        *,
        first: LevelsNow,
        last: LevelsNow,
        duration: Scalar,
        window: Scalar,
        rtol: Scalar,
    ) -> _Look:
        if not self.conditional:
            return _Look(is_clear=jnp.array(True), aim=watch.aim, hit=jnp.zeros(0, bool), overshoot=jnp.zeros(()))
        armed = watch.armed > 0
        hit = armed & (last.value > 0) & last.hold_after(window)
        is_located = last.value <= last.slope * window + last.noise
        rough = roughness(self.chart, start, end, duration, first, last)

        # An armed level that is a little above zero has only just left it.
        from_below = first._replace(value=jnp.where(armed, jnp.minimum(first.value, 0.0), first.value))
        cubic = Cubic.through(from_below, last, duration)
        turn = cubic.first_doubtful_turn(margin=jnp.sqrt(jnp.minimum(rtol, 1e-4)), noise=last.noise)
        at_root = jnp.minimum(cubic.root() + window / (2 * duration), _SHARE_RANGE[1])
        share = jnp.where(turn < 1, turn, jnp.where(hit & ~is_located, at_root, 1.0)).min()
        share = jnp.where(rough > 1, 0.5, share)
        is_clear = (share == 1) | (duration <= _BRIEF * window)

        growth = jax.lax.rsqrt(jnp.sqrt(2 * rough + NONZERO))
        further = jnp.where(growth < _MOST_GROWTH, jnp.maximum(growth, 1.0) * duration, _MOST_GROWTH * duration)
        further = jnp.where(growth < _MOST_GROWTH, further, jnp.maximum(further, watch.aim))

        # The level that passed zero first gives the time.
        overshoots = jnp.where(hit & is_located & (last.slope > 0), last.value / last.slope, -1.0)
        overshoot = overshoots[0]
        for other in overshoots[1:]:
            overshoot = jnp.where(other > overshoot, other, overshoot)
        overshoot = jnp.where(overshoot < 0, 0.0, overshoot)
        excess = jax.lax.stop_gradient(jnp.maximum(overshoot - _SHARE_RANGE[1] * duration, 0.0))
        return _Look(
            is_clear=is_clear,
            aim=jnp.where(is_clear, further, jnp.clip(share, *_SHARE_RANGE) * duration),
            hit=hit & (is_located | (overshoot == 0)),  # a level that jumped may not have done so by then
            overshoot=overshoot - excess,
        )

    def _act(self, before: Origin, *, since: Scalar, hit: Conditions, armed: Conditions) -> _Acted:
        """Step 4."""
        resets = self.chart.system.resets
        hits = iter(hit)
        due = [
            next(hits) if jump.level else schedule.is_reached(jump, since, before.t, before.theta) for jump in resets
        ]
        image = self._together(resets, due, before, Image(u=before.u, fault=jnp.zeros(())))
        acted = hit
        were_false = values_at(self.chart, before) < 0
        for _ in range(min(_CASCADE, len(self.conditional), len(resets) - 1)):
            now = before._replace(u=image.u)
            set_off = armed & ~acted & were_false & (values_at(self.chart, now) > 0)
            image = self._together(self.conditional, list(set_off), now, image)
            acted |= set_off
        return _Acted(image=image, acted=acted, any=jnp.stack(due).any())

    def _together(
        self, resets: "list[Jump] | tuple[Jump, ...]", due: list[Flag], origin: Origin, image: Image
    ) -> Image:
        for jump, acts in zip(resets, due):
            own = self._image(jump, origin if jump.simultaneous else origin._replace(u=image.u))
            image = Image(
                u=jnp.where(acts, select(jump.changes, own.u, image.u), image.u),
                fault=jnp.where(acts & (own.fault > 0), own.fault, image.fault),
            )
        return image

    def _image(self, jump: Jump, origin: Origin) -> Image:
        def of_state(y: Vector) -> Vector:
            return jump.image(jnp.asarray(origin.t, float), y, origin.theta)

        image = image_of(self.chart, of_state, origin.u, origin.logged)
        return image._replace(u=select(jump.changes, image.u, origin.u))

    def _moved(self, origin: Origin, *, t: Scalar, u: Vector) -> Origin:
        return origin._replace(t=t, u=u, rate=self.chart.rates(t, u, origin.theta, origin.logged))


def _window(scale: Scalar, t: Scalar, rtol: Scalar) -> Scalar:
    return jnp.clip(_WINDOW * rtol, *_WINDOW_RANGE) * scale + _TIME_ROUNDING * jnp.abs(t)


def _armed_after(armed: Vector, acted: Conditions, *, last: LevelsNow, now: LevelsNow, window: Scalar) -> Vector:
    """Once some resets have acted, which took the levels from `last` to `now`."""
    is_false = ~now.hold_after(window)
    reach = last.slope * window + last.noise
    on_the_border = (last.slope > 0) & (last.value <= reach) & (jnp.abs(now.value) <= reach)
    by_slope = jnp.where(jnp.abs(now.slope) <= _STOPPED * last.slope, _PRESSED, 1.0 * (now.slope < 0))
    return jnp.where(acted, jnp.where(on_the_border, by_slope, 1.0 * is_false), 1.0 * ((armed > 0) | is_false))
