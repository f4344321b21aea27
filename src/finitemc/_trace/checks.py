"""What a fit needs to ask whether it computed the user's function."""

from typing import Any, NamedTuple, Self

from finitemc._messages import warn
from finitemc._trace.recording.outside import Outside
from finitemc._trace.recording.trace import Trace
from finitemc._trace.recording.tracers import UntraceableError
from finitemc._trace.recording.validation import ValidationSample
from finitemc._trace.user.user_function import UserFunction
from finitemc._typing import Floats
from finitemc.description.parameters import Parameter


class Checks(NamedTuple):
    """Without a witness, the function itself runs."""

    parameters: dict[str, Parameter]
    #: Those in which it is not known to be continuous.
    may_jump: list[str]
    outsides: tuple[Outside, ...]
    function: UserFunction | None
    validation: ValidationSample | None

    @classmethod
    def of(
        cls,
        function: UserFunction,
        trace: Trace | None = None,
        validation: ValidationSample | None = None,
    ) -> Self:
        """For a function, and its trace if it has one."""
        names = list(function.parameters)
        rough = [names[i] for i in sorted(trace.may_jump())] if trace else names
        return cls(
            function.parameters,
            rough,
            trace.outsides if trace else (),
            function,
            validation,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # The kernel needs nothing that the function holds, such as an open file.
        return Checks, (*self[:3], None if self.validation else self.function, None)

    def passes(self, sample: str, values: Floats) -> bool:
        """Whether it did. If not, it warns."""
        for outside in self.outsides:
            if outside.has_drifted():
                warn(
                    f"{outside.external!r}, in sample {sample!r}, now gives another result for the "
                    "same arguments, so fits of it cannot be trusted. If it draws random numbers, "
                    "fix its seed inside it. If something that it uses was changed, build the sample again."
                )
                return False
        if self.function is None:
            return True
        if self.validation is None:
            return self.function.is_steady(sample)
        try:
            self.validation.check(values)
        except UntraceableError as error:
            if self.function.has_drifted():  # the kernel has kept its meaning
                return True
            warn(
                f"The fit is not valid: for {self.function.role.lower()}, in sample {sample!r}, {error}. "
                "Write p = float(p) for one parameter at its top, so that it runs through NumPy."
            )
            return False
        return True
