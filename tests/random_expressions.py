"""Seeded expressions in ROOT's spelling, columns for them, and their meaning event by event."""

import math
import operator

import awkward as ak
import numpy as np

SIZE = 40


def columns():
    rng = np.random.default_rng(0)
    jets = rng.integers(0, 4, SIZE)
    huge = np.where(rng.random(SIZE) < 0.2, 2**63, 0).astype(np.uint64)
    return {
        "x": rng.normal(1, 2, SIZE),
        "y": rng.uniform(0.5, 3, SIZE).astype(np.float32),
        "n": rng.integers(0, 200, SIZE).astype(np.uint8),
        "k": rng.integers(-4, 5, SIZE).astype(np.int32),
        "ok": rng.random(SIZE) < 0.5,
        "big": rng.choice([3, 4 * 10**9, -(2**53) - 1], SIZE),
        "u": huge + rng.choice([1, 6, 2**60 + 1], SIZE).astype(np.uint64),
        "pt": ak.unflatten(rng.uniform(10, 60, jets.sum()), jets),
        "q": ak.unflatten(rng.integers(-2, 3, jets.sum()).astype(np.int32), jets),
        "id": ak.unflatten(rng.choice([5, 2**55 + 1], jets.sum()), jets),
        "mat": rng.normal(0, 1, (SIZE, 2, 2)),
    }


def _known(compute):
    """Whole numbers are exact, and NaN if one is missing or divided by zero."""

    def guarded(*each):
        try:
            return math.nan if any(x != x for x in each) else compute(*each)
        except ZeroDivisionError:
            return math.nan

    return guarded


def _real(compute):
    return lambda *each: float(compute(*map(np.float64, each)))


def _truth(x):
    return x == x and x != 0


# By the result's kind: the spelling, the kinds of its operands, and the meaning.
FORMS = {
    "r": [
        ("({} + {})", "rr", _real(operator.add)),
        ("({} - {})", "ri", _real(operator.sub)),
        ("({} * {})", "rr", _real(operator.mul)),
        ("({} / {})", "ir", _real(operator.truediv)),
        ("sqrt(abs({}))", "r", _real(lambda x: np.sqrt(abs(x)))),
        ("TMath::Max({}, {})", "rr", _real(np.maximum)),
        ("({} ? {} : {})", "trr", lambda c, a, b: a if _truth(c) else b),
        ("(-{})", "r", _real(operator.neg)),
    ],
    "i": [
        ("({} + {})", "ii", _known(operator.add)),
        ("({} - {})", "it", _known(operator.sub)),
        ("({} * {})", "ii", _known(operator.mul)),
        ("({} % {})", "ii", _known(operator.mod)),
        ("({} & {})", "ii", _known(operator.and_)),
        ("({} | {})", "ii", _known(operator.or_)),
        ("({} >> 2)", "i", _known(lambda x: x >> 2)),
        ("({} << 3)", "i", _known(lambda x: x << 3)),
        ("abs({})", "i", abs),
        ("min({}, {})", "ii", _known(min)),
        ("({} ? {} : {})", "tii", lambda c, a, b: a if _truth(c) else b),
    ],
    "t": [
        ("({} < {})", "rr", operator.lt),
        ("({} >= {})", "ir", operator.ge),
        ("({} == {})", "ii", operator.eq),
        ("({} != {})", "ii", operator.ne),
        ("({} && {})", "tt", lambda a, b: _truth(a) and _truth(b)),
        ("({} || {})", "ti", lambda a, b: _truth(a) or _truth(b)),
        ("(!{})", "t", lambda a: not _truth(a)),
    ],
}
LEAVES = {
    "r": ["x", "y", "2.5", "pt"],
    "i": ["n", "k", "3", "q", "big", "u", "id"],
    "t": ["ok"],
}
LISTS = "pt", "q", "id"
REDUCTIONS = {
    "Sum$": sum,
    "Max$": lambda each: (
        math.nan if any(x != x for x in each) else max(each, default=0)
    ),
}


def expression(seed, without=()):
    """A text, and a function of one event's columns. ``without`` lists leaves and forms to leave out."""
    rng = np.random.default_rng(seed)

    def pick(options):
        options = [o for o in options if (o if type(o) is str else o[0]) not in without]
        return options[rng.integers(len(options))]

    def leaf(kind, in_loop):
        name = pick(LEAVES[kind])
        if name[0].isdigit():
            return name, lambda event, _: (float if kind == "r" else int)(name)
        if name not in LISTS:
            return name, lambda event, _: event[name]
        if in_loop:
            return name, lambda event, i: event[name][i]
        i = int(rng.integers(2))
        if rng.random() < 0.5:
            return f"{name}[{i}]", lambda event, _: [*event[name], math.nan, math.nan][
                i
            ]
        return f"Alt$({name}[{i}], 1)", lambda event, _: [*event[name], 1, 1][i]

    def build(kind, depth, in_loop=False):
        if depth == 0 or rng.random() < 0.15:
            return leaf(kind, in_loop)
        if kind != "t" and not in_loop and rng.random() < 0.2:
            name, (text, inner) = pick(list(REDUCTIONS)), build(kind, depth - 1, True)
            return (
                f"{name}({text} * (pt > 20))",
                lambda event, _: REDUCTIONS[name](
                    [inner(event, i) * (pt > 20) for i, pt in enumerate(event["pt"])]
                ),
            )
        form, kinds, compute = pick(FORMS[kind])
        texts, parts = zip(*(build(k, depth - 1, in_loop) for k in kinds), strict=True)
        return form.format(*texts), lambda event, i: compute(
            *(p(event, i) for p in parts)
        )

    text, meaning = build("rit"[seed % 3], 3)
    return text, lambda event: meaning(event, None)
