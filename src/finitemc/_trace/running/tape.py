"""The record through which the interpreter of ``scalar.py`` reads a program."""

from finitemc._jit.records import Integers, Reals, Struct, cast_to


class Tape(Struct):
    """A tape is a program as arrays. The tape with the derivatives follows it in memory."""

    length: int
    #: Each node has four entries: the number of its operation, and three operands.
    steps: Integers
    #: Each node has its ``datum`` here.
    data: Reals
    #: Each row of the result has its node here, or −1 if the row is zero.
    results: Integers
    parameters: int
    constants: Reals
    constant_count: int
    #: If this is 1, each row also gets the square of the result, or that square's derivative.
    squares: int


as_tape = cast_to(Tape)
