"""Feeds a reader mutated valid input, under a cap on time and memory.

Usage: mutations.py READER COUNT. It fails on anything but a result or one of finitemc's own errors.
"""

import copy
import json
import random
import re
import signal
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import random_expressions
import uproot
from support import counting_card, counting_workspace, weighted

import finitemc as fm
from finitemc.io.formula.parser import Formula

SECONDS, MORE_BYTES = 20, 2**31
TOKENS = [
    *"()[],?:!~^%$`'\"\\\0\n.-é∞",
    *["**", "<<", "//", "&&", "pt", "mat", "u", "id", "x[0]", "'mu'", "inf", "not ", "Alt$(", "len("],
    *["0", "-1", "1e999", "9" * 30, "0x" + "f" * 300, "[999999999]", "<<200", "*u" * 200, "(" * 200],
]  # fmt: skip
VALUES = [None, True, 0, -1, 1e308, 1e200, 1e-320, 10**400, float("nan"), float("inf"), "", "mu", "\ud800", [], {}, [[]], [0], [1, 2, 3], [[0, 1]]]  # fmt: skip


def mutated_text(text, rng, tokens):
    for _ in range(rng.randint(1, 2)):
        parts = re.findall(r"[\w.$]+|\s+|.", text) or [""]
        i, j = rng.randrange(len(parts)), rng.randrange(len(parts))
        parts[i] = rng.choice(
            [
                "",
                parts[j],
                parts[j],
                parts[i] * 2,
                rng.choice(tokens),
                parts[i] + rng.choice(tokens),
            ]
        )
        text = "".join(parts)
    return text


def places(node):
    keys = (
        node
        if isinstance(node, dict)
        else range(len(node))
        if isinstance(node, list)
        else ()
    )
    for key in keys:
        yield node, key
        yield from places(node[key])


def mutated_tree(tree, rng):
    tree = copy.deepcopy(tree)
    for _ in range(rng.randint(1, 2)):
        (node, key), (other, there) = rng.choices(list(places(tree)), k=2)
        action = rng.random()
        if action < 0.15:
            del node[key]
        else:
            node[key] = copy.deepcopy(
                other[there] if action < 0.4 else rng.choice(VALUES)
            )
    return tree


def expression(rng, folder, columns=random_expressions.columns()):  # noqa: B008
    text = mutated_text(
        random_expressions.expression(rng.randrange(10**6))[0], rng, TOKENS
    )
    try:
        formula = Formula(text)
        formula(
            columns | dict.fromkeys(set(formula.names) - set(columns), columns["k"])
        )
    except Exception as error:
        error.add_note(repr(text))
        raise


def full_workspace():
    tree = counting_workspace()
    modifiers = {
        "normsys": {"hi": 1.1, "lo": 0.9},
        "histosys": {"hi_data": [110], "lo_data": [95]},
        "staterror": [5.0],
        "lumi": None,
        "shapesys": [3.0],
        "shapefactor": None,
    }
    tree["channels"][0]["samples"][1]["modifiers"] = [
        {"name": kind, "type": kind, "data": data} for kind, data in modifiers.items()
    ]
    tree["measurements"][0]["config"]["parameters"] = [
        {
            "name": "lumi",
            "auxdata": [1],
            "sigmas": [0.1],
            "inits": [1],
            "bounds": [[0.5, 2]],
        },
        {"name": "normsys", "fixed": True},
        {"name": "shapesys", "inits": [1], "bounds": [[0, 5]]},
    ]
    return tree


def workspace(rng, folder):
    given = mutated_tree(full_workspace(), rng)
    if rng.random() < 0.3:
        text = mutated_text(json.dumps(full_workspace()), rng, [*TOKENS, "[" * 10**5])
        (given := folder / "workspace.json").write_text(text)
    try:
        patch = [{"op": "replace", "path": "/channels/0/samples/0/data/0", "value": 5}]
        patch = rng.choice([None, None, mutated_tree([*patch, *patch], rng)])
        cost = fm.from_pyhf(given, rng.choice(["native", fm.ConwayChi2]), patch)
    except Exception as error:
        error.add_note(ascii(given if isinstance(given, dict) else text[:2000]))
        raise
    cost(*cost.start.values())


SHAPES = """shapes * * shapes.root $PROCESS $PROCESS_$SYSTEMATIC
bin a
observation 30
bin a a
process s b
process 0 1
rate 3 -1
x shape - 0.5
y shapeN? 1.1 -
* autoMCStats 5 0 1
"""
CARD_TOKENS = [
    *TOKENS,
    *[
        "-",
        "*",
        "/",
        "1e-99",
        "1e99",
        "[0,0]",
        "[5,1]",
        "@9",
        "$MASS",
        "FAKE",
        "r",
        "k",
        "lumi",
        "gmN",
        "shape",
        "param",
    ],
]


def datacard(rng, folder):
    if not (folder / "shapes.root").exists():
        found = {
            "data_obs": [9, 21],
            "s": [1, 2],
            "b": [10, 15],
            "b_xUp": [14, 13],
            "b_xDown": [7, 16],
        }
        with uproot.recreate(folder / "shapes.root") as file:
            file.update(
                {name: weighted(values, [30, 1]) for name, values in found.items()}
            )
    text = mutated_text(rng.choice([counting_card(), SHAPES]), rng, CARD_TOKENS)
    (folder / "card.txt").write_text(text)
    try:
        cost = fm.from_datacard(
            folder / "card.txt", rng.choice(["native", fm.ConwayChi2])
        )
        cost(*cost.start.values())
    except Exception as error:
        error.add_note(text)
        raise


def is_named(error):
    """Whether finitemc raised it on purpose."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    ours = Path(fm.__file__).parent in Path(last.filename).parents
    return (
        ours
        and last.line.startswith("raise")
        and isinstance(error, ValueError | TypeError | KeyError | OSError)
    )


def main(reader, count):
    import resource

    fm.from_pyhf(counting_workspace())(1.0)  # compiling is not the reader's time
    pages = int(Path("/proc/self/statm").read_text().split()[0])
    resource.setrlimit(
        resource.RLIMIT_AS, (pages * resource.getpagesize() + MORE_BYTES,) * 2
    )
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", fm.FiniteMCWarning)
    errors = 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(count):
            signal.setitimer(signal.ITIMER_VIRTUAL, SECONDS)  # which ends the process
            try:
                reader(random.Random(seed), Path(folder))
            except Exception as error:
                if not is_named(error):
                    raise
                errors += 1
    print(count - errors, errors)


if __name__ == "__main__":
    main(globals()[sys.argv[1]], int(sys.argv[2]))
