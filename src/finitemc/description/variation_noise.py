"""What users state about the MC noise of a systematic's variations."""

from typing import Literal, NamedTuple

from finitemc._typing import Floats

#: How the events of a variation relate to those of the nominal histogram.
Relation = Literal["estimate", "reweighted", "independent"]
RELATIONS: tuple[Relation, ...] = "estimate", "reweighted", "independent"


class DifferenceVariances(NamedTuple):
    """In each bin, the variance of up − nominal and that of down − nominal."""

    up: Floats
    down: Floats


StatedNoise = Relation | DifferenceVariances
