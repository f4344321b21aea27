"""Seeded weight functions with statements, helpers, aliases, branches and in-place changes."""

import itertools
import warnings

import numpy as np

import finitemc as fm

EDGES = np.linspace(0, 1, 5)
POINTS = [
    (0, 1),
    (-3, 0.4),
    (2.6, -1.7),
    (-41, -23),
    (57, 310),
    (0.31, 1.2),
    (-0.02, -0.9),
]
PRELUDE = """
import math
def scaled(values, factor):
    values *= factor
    return values
def floored(values):
    np.maximum(values, 0, out=values)
def bell(values, width=1.5):
    return np.exp(-0.5 * (values / width) ** 2)
def careful(value):
    try:
        return math.tanh(value)
    except Exception:
        return value
"""
REALS = ["x", "w", "a", "b", "a", "b", "0.7", "-1.5", "scale", "(+single)"]
WHOLES = ["n", "(key % 5)", "(key & 3)", "((key >> 1) % 2)", "3", "ok", "(n - 2)"]
REAL_FORMS = [
    *(f"({{r}} {sign} {{r}})" for sign in "+-**"),
    "({r} / (1.5 + abs({r})))",
    "({r} * {i})",
    "({r} + {t})",
    "np.maximum({r}, {r})",
    "np.minimum({r}, 2.5)",
    "np.clip({r}, -1, 2)",
    "np.where({t}, {r}, {r})",
    "np.tanh({r})",
    "bell({r})",
    "np.sqrt(abs({r}))",
    "np.square(np.tanh({r}))",
    "(0.5 + x) ** np.tanh({r})",
    "np.interp({r}, [-2, 0, 3], [1, 0.5, 2])",
    "(+{r})",
]
RARE_REAL_FORMS = [
    "np.exp({t})",
    "({t} * np.float32(0.1))",
    "(single * {t})",
    "careful(a)",
    "(a if isinstance(a, float) else 2.0)",
    "(max(a, -20) if type(a) is np.float64 else a)",
    "(1.0 if np.isscalar({r}) else b)",
    "(1.0 if hasattr({r}, '__len__') else b)",
    "np.ones_like({r})",
    "np.mean({r})",
    "np.asarray({r})",
    "np.copy({r})",
    "{{0.0: 1.5}}.get(a, a)",
    "np.ma.masked_less(x, 0.3).filled(2.0)",
    "np.float32({r})",
]
WHOLE_FORMS = [
    "({i} * 1 + {i})",
    "({t} * 2)",
    "np.where({t}, {i}, 2)",
    "(np.maximum({t}, {t}) + {t})",
    "(abs({t}) + {t})",
    "np.asarray({t}).astype(int)",
    "(np.where({t}, key, 0) % 7)",
    "(np.where({t}, key, 0) - key + 1 > 0)",
    "({t} * np.int8(100) + {t} * np.int8(100))",
    "({t} * np.uint8(1) - np.uint8(1))",
]
TEST_FORMS = [
    "np.greater({r}, 0.4321)",
    "np.less({r}, -0.1234)",
    "np.greater_equal({i}, 1)",
    "({t} & {t})",
    "({t} | {t})",
    "({t} ^ {t})",
    "({t} + {t})",
    "np.minimum({t}, {t})",
    "(~{t})",
]
STATEMENTS = [
    *["{new} = {r}", "{new} = {r} * w", "{new} = {v}", "{v} = {r} + x"],
    *["{v} *= {r}", "{v} += {r}", "{v} -= {r}"],
    *["{array} *= {r}", "{array} += {r}", "{array} /= 2"],
    "np.maximum({array}, 0, out={array})",
    "np.multiply({r}, {r}, out={array})",
    "np.add({array}, {r}, {array})",
    "np.clip({array}, -2, 3, out={array})",
    "floored({array})",
    "{new} = scaled({v}, {r})",
    "{array}[{array} < 0.1234] = 0.25",
    "{array}[ok] = b",
    "{array}[:] = {r}",
    "{new} = {array}.copy()",
    "for k in range(2):\n        {v} = {v} + k * {r}",
    "if scale > 1:\n        {v} = {r}",
]
RARE_STATEMENTS = [
    "if a < -10:\n        {v} = {r}",
    "{new} = {array}[:]",
    "{array}[::2] *= {r}",
    "{array}[ok] *= {r}",
    "x *= 0.5 + np.tanh(a) ** 2",
    "w += b",
    "np.multiply({array}, 2, out={array}, where=ok)",
    "np.copyto({array}, {r})",
    "{array}.fill(0.5)",
    "box = [{array}]\n    box[0] *= {r}",
]


