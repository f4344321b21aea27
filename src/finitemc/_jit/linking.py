"""Helpers that are optimised once, as part of the kernel that calls them.

Numba would also optimise each helper on its own and make machine code that nothing runs,
which is a third of the wait for a first fit. Skipping that relies on Numba's internals.
"""

import functools
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import compiler, cpu, typing
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


class _Unfinished(JITCodeLibrary):  # type: ignore[misc]
    """A library that is only ever linked into others."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Pipeline(compiler.CompilerBase):  # type: ignore[misc]
    """Numba's passes, without those for closures and array expressions, which helpers lack."""

    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        idle = ("InlineClosureLikes", "NopythonRewrites", "InlineOverloads")
        passes.passes = [each for each in passes.passes if each[0].__name__ not in idle]
        passes.finalize()
        return [passes]


def _flags(options: dict[str, Any]) -> Any:
    """Return the compiler's flags for a function that Python never calls."""
    flags = compiler.Flags()
    flags.no_compile = True
    flags.no_cpython_wrapper = True
    flags.no_cfunc_wrapper = True
    flags.nrt = True
    flags.error_model = options["error_model"]
    flags.forceinline = options["forceinline"]
    flags.fastmath = cpu.FastMathOptions(options["fastmath"])
    return flags


def register(function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Let kernels call a function, with positional arguments."""

    @functools.cache
    def compiled(*arguments: Any) -> Any:
        target = cpu_target.target_context
        library = _Unfinished(target.codegen(), function.__name__)
        return compiler.compile_extra(
            cpu_target.typing_context,
            target,
            function,
            arguments,
            None,
            _flags(options),
            {},
            library,
            pipeline_class=_Pipeline,
        )

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            plain = [types.unliteral(each) for each in arguments]
            return typing.signature(compiled(*plain).signature.return_type, *plain)

    def lower(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        result = compiled(*signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, operands)

    infer_global(function, types.Function(Typing))
    lower_builtin(function, types.VarArg(types.Any))(lower)
