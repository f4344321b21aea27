"""Results as text, HTML and LaTeX. Users' names stay text in each."""

import html
import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple

_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{
        mark: f"{{{mark}}}" for mark in "[]*"
    },  # after a line's end, these would be its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "±": r"$\pm$",
    "∞": r"$\infty$",
    "→": r"$\to$",
    "\n": " ",
}
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
for _code, _name in enumerate(_GREEK.split(), ord("α")):
    _LATEX[chr(_code)] = "o" if _name == "o" else f"$\\{_name}$"
    if chr(_code).upper() in "ΓΔΘΛΞΠΣΥΦΨΩ" and _name != "varsigma":
        _LATEX[chr(_code).upper()] = f"$\\{_name.capitalize()}$"


class Table(NamedTuple):
    """The first column stands to the left, and the others to the right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join(
                [first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]
            ).rstrip()
            for first, *rest in lines
        )

    def html(self) -> str:
        """The same for a notebook."""

        def line(tag: str, cells: Sequence[str]) -> str:
            sides = ["left", *["right"] * (len(cells) - 1)]
            pairs = zip(sides, map(html.escape, cells), strict=True)
            # A notebook would read what stands between two dollar signs as a formula.
            texts = (
                f'<{tag} style="text-align:{side}">{text}</{tag}>'
                for side, text in pairs
            )
            return f"<tr>{_without_math(''.join(texts))}</tr>"

        body = "".join(line("td", row) for row in self.rows)
        return f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>"

    def latex(self, rules: Iterable[int] = ()) -> str:
        """A ``tabular`` that needs no package, with a line above each row in ``rules``."""
        rows, ruled = (
            [self.header, *self.rows],
            {0, 1, *(1 + i % len(self.rows) for i in rules)},
        )
        lines = [
            "\\hline\n" * (i in ruled) + " & ".join(map(_latex, row)) + r" \\"
            for i, row in enumerate(rows)
        ]
        begin = f"\\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}"
        return "\n".join([begin, *lines, r"\hline", r"\end{tabular}"])


def _without_math(text: str) -> str:
    return re.sub(r"[$\\]", r"<span>\g<0></span>", text)


def _latex(text: str) -> str:
    if re.match(r"-[\d.]", text):
        return "$-$" + _latex(text[1:])
    return "".join(_LATEX.get(character, character) for character in text)


class Report:
    """A result that shows its text at the prompt, and its tables in a notebook."""

    def _parts(self) -> Sequence[str | Table]:
        """Lines and tables."""
        raise NotImplementedError

    def __str__(self) -> str:
        return "\n".join(map(str, self._parts()))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        parts = (
            each.html()
            if isinstance(each, Table)
            else f"<p>{_without_math(html.escape(each))}</p>"
            for each in self._parts()
            if each
        )
        return f'<div class="finitemc">{"".join(parts)}</div>'


def paragraphs(sentences: Iterable[str]) -> list[str]:
    """Sentences as a wrapped list."""
    return [
        textwrap.fill(f"- {each}", 88, subsequent_indent="  ") for each in sentences
    ]


def rounded(value: float, error: float) -> str:
    """A value to the place of its error's second digit."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}"
    place = math.floor(math.log10(float(f"{error:.1e}"))) - 1
    value = round(value, -place) + 0.0
    if -8 <= place <= 5:
        return f"{value:.{max(-place, 0)}f}"
    digits = math.floor(math.log10(abs(value))) - place if value else 0
    return f"{value:.{min(max(digits, 0), 16)}e}" if value else "0"


def plus_minus(value: float, error: float) -> str:
    """Both, rounded alike."""
    return f"{rounded(value, error)} ± {rounded(error, error)}"
