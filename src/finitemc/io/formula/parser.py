"""Expressions on columns, in Python's and ROOT's spelling, even mixed.

The text becomes a list of steps from a fixed table. It never reaches Python's own
evaluator, so it can compute on columns and do nothing else.
"""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from finitemc._messages import nearest
from finitemc.io.formula import functions as known
from finitemc.io.formula.functions import Function
from finitemc.io.formula.lists import element
from finitemc.io.formula.values import EXACT, Value, array_of, value_of

# The most characters or steps, and the deepest nesting, which bound time and recursion.
_LONGEST = 20_000
_DEEPEST = 100
# A longer literal is read as a float. This many digits hold any 64-bit integer.
_LONGEST_INTEGER = 20
# A hexadecimal literal is cut to so many characters, since more could overflow a float.
_LONGEST_HEXADECIMAL = 200
_TOKEN = re.compile(
    r"""(?P<number>0[xX][0-9a-fA-F]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<operator>\*\*|//|<<|>>|&&|\|\||[<>=!]=|[-+*/%^&|~!<>()\[\],?:]|(?:and|or|not)\b)
    |(?P<name>[^\W\d]\w*(?:(?:\.|::)\w+)*\$?)
    |(?P<column>`[^`]+`)
    |(?P<text>"[^"]*"|'[^']*')
    |(?P<other>\S)""",
    re.VERBOSE,
)
# In ROOT's formulas, these operations on integers give integers.
_KEEP_INTEGERS = np.add, np.subtract, np.multiply, np.divide, np.negative, np.positive
_NAMESPACE = re.compile(r"^(?:TMath::|std::|np\.|numpy\.|math\.|ak\.)")


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class _ColumnReference(NamedTuple):
    name: str
    #: What the name means if there is no such column, as for ``pi``.
    constant: float | None = None


_Step = Function | _ColumnReference | Value


class Formula:
    """A parsed expression."""

    def __init__(self, text: str) -> None:
        if len(text) > _LONGEST:
            raise ValueError(
                f"An expression may have {_LONGEST:,} characters, not {len(text):,}. "
                "Pass a function instead."
            )
        self._text = text
        self._steps = _Parser(text).parse()

    @property
    def names(self) -> list[str]:
        """The names of the columns that the expression needs."""
        columns = (
            s
            for s in self._steps
            if isinstance(s, _ColumnReference) and s.constant is None
        )
        return list(dict.fromkeys(step.name for step in columns))

    def __call__(self, columns: Any, read: Callable[[str], Any] | None = None) -> Any:
        """Evaluate the expression on ``columns``, which must support ``name in columns``.

        A column is fetched by ``read(name)`` if that is given, and else by ``columns[name]``.
        """
        stack: list[Value] = []
        column = read or columns.__getitem__
        value = functools.cache(lambda name: self._apply(value_of, [column(name)]))
        for step in self._steps:
            if isinstance(step, Function):
                first = len(stack) - step.arguments
                stack[first:] = [self._apply(step.compute, stack[first:])]
            elif not isinstance(step, _ColumnReference):
                stack.append(step)
            elif step.constant is None or step.name in columns:
                stack.append(value(step.name))
            else:
                stack.append(value_of(step.constant))
        result = array_of(stack[0])
        return result if result.ndim else result[()]

    def on_reals(self, values: Mapping[str, Any]) -> Any:
        """Evaluate the expression on plain numbers, refusing what ROOT would read otherwise."""
        stack: list[Any] = []
        for step in self._steps:
            if isinstance(step, Function):
                first = len(stack) - step.arguments
                stack[first:] = [self._apply_to_reals(step, stack[first:])]
            elif isinstance(step, _ColumnReference):
                given = step.name in values
                stack.append(values[step.name] if given else np.float64(step.constant))
            elif step.kind == "text":
                raise ValueError(f"{self._text!r} has text in it.")
            else:
                stack.append(
                    int(step.data) if step.kind == "integer" else step.real[()]
                )
        return stack[0]

    def _apply_to_reals(self, function: Function, operands: list[Any]) -> Any:
        """Apply one step. The result is an ``int`` where it would be one in ROOT's C++."""
        compute = function.on_reals
        if compute is None:
            raise ValueError(
                f"{self._text!r} has an operation on bits, lists or remainders."
            )
        found = compute(*(np.float64(x) if type(x) is int else x for x in operands))
        if compute not in _KEEP_INTEGERS or any(type(x) is not int for x in operands):
            return found
        if compute is np.divide and not found.is_integer():
            raise ValueError(
                f"In {self._text!r}, ROOT rounds {operands[0]}/{operands[1]} to an "
                f"integer. Write {operands[0]}.0, or the number that is meant."
            )
        return int(found) if abs(found) < EXACT else found

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self._text,)

    def _apply(self, compute: Callable[..., Value], operands: list[Any]) -> Value:
        try:
            with np.errstate(all="ignore"):
                return compute(*operands)
        except (TypeError, ValueError) as error:
            raise ValueError(f"Cannot compute {self._text!r}: {error}.") from None


