"""staterror, shapesys and shapefactor: a factor for each bin of some samples."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from finitemc._typing import Floats
from finitemc.cost.constraints import PoissonConstraint
from finitemc.description.parameters import Parameter
from finitemc.io.histfactory.nodes import Node
from finitemc.likelihoods.native import (
    CENTRE,
    FIELDS,
    GAUSSIAN,
    HIGH,
    KIND,
    LOW,
    POISSON,
    WIDTH,
)
from finitemc.model.templates.modified import ModifiedTemplate
from finitemc.model.templates.shaped import Shaping

KINDS = "staterror", "shapesys", "shapefactor"
_MOST_PARAMETERS = 5000


@dataclass
class BinFactors:
    """One such modifier in one channel."""

    name: str
    kind: str
    node: Node
    bins: int
    #: By sample, the errors; zeros for a shapefactor.
    errors: dict[str, Floats] = field(default_factory=dict)
    #: Where its bins begin among those that the name has in all channels, and how many those are.
    first: int = 0
    total: int = 0

    def rules(
        self, model: Mapping[str, ModifiedTemplate], given: Mapping[str, Node]
    ) -> tuple[Floats, Floats]:
        """As for ``likelihoods.native``, and the start values, with the measurement's settings."""
        rules, own = (
            np.ones((self.bins, FIELDS)),
            slice(self.first, self.first + self.bins),
        )
        nominal = sum(model[sample].moments[0] for sample in self.errors)
        error = np.sqrt(sum(each**2 for each in self.errors.values()))
        free = (nominal > 1e-100 * error) & (error > 1e-100 * nominal) | (
            self.kind == "shapefactor"
        )
        known = free & (self.kind != "shapefactor")
        relative = np.divide(error, nominal, out=np.ones(self.bins), where=known)
        poisson = self.kind == "shapesys"
        rules[:, KIND] = POISSON if poisson else GAUSSIAN
        rules[:, WIDTH] = relative**-2.0 if poisson else relative
        rules[:, LOW], rules[:, HIGH] = 1e-10 * (self.kind != "shapefactor"), 10.0
        start = np.ones(self.bins)
        if given:
            self._refuse_foreign(given)
            counts = rules[:, WIDTH].copy() if poisson else 1.0
            for key in {"sigmas", "factors"} & given.keys():
                rules[:, WIDTH] = [
                    x.number(positive=True) for x in given[key].items(self.total)
                ][own]
            if "auxdata" in given:
                counts = given["auxdata"].numbers(self.total, signed=not poisson)[own]
            rules[:, CENTRE] = counts / (rules[:, WIDTH] if poisson else 1.0)
            if "inits" in given:
                start = given["inits"].numbers(self.total)[own]
            if "bounds" in given:
                pairs = (
                    each.items(2) for each in given["bounds"].items(self.total)[own]
                )
                rules[:, LOW : HIGH + 1] = [
                    [x.number(infinite=True) for x in pair] for pair in pairs
                ]
            if not ((rules[:, LOW] <= start) & (start <= rules[:, HIGH])).all():
                given["name"].fail(
                    f"is {self.name!r}, which starts outside its bounds. Change those."
                )
            if poisson:
                rules[:, LOW] = rules[:, LOW].clip(min=0.0)
            if "fixed" in given:
                free = np.full(self.bins, not given["fixed"].flag())
        rules[~free, LOW] = rules[~free, HIGH] = start[~free]
        return rules, start

    def _refuse_foreign(self, given: Mapping[str, Node]) -> None:
        foreign = {
            "staterror": ["factors"],
            "shapesys": ["sigmas"],
            "shapefactor": ["factors", "sigmas", "auxdata"],
        }
        for key in given.keys() & set(foreign[self.kind]):
            given[key].fail(
                f"has no meaning for the {self.kind} {self.name!r}. Remove it."
            )

    def add_variance(
        self,
        model: Mapping[str, ModifiedTemplate],
        given: Mapping[str, Node],
        native: bool,
    ) -> None:
        """Make its errors the samples' sumw2, unless it is fixed."""
        fixed = "fixed" in given and given["fixed"].flag()
        if given and not native:
            rules, start = self.rules(model, given)
            usual = self.rules(model, {})[0]
            moved = not np.allclose(
                rules[:, : CENTRE + 1], usual[:, : CENTRE + 1], 1e-9, 0
            )
            if moved or (fixed and (start != 1).any()):
                given["name"].fail(
                    f"is the {self.kind} {self.name!r}, whose constraint or value the measurement "
                    "changes. Only cost='native' can follow that; else change the samples."
                )
        for sample, errors in self.errors.items():
            model[sample].moments[1] += (not fixed) * errors**2

    def add_parameters(
        self, model: Mapping[str, ModifiedTemplate], rules: Floats, start: Floats
    ) -> list[PoissonConstraint]:
        """Make each bin's factor a parameter. Returns the constraints that are not Gaussian."""
        if self.bins > _MOST_PARAMETERS:
            self.node.fail(
                f"needs {self.bins:,} parameters, and a fit takes 5,000. Merge bins."
            )
        layer: list[str | None] = []
        parameters, constraints = {}, []
        for i, (_, width, centre, low, high) in enumerate(rules.tolist()):
            name = f"{self.name}[{self.first + i}]"
            if low == high == 1 and self.kind != "shapefactor":
                layer.append(None)
                continue
            gaussian = (centre, width) if self.kind == "staterror" else None
            layer.append(name)
            parameters[name] = Parameter(float(start[i]), low, high, gaussian)
            if self.kind == "shapesys":
                constraints.append(
                    PoissonConstraint(name, parameters[name], centre * width, width)
                )
        for sample in map(model.__getitem__, self.errors):
            sample.parameters |= parameters
            sample.shaping = Shaping(
                layers=[*(sample.shaping or Shaping()).layers, layer]
            )
        return constraints
