"""Newton's method within limits, damped towards Fisher scoring.

Every length is measured by the problem's own curvature, so units and offsets do not matter.
Near a minimum it takes plain Newton steps. Where those fail, or the Hessian is not positive
definite, it blends in the Fisher information; and where even that overshoots, it adds a ridge.
"""

import math

from finitemc._jit.compilation import helper, inline
from finitemc._jit.records import Reals, call
from finitemc._math.vectors import add_scaled, set_scaled
from finitemc.engine.objective import EXACT, FISHER, PARTIAL, VALUE
from finitemc.solver.newton.state import (
    CONVERGED,
    DISTANCE,
    FLAT,
    OUT_OF_STEPS,
    STALLED,
    UNDEFINED,
    Search,
)
from finitemc.solver.newton.steps import choose, solve

#: In −ln L. Where rounding allows no better, this distance from the minimum will do.
LOOSE = 1e-5
_LEAST_BLEND = 1 / 64
_LEAST_RIDGE = 1e-11
# A negative curvature below this share of the metric may come from the differences.
_DOUBTFUL = 1e-7
_PATIENCE = 6
# In −ln L: the distance at which scoring ends.
_NEAR = 1.0
_SCORING_STEPS = 8
# Where the Fisher information is too soft, its steps keep falling short. So Newton's are tried again.
_RETRY = 4
_FAR_FROM_LIMIT = 10.0


@helper
def _probe(s: Search, x: Reals, order: int, gradient: Reals, matrix: Reals) -> float:
    request, objective = s.request, s.objective
    request.x, request.order, request.gradient, request.curvature = (
        x,
        order,
        gradient,
        matrix,
    )
    s.calls += 1
    value = call(objective.evaluate, objective, request)
    for p in range(s.size if order else 0):
        if s.free[p] and math.isnan(gradient[p]):
            return math.nan
    return value


@helper
def _place_trial(s: Search, length: float) -> None:
    for p in range(s.size):
        moved = s.goal[p] if length == 1 else s.x[p] + length * (s.goal[p] - s.x[p])
        s.trial[p] = min(max(moved, s.low[p]), s.high[p])


@helper
def _try(s: Search, length: float, order: int) -> float:
    """Evaluate so far along the way to the goal."""
    _place_trial(s, length)
    value = _probe(s, s.trial, order, s.trial_gradient, s.trial_hessian)
    # From far above the data, a wall can look like progress. It says nothing of the way on.
    return math.inf if s.request.penalised_bins > s.penalised_bins else value


@inline
def _noise(s: Search) -> float:
    return 1e-10 + 1e-14 * abs(s.value)


@helper
def _accept(s: Search, value: float) -> None:
    s.value, s.penalised_bins, s.x, s.trial = (
        value,
        s.request.penalised_bins,
        s.trial,
        s.x,
    )
    s.gradient, s.trial_gradient = s.trial_gradient, s.gradient
    s.hessian, s.trial_hessian = s.trial_hessian, s.hessian
    if s.corrected:
        add_scaled(s.hessian, 1.0, s.missing, s.stride * s.stride)


@helper
def _advance(s: Search, wanted: int) -> float:
    """Move towards the goal, or beyond it. Returns how far, or 0 if nothing was gained."""
    slope, lands = 0.0, False
    for p in range(s.size):
        if s.goal[p] != s.x[p]:
            lands |= s.goal[p] == s.low[p] or s.goal[p] == s.high[p]
            slope += s.gradient[p] * (s.goal[p] - s.x[p])
    # From afar, a step onto a limit may have leapt over the minimum. So stop short of it.
    if lands and s.predicted > _FAR_FROM_LIMIT:
        _place_trial(s, 0.9)
        s.goal, s.trial, slope = s.trial, s.goal, 0.9 * slope
    else:
        lands = False
    length, noise, order = 1.0, _noise(s), wanted
    for attempt in range(60):
        value = _try(s, length, order)
        # A wall's slope promises far more than any step can gain.
        enough = min(-0.1 * length * slope, 1.0) - (noise if length == 1 else 0.0)
        if value <= s.value - enough:
            if (
                length == 1
                and not lands
                and s.value - value > 1.3 * s.predicted + 10 * noise
            ):
                for _ in range(60):
                    further = _try(s, length * 2, VALUE)
                    if not further < value - noise:
                        break
                    length, value = length * 2, further
                _place_trial(s, length)
            if order == VALUE or length > 1:
                value = _try(s, length, wanted)
            if value < math.inf:
                _accept(s, value)
                return length
        # The minimum of a parabola through what is known, but within reason.
        share = -slope * length / (2 * (value - s.value - slope * length))
        least = (
            0.9 if attempt == 0 and value == math.inf else 0.1 if attempt < 6 else 1e-3
        )
        length, order = length * (min(share, 0.5) if share > least else least), VALUE
        if not -slope * length > noise or s.request.aborted:
            break
    return 0.0


