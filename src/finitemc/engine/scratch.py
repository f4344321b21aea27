"""Sharing out the scratch memory of one evaluation."""

from finitemc._math.vectors import padded


class Scratch:
    """Hands out aligned offsets. The kernel's caller allocates ``size`` doubles."""

    def __init__(self) -> None:
        self.size = 0

    def take(self, size: int) -> int:
        """The offset of so many more doubles."""
        offset = self.size
        self.size += padded(size)
        return offset
