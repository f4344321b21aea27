"""Results as text, HTML and LaTeX. Users' names are escaped, so they never act as markup."""

import html
import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from finitemc._encoding import printable

_LINE_LENGTH = 88
#: A value is written without an exponent if its last digit is between these powers of ten.
_FINEST_PLAIN, _COARSEST_PLAIN = -8, 5
#: A double has no more digits than this after its first.
_MOST_DECIMALS = 16

_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    # At the start of a row, these would be read as options of the line break before them.
    **{mark: f"{{{mark}}}" for mark in "[]*"},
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


def _greek_letters() -> dict[str, str]:
    """Return the command for each Greek letter that LaTeX has one for."""
    commands = {}
    for code, name in enumerate(_GREEK.split(), ord("α")):
        letter = chr(code)
        commands[letter] = "o" if name == "o" else f"$\\{name}$"
        if letter.upper() in "ΓΔΘΛΞΠΣΥΦΨΩ" and name != "varsigma":
            commands[letter.upper()] = f"$\\{name.capitalize()}$"
    return commands


_LATEX |= _greek_letters()


class Table(NamedTuple):
    """A table of text, whose first column is aligned left and whose others are aligned right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def __str__(self) -> str:
        rows = [list(map(printable, row)) for row in [self.header, *self.rows]]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = []
        for first, *rest in rows:
            cells = [first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]
            lines.append("  ".join(cells).rstrip())
        return "\n".join(lines)

    def html(self) -> str:
        """Return the table as HTML, for a notebook."""
        head = _html_row("th", self.header)
        body = "".join(_html_row("td", row) for row in self.rows)
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"

    def latex(self, rules: Iterable[int] = ()) -> str:
        """Return a ``tabular`` that needs no package, with a line above each row in ``rules``."""
        ruled = {0, 1, *(1 + i % len(self.rows) for i in rules)}
        alignment = "l" + "r" * (len(self.header) - 1)
        lines = [f"\\begin{{tabular}}{{{alignment}}}"]
        for i, row in enumerate([self.header, *self.rows]):
            if i in ruled:
                lines.append(r"\hline")
            lines.append(" & ".join(map(_latex, row)) + r" \\")
        return "\n".join([*lines, r"\hline", r"\end{tabular}"])


def _html_row(tag: str, cells: Sequence[str]) -> str:
    parts = []
    for i, cell in enumerate(cells):
        side = "left" if i == 0 else "right"
        parts.append(f'<{tag} style="text-align:{side}">{_html(cell)}</{tag}>')
    return f"<tr>{''.join(parts)}</tr>"


def _html(text: str) -> str:
    """Escape text, also from a notebook that would read ``$...$`` as a formula."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(text))


def _latex(text: str) -> str:
    if re.match(r"-[\d.]", text):
        return "$-$" + _latex(text[1:])
    return "".join(_LATEX.get(character, character) for character in text)


class Report:
    """A result that shows its text at the prompt, and its tables in a notebook."""

    def _parts(self) -> Sequence[str | Table]:
        """Return the lines of text and the tables to show, in order."""
        raise NotImplementedError

    def __str__(self) -> str:
        return printable("\n".join(map(str, self._parts())))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        parts = (
            each.html() if isinstance(each, Table) else f"<p>{_html(each)}</p>"
            for each in self._parts()
            if each
        )
        return f'<div class="finitemc">{"".join(parts)}</div>'


def paragraphs(sentences: Iterable[str]) -> list[str]:
    """Return each sentence as a wrapped item of a bulleted list."""
    return [
        textwrap.fill(f"- {each}", _LINE_LENGTH, subsequent_indent="  ")
        for each in sentences
    ]


def rounded(value: float, error: float) -> str:
    """Format a value, rounded at the second significant digit of its error."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}"
    rounded_error = float(f"{error:.1e}")
    last_digit = math.floor(math.log10(rounded_error)) - 1  # as a power of ten
    value = round(value, -last_digit) + 0.0  # adding zero turns −0 into 0
    if _FINEST_PLAIN <= last_digit <= _COARSEST_PLAIN:
        return f"{value:.{max(-last_digit, 0)}f}"
    if not value:
        return "0"
    decimals = math.floor(math.log10(abs(value))) - last_digit
    return f"{value:.{min(max(decimals, 0), _MOST_DECIMALS)}e}"


def plus_minus(value: float, error: float) -> str:
    """Format a value and its error, both rounded at the error's second digit."""
    return f"{rounded(value, error)} ± {rounded(error, error)}"
