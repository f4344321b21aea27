"""Expressions beside ROOT's TTree::Draw. Any difference that the manual does not list fails."""

import sys
import tempfile
import warnings
from pathlib import Path

import awkward as ak
import numpy as np
import uproot

import finitemc as fm
from finitemc.io.formula.functions import FUNCTIONS

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import random_expressions

EXPRESSIONS = 1500
MANUAL = Path(__file__).parents[1] / "docs/files.md"
CHOSEN = """
2^x^2; -x^2; 2^-y; y^2*3; -2^y; 5.5 % 2; k % 3; n % (k+9); sign(0); sign(x,k); x/0; k/2; sqrt(x); log(x);
acos(x); exp(1000*y); exp(-1000*y); pow(x,0.5); u % 2; big*big; u>>60; k>>1; k&3; k<<2; ~k; ~ok; !k;
!k+1; !x > 1; 0<x<2; 1+2<<1; k&1==1; n|1&2; Sum$(mat); Length$(mat); Max$(mat); Min$(mat);
Sum$(mat[0]); mat[1][0]; mat[1]; Length$(mat[0]); mat*x; mat*pt; Sum$(pt)*pt; Alt$(pt[1]<30,1);
Alt$(pt[1],pt[0]); Alt$(pt[0]+pt[1],7); Alt$(ok?pt[1]:3,7); Alt$(ok||pt[1]>30,7);
Alt$(TMath::Sqrt(x),7); Alt$(pt,7); Sum$(pt*pt[1]); Sum$(pt>pt[1]); Length$(pt>20); Max$(-pt);
Min$(pt*q); ok?pt:0; ok?x:k?1:2; pt[1]>30||ok; pt[1]!=3; pt[-1]; 010; 1e2; 0x10; pi; true; x--1;
x-y-1; x/y/2; x/y*2; n%7*2; n*2%7; 2*n%7+1; x<y==ok; x&&k; Sum$(pt-Max$(pt)); 1||0&&0; ok+ok;
n>>2>>1; n<<2>3; Max$((ok?y:pt)*(pt>20)); (ok?y:x)+x
"""
# Generated expressions keep clear of what the manual lists: bits of negative numbers, whole
# numbers beyond 2⁵³, and division by zero, of which ROOT dies.
NEVER = "big", "u", "id", "({} % {})", "({} / {})"
BITS = "({} & {})", "({} | {})", "({} >> 2)", "({} << 3)"
SIGNS = "k", "q", "({} - {})"


def drawn(tree, text):
    """ROOT's values and their entries, or None if it refuses the text."""
    count = tree.Draw(f"({text}):Entry$", "", "goff")
    if count < 0:
        return None
    return [
        np.array([rows[i] for i in range(count)])
        for rows in (tree.GetV1(), tree.GetV2())
    ]


def difference(tree, spec, text):
    try:
        ours = fm.read_events(spec, {"v": text})["v"]
    except (ValueError, TypeError):
        return None  # refused
    if (theirs := drawn(tree, text)) is None:
        return None
    ours = np.asarray(ak.flatten(ours, axis=None), float)
    if len(theirs[0]) < len(ours):  # ROOT leaves out an event that lacks an object
        ours = ours[theirs[1].astype(int)]
    same = np.isclose(ours, theirs[0], rtol=1e-9, atol=1e-12, equal_nan=True)
    return (
        None
        if same.all()
        else f"{ours[~same][0]:.12g}, and in ROOT {theirs[0][~same][0]:.12g}"
    )


def texts():
    yield from map(str.strip, CHOSEN.split(";"))
    for name, forms in FUNCTIONS.items():
        for form in forms if "$" not in name else ():
            arguments = ",".join(["y/4", "y", "x"][: form.arguments])
            spellings = (
                name,
                f"TMath::{name.capitalize()}",
                f"TMath::{name[:2].upper()}{name[2:]}",
            )
            yield from (
                f"{each}({arguments})" for each in spellings if name[-5:] != "acosh"
            )
    for seed in range(EXPRESSIONS):
        for without in (BITS, SIGNS):
            text = random_expressions.expression(seed, NEVER + without)[0]
            if not ("?" in text and ("pt" in text or "q[" in text)):
                # After a side of ?: that it skips, ROOT can lack a column. This loads all first.
                yield f"0*(x+y+n+k)+{text}" if "?" in text else text


def main():
    warnings.filterwarnings("ignore", "(?s).*alpha stage")
    import ROOT

    ROOT.gErrorIgnoreLevel = ROOT.kFatal
    columns, manual = random_expressions.columns(), MANUAL.read_text()
    types = {name: ak.Array(column).type.content for name, column in columns.items()}
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/events.root"
        with uproot.recreate(path) as file:
            file.mktree("t", types | {"mat": np.dtype(("f8", (2, 2)))}).extend(columns)
        with ROOT.TFile(path) as file:
            found = {text: difference(file["t"], f"{path}:t", text) for text in texts()}
    unlisted = 0
    for text, how in found.items():
        if how:
            listed = f"`{text}`" in manual
            unlisted += not listed
            print(f"{'listed' if listed else 'NOT LISTED'}: {text} gives {how}")
    print(
        f"ROOT {ROOT.__version__}: {len(found)} expressions, {unlisted} unlisted differences"
    )
    return unlisted


if __name__ == "__main__":
    sys.exit(bool(main()))