def events(size=48):
    rng = np.random.default_rng(0)
    x = rng.permutation((np.arange(size) + 0.5) / size)
    return {
        "x": x,
        "w": rng.uniform(0.5, 2, size),
        "n": rng.integers(0, 5, size),
        "key": rng.integers(2**60, 2**62, size),
        "ok": rng.random(size) < 0.6,
    }


def source(seed):
    rng, names = np.random.default_rng(seed), ["p", "q"]

    def pick(options):
        return options[rng.integers(len(options))]

    class Parts:
        def __init__(self, depth):
            self.depth = depth

        def __getitem__(self, kind):
            if kind in ("v", "array", "new"):
                return {"v": pick(names), "array": pick("pq"), "new": f"v{len(names)}"}[
                    kind
                ]
            if self.depth <= 0 or rng.random() < 0.25:
                tests = [
                    "ok",
                    "np.greater(x, a)",
                    "np.less(b, w)",
                    "np.greater(a, 0.1)",
                ]
                return pick({"r": REALS + 2 * names, "i": WHOLES, "t": tests}[kind])
            reals = RARE_REAL_FORMS if rng.random() < 0.04 else REAL_FORMS
            form = pick({"r": reals, "i": WHOLE_FORMS, "t": TEST_FORMS}[kind])
            return form.format_map(Parts(self.depth - 1))

    starts = ["1 + a * x", "w * b", "w * 2", "np.ones(len(x))", "x - a"]
    lines = [f"p = {pick(starts)}", f"q = {pick([*starts, 'p'])}"]
    for _ in range(rng.integers(1, 5)):
        form = pick(RARE_STATEMENTS if rng.random() < 0.08 else STATEMENTS)
        lines.append(form.format_map(Parts(2)))
        names += [f"v{len(names)}"] * ("{new}" in form)
    lines.append(f"return {' + '.join(names)} + " + "{r}".format_map(Parts(2)))
    return "def weight(x, w, n, key, ok, *, a=0.0, b=1.0):\n    " + "\n    ".join(lines)


def function_of(text):
    single = np.linspace(0.1, 0.9, 48, dtype=np.float32)
    namespace = {"np": np, "scale": 1.25, "single": single}
    exec(compile(PRELUDE + text, "<generated>", "exec"), namespace)
    return namespace["weight"]


def plain_sums(weight, a, b):
    columns = events()
    with np.errstate(all="ignore"):
        found = weight(*events().values(), a=np.float64(a), b=np.float64(b))
    found = np.broadcast_to(found, len(columns["x"])).astype(float)
    bins = np.digitize(columns["x"], EDGES) - 1
    return np.array([np.bincount(bins, each) for each in (found, found**2, abs(found))])


def compare(seed):
    """Whether the function compiled, or None if NumPy itself refuses it. A difference raises."""
    text = source(seed)
    try:
        expected = [plain_sums(function_of(text), *point) for point in POINTS]
    except (TypeError, ValueError, IndexError, AttributeError):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fm.FiniteMCWarning)
        sample = fm.Reweighted(events(), function_of(text), "x")
        cost = fm.PoissonBinnedNLL((np.ones(4), EDGES), sample)
    for point, (sumw, sumw2, size) in itertools.zip_longest(POINTS, expected):
        if size.max() < 1e100:
            found, error = cost.prediction(point)
            agree = (abs(found - sumw) <= 1e-9 * (size + 1)).all()
            assert agree, f"seed {seed} at {point}: {found}, not {sumw}\n{text}"
            np.testing.assert_allclose(error**2, sumw2, 1e-8, 1e-9, err_msg=text)
    return sample.compiled