@inline
def _measure_fisher(s: Search) -> None:
    _probe(s, s.x, FISHER, s.trial_gradient, s.fisher)
    for p in range(s.size):
        at = p * (s.stride + 1)
        found = max(s.fisher[at], 1e-3 * abs(s.hessian[at]))
        s.metric[p] = found if found > 0 else 1 / s.request.units[p] ** 2


@inline
def _complete_hessian(s: Search) -> None:
    size = s.stride * s.stride
    if s.corrected:
        add_scaled(s.hessian, -1.0, s.missing, size)
    for p in range(s.size):
        bend = abs(s.hessian[p * (s.stride + 1)])
        s.request.widths[p] = (
            (1 / math.sqrt(bend) if bend > 0 else math.inf) if s.free[p] else 0.0
        )
    set_scaled(s.missing, -1.0, s.hessian, size)
    _probe(s, s.x, EXACT, s.trial_gradient, s.hessian)
    add_scaled(s.missing, 1.0, s.hessian, size)
    s.corrected = 1


@inline
def _escape(s: Search) -> bool:
    """Leave a point without a slope, if its Hessian shows a way down."""
    choose(s, True)
    good = int(call(s.settings.factorise, s, 0.0, _DOUBTFUL))
    # Where the factorisation failed, it shows a direction of negative curvature.
    last = s.moving[min(good, s.count - 1)]
    for a in range(good):
        p = s.moving[a]
        s.solution[a] = -(
            s.gradient[p] if good == s.count else s.hessian[last * s.stride + p]
        )
    explained = 2 * solve(s, good)
    length = 1.0
    if good < s.count:
        s.solution[good] = 1.0
        bend = explained - s.hessian[last * (s.stride + 1)]
        length = 1 / math.sqrt(max(bend, _DOUBTFUL * s.metric[last]))
    elif explained < LOOSE:
        return False
    for p in range(s.size):
        s.goal[p] = s.x[p]
    for a in range(min(good + 1, s.count)):
        s.goal[s.moving[a]] += length * s.solution[a]
    for attempt in range(24):
        length = (-1.0 if attempt & 1 else 1.0) / 3.0 ** (attempt >> 1)
        if _try(s, length, VALUE) < s.value - LOOSE / 10 - _noise(s):
            value = _try(s, length, PARTIAL)
            if value < math.inf:
                _accept(s, value)
                return True
    return False


@inline
def _step_bend(s: Search) -> float:
    """The model's curvature along the way to the goal, as a share of the metric."""
    distance = 0.0
    for p in range(s.size):
        if s.goal[p] != s.x[p]:
            distance += s.metric[p] * (s.goal[p] - s.x[p]) ** 2
    return 2 * s.predicted / distance if distance > 0 else 0.0


@inline
def _score(s: Search) -> None:
    """Fisher scoring, while it goes well. Far out, the Hessian says little about the way."""
    _probe(s, s.x, FISHER, s.gradient, s.hessian)
    for _ in range(_SCORING_STEPS):
        if (
            not call(s.settings.propose, s, 0.0, 0.0) > _NEAR
            or _advance(s, FISHER) < 0.2
        ):
            break
    _probe(s, s.x, PARTIAL, s.gradient, s.hessian)


@inline
def _propose_damped(s: Search) -> float:
    """Damp until the model has a minimum. Returns its gain, or NaN if nothing helps."""
    s.blend = max(s.blend, _LEAST_BLEND)
    for _ in range(12):
        gain = call(s.settings.propose, s, s.blend, s.ridge + _LEAST_RIDGE)
        if gain >= 0:
            return gain
        s.ridge = 0.0 if s.blend < 1 else 100 * (s.ridge + _LEAST_RIDGE)
        s.blend = min(4 * s.blend, 1.0)
    return math.nan


