"""Combine's rules for the shape of a sample."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CombineMorphing:
    """A sample with these rules is cropped: a bin whose yield would be negative gets zero."""

    #: Whether its variations are interpolated in the logarithm of each bin, as for ``shapeN``.
    logarithmic: bool = False
    #: Whether its channel has an ``autoMCStats`` line. Without one, Combine takes the histogram
    #: only as a shape, and the yield from the card's rate.
    has_statistics_line: bool = False
    #: Whether a variation's change of the total becomes a log-normal factor of its own.
    splits_norm: bool = True
    #: Interpolation is polynomial where |strength × θ| is below this, and linear beyond.
    smooth_range: float = 1.0

    @property
    def keeps_total(self) -> bool:
        """Whether it is scaled back to its nominal total after morphing and cropping."""
        return self.logarithmic or not self.has_statistics_line
