"""iminuit's tables, made safe for any name and any stream.

iminuit writes parameters' names into HTML as they are, and draws its text with lines that only
Unicode has. The subclasses here mend both. They are used only where one of the two matters.
"""

import copy
import html
from collections.abc import Iterable
from typing import Any

import numpy as np
from iminuit import Minuit, util

from finitemc._encoding import can_print, printable

#: iminuit's text has these characters beyond ASCII.
_TABLE_CHARACTERS = "┌─χ²"


def _needs_care(names: Iterable[str]) -> bool:
    text = "".join(names)
    return "<" in text or "&" in text or not can_print(_TABLE_CHARACTERS + text)


def minuit_class(names: Iterable[str]) -> Any:
    """Return ``Minuit``, or its subclass if parameters of these names would not show well."""
    return SafeMinuit if _needs_care(names) else Minuit


def covariance_matrix(names: Iterable[str], values: Any) -> Any:
    """Make a matrix that takes names or numbers as indices, as Minuit's covariance does."""
    names = tuple(names)
    matrix = (_SafeMatrix if _needs_care(names) else util.Matrix)(names)
    matrix.view(np.ndarray)[:] = values
    return matrix


def _escaped(named: Any) -> Any:
    """Copy a parameter or a Minos error, with its name as HTML."""
    escaped = copy.copy(named)
    escaped.name = html.escape(named.name, quote=False)
    return escaped


class _Printable:
    __slots__ = ()

    def __str__(self) -> str:
        return printable(super().__str__())


class _SafeParams(_Printable, util.Params):  # type: ignore[misc]
    __slots__ = ()

    def _repr_html_(self) -> Any:
        return util.Params(map(_escaped, self))._repr_html_()


class _SafeError(_Printable, util.MError):  # type: ignore[misc]
    def _repr_html_(self) -> Any:
        return util.MError._repr_html_(_escaped(self))


class _SafeErrors(_Printable, util.MErrors):  # type: ignore[misc]
    def _repr_html_(self) -> Any:
        escaped = {name: _escaped(error) for name, error in self.items()}
        return util.MErrors(escaped)._repr_html_()


class _SafeMatrix(_Printable, util.Matrix):  # type: ignore[misc]
    __slots__ = ()

    def _repr_html_(self) -> Any:
        if self.ndim != 2 or self.shape[0] != self.shape[1]:
            return super()._repr_html_()  # this shows no names
        names = dict.fromkeys(row for row, _ in self.to_dict())
        escaped = util.Matrix(tuple(html.escape(name, quote=False) for name in names))
        escaped.view(np.ndarray)[:] = self
        return escaped._repr_html_()


class _PrintableMinimum:
    """A view of ``Minuit.fmin``, which has no names to escape, that prints to any stream."""

    def __init__(self, minimum: Any) -> None:
        self.minimum = minimum

    def __getattr__(self, name: str) -> Any:
        # While this object is unpickled, it has no minimum yet.
        return getattr(vars(self).get("minimum"), name)

    def __repr__(self) -> str:
        return repr(self.minimum)

    def __str__(self) -> str:
        return printable(str(self.minimum))


class SafeMinuit(_Printable, Minuit):  # type: ignore[misc]
    """A Minuit object whose tables show any name as text, and print to any stream."""

    __slots__ = ()

    @property
    def fmin(self) -> Any:
        """The facts about the last minimum, or ``None`` before a fit."""
        minimum = super().fmin
        if minimum is None or can_print(_TABLE_CHARACTERS):
            return minimum
        return _PrintableMinimum(minimum)

    @property
    def params(self) -> Any:
        """The parameters as they are now."""
        return _SafeParams(super().params)

    @property
    def init_params(self) -> Any:
        """The parameters as they were at the start."""
        return _SafeParams(super().init_params)

    @property
    def merrors(self) -> Any:
        """The results of Minos, by name."""
        errors = super().merrors.items()
        return _SafeErrors({name: _SafeError(**vars(each)) for name, each in errors})

    @property
    def covariance(self) -> Any:
        """The covariance of all parameters, or ``None`` if there is none."""
        matrix = super().covariance
        return None if matrix is None else matrix.view(_SafeMatrix)