@inline
def _adapt_damping(s: Search, length: float, gain: float, bend: float) -> None:
    """More after a step that fell short of its promise, and else less."""
    if length < 0.2 and s.blend == 1:
        s.ridge += bend * (0.2 / max(length, 1e-4))
    if length < 1 or (gain < s.predicted / 4 and s.predicted > 10 * _noise(s)):
        s.blend = min(max(4 * s.blend, 0.25 if length > 0.3 else 1.0), 1.0)
    elif s.ridge:
        s.ridge = s.ridge / 16 if s.ridge > 100 * _LEAST_RIDGE and gain > LOOSE else 0.0
    else:
        s.blend = s.blend / 4 if s.blend > _LEAST_BLEND else 0.0


def minimise(s: Search, tolerance: float, most_steps: int, outcome: Reals) -> float:
    """Go from ``s.x`` to within ``tolerance`` of a minimum, and return the status."""
    s.corrected, s.blend, s.ridge, outcome[DISTANCE] = 0, 0.0, 0.0, 0.0
    choose(s, False)
    s.value = _probe(s, s.x, PARTIAL if s.count else VALUE, s.gradient, s.hessian)
    s.penalised_bins = s.request.penalised_bins
    if not (s.value < math.inf and s.count):
        return CONVERGED if s.value < math.inf else UNDEFINED
    incomplete = s.objective.incomplete != 0 and s.confirm != 0
    exact = not incomplete  # whether the Hessian is the true one here
    # Of the last step: the distance that it began at, what it gained if damped, and how far it went.
    before, gain, length = math.inf, 0.0, 1.0
    # How many steps have gained next to nothing, and have gone without a true Hessian.
    slow = stale = 0
    for step in range(most_steps):
        # Between damped steps that go well, neither of these is worth its cost.
        cruising = s.blend > 0 and gain > _NEAR / 100 and length >= 1
        distance = math.nan if cruising else call(s.settings.propose, s, 0.0, 0.0)
        definite = distance >= 0
        if step == 0 and not definite and most_steps > _SCORING_STEPS:
            _score(s)
            continue
        # In a narrow valley, the last digits of the position matter for the curvature.
        wanted = tolerance * (min(1.0, 100 * s.conditioning) if definite else 1e-6)
        trusted = s.blend == 0 or distance < wanted or (distance < 1e-3 and length >= 1)
        if definite and not trusted and length < 1 and step % _RETRY == _RETRY - 1:
            s.blend, s.ridge, trusted = 0.0, 0.0, True
        damped = not (definite and trusted)
        if damped:
            if not cruising or s.blend == 1:
                _measure_fisher(s)
            if math.isnan(_propose_damped(s)):
                return UNDEFINED
            if not definite:
                distance = math.inf if s.ridge else s.predicted
        outcome[DISTANCE], crawling = distance, distance > before / 4
        settled = not cruising and (
            distance < wanted
            or (distance < tolerance and crawling)
            or (distance < LOOSE + _noise(s) and (length == 0 or slow >= _PATIENCE))
        )
        overdue = stale >= min(s.size + 2, 12) and before / 20 < distance < 1
        before = distance
        if not exact and (settled or overdue or length == 0):
            _complete_hessian(s)
            s.blend = s.ridge = 0.0
            exact, before, gain, length, stale = True, math.inf, 0.0, 1.0, 0
            slow = min(slow, _PATIENCE) if settled else slow
        elif settled and definite:
            if (
                not damped and distance < tolerance and not crawling
            ):  # one step for free
                s.x, s.goal, s.value = s.goal, s.x, s.value - s.predicted
            return CONVERGED
        elif settled:
            if not (s.confirm and _escape(s)):
                return FLAT
            exact, before, length, slow, s.corrected = (
                not incomplete,
                math.inf,
                1.0,
                0,
                0,
            )
        elif slow >= 2 * _PATIENCE or s.request.aborted:
            return STALLED
        else:
            s.corrected &= distance < 1
            value, bend = s.value, _step_bend(s) if damped else 0.0
            length = _advance(s, PARTIAL)
            gain = value - s.value
            slow = slow + 1 + 2 * (length == 0) if gain < LOOSE else 0
            exact, stale = exact and (not incomplete or gain < 1e-7), stale + 1
            _adapt_damping(s, length, gain, bend)
            gain *= damped
    return OUT_OF_STEPS