class _Parser:
    """A parser by precedence climbing, which lists the steps in postfix order."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._depth = 0
        self._steps: list[_Step] = []
        tokens = (
            _Token(match.lastgroup or "", match[0], match.start())
            for match in _TOKEN.finditer(text)
        )
        #: The tokens still to read, with the next one last.
        self._tokens = [*tokens, _Token("end", "", len(text))][::-1]

    def parse(self) -> list[_Step]:
        self._expression(0)
        self._expect("")
        return self._steps

    @property
    def _next(self) -> str:
        return self._tokens[-1].text

    def _fail(self, problem: str, token: _Token | None = None) -> NoReturn:
        position = (token or self._tokens[-1]).position
        raise ValueError(
            f"Cannot read the expression {self._text!r} at character {position + 1}: {problem}"
        )

    def _unexpected(self, wanted: str) -> NoReturn:
        found = repr(self._next) if self._next else "the end"
        if self._next == "=":
            hint = "To compare, write ==."
        else:
            hint = "A column with an unusual name goes in `backticks`."
        self._fail(f"expected {wanted}, and found {found}. {hint}")

    def _take(self, text: str) -> bool:
        """Consume the next token if it is ``text``, and return whether it was."""
        if self._next != text:
            return False
        self._tokens.pop()
        return True

    def _expect(self, text: str) -> None:
        if not self._take(text):
            self._unexpected(repr(text) if text else "an operator")

    def _expression(self, least: int) -> str:
        """Read operators of at least this precedence, and return the outermost."""
        self._depth += 1
        if self._depth > _DEEPEST:
            self._fail(
                f"it is nested more than {_DEEPEST} deep. Pass a function instead."
            )
        self._operand()
        outermost = ""
        while True:
            symbol = self._next
            if symbol in known.COMPARISONS and least <= known.COMPARING:
                self._comparisons(outermost)
            elif symbol in known.INFIX and least <= known.INFIX[symbol][0]:
                precedence, function = known.INFIX[self._tokens.pop().text]
                self._expression(min(precedence + 1, known.UNARY))
                self._steps.append(function)
            elif least == 0 and self._take("?"):
                self._expression(0)
                self._expect(":")
                self._expression(0)
                self._steps.append(known.WHERE)
            else:
                self._depth -= 1
                return outermost
            outermost = symbol

    def _comparisons(self, left: str) -> None:
        """Read one comparison, or a chain as in ``20 < pt < 50``.

        ``left`` is the outermost operator of the operand that has already been read.
        """
        middle: list[_Step] = []
        while self._next in known.COMPARISONS:
            token = self._tokens.pop()
            self._steps += middle
            first = len(self._steps)
            sides = {left, self._expression(known.COMPARING + 1)}
            chained_equality = middle and {left, token.text} & {"==", "!="}
            if sides & {"&", "|"} or chained_equality:
                self._fail(
                    "ROOT and Python group this differently. Add parentheses, or join "
                    "conditions with && and ||.",
                    token,
                )
            right = self._steps[first:]
            self._steps.append(known.COMPARISONS[token.text])
            if middle:
                self._steps.append(known.AND)
            middle = right
            left = token.text
            if len(self._steps) > _LONGEST:
                self._fail("it has too many steps. Pass a function instead.")

    def _operand(self) -> None:
        token = self._tokens[-1]
        if token.text in known.PREFIX:
            precedence, function = known.PREFIX[self._tokens.pop().text]
            self._expression(precedence)
            self._steps.append(function)
        elif self._take("("):
            self._expression(0)
            self._expect(")")
        elif token.kind in ("operator", "other", "end"):
            self._unexpected("a column or a number")
        else:
            self._tokens.pop()
            if token.kind == "name" and self._take("("):
                self._call(token)
            else:
                self._steps.append(_leaf(token))
        while self._take("["):
            self._subscript()

    def _call(self, token: _Token) -> None:
        name = _NAMESPACE.sub("", token.text).lower()
        if name not in known.FUNCTIONS:
            hint = nearest(name, known.FUNCTIONS)
            self._fail(f"there is no function {token.text!r}. {hint}", token)
        count = 0
        while not self._take(")"):
            if count and not self._take(","):
                self._unexpected("',' or ')'")
            self._expression(0)
            count += 1
        forms = {form.arguments: form for form in known.FUNCTIONS[name]}
        if count not in forms:
            wanted = " or ".join(map(str, sorted(forms)))
            self._fail(f"{token.text} takes {wanted} arguments, not {count}.", token)
        self._steps.append(forms[count])

    def _subscript(self) -> None:
        if self._take(":"):  # awkward's x[:, 0]
            self._expect(",")
        sign = -1 if self._take("-") else 1
        if not re.fullmatch("[0-9]{1,9}", self._next):
            self._unexpected("an integer as the index")
        index = sign * int(self._tokens.pop().text)
        self._expect("]")
        self._steps.append(Function(functools.partial(element, index=index), 1))


def _leaf(token: _Token) -> _Step:
    """Return the step for a name, a quoted column, a text or a number."""
    kind, text, _ = token
    if kind == "name":
        return _ColumnReference(
            text, known.CONSTANTS.get(_NAMESPACE.sub("", text).lower())
        )
    if kind == "column":
        return _ColumnReference(text[1:-1])
    if kind == "text":
        return value_of(text[1:-1])
    hexadecimal = text[:2].lower() == "0x"
    if (hexadecimal or text.isdigit()) and len(text) <= _LONGEST_INTEGER:
        integer = int(text, 16 if hexadecimal else 10)
        if integer < 2**64:
            return value_of(np.uint64(integer))
    if hexadecimal:
        return value_of(float.fromhex(text[:_LONGEST_HEXADECIMAL]))
    return value_of(float(text))
