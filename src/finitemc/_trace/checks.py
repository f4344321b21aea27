"""The checks after a fit that the model computed what the user's function says."""

from typing import Any, NamedTuple, Self

from finitemc._messages import warn
from finitemc._trace.recording.core import UntraceableError
from finitemc._trace.recording.precomputed import Precomputed
from finitemc._trace.recording.trace import Trace
from finitemc._trace.recording.validation import ValidationSample
from finitemc._trace.user.user_function import UserFunction
from finitemc._typing import Floats
from finitemc.description.parameters import Parameter


class Checks(NamedTuple):
    """This is what a fit needs to know about a user's function, traced or not."""

    parameters: dict[str, Parameter]
    #: The function is not known to be continuous in these parameters.
    may_jump: list[str]
    precomputed: tuple[Precomputed, ...]
    #: A traced function is dropped on pickling.
    function: UserFunction | None
    #: This is ``None`` if the plain function runs, and after pickling.
    validation: ValidationSample | None

    @classmethod
    def of(
        cls,
        function: UserFunction,
        trace: Trace | None = None,
        validation: ValidationSample | None = None,
    ) -> Self:
        """Prepare the checks of a function, and of its trace if it has one."""
        names = list(function.parameters)
        if trace is None:
            return cls(function.parameters, names, (), function, validation)
        may_jump = [names[i] for i in sorted(trace.may_jump())]
        return cls(
            function.parameters, may_jump, trace.precomputed, function, validation
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # A kernel needs nothing that the function holds, such as an open file.
        function = None if self.validation else self.function
        return Checks, (
            self.parameters,
            self.may_jump,
            self.precomputed,
            function,
            None,
        )

    def passes(self, sample: str, values: Floats) -> bool:
        """True if the model agrees with the function at these values. Otherwise this warns."""
        for block in self.precomputed:
            if block.has_drifted():
                warn(
                    f"{block.external!r}, in sample {sample!r}, now gives another result for the "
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
            if self.function.has_drifted():  # the trace has the original meaning
                return True
            warn(
                f"The fit is not valid: for {self.function.role.lower()}, in sample {sample!r}, {error}. "
                "Write p = float(p) for one parameter at its top, so that it runs through NumPy."
            )
            return False
        return True
