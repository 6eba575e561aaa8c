"""Compile a kernel's helper no further than its callers need.

Numba optimises each function that a kernel calls, and makes machine code of it, once for every
constant that it is called with. For a helper that is only ever inlined, that is over half of a
first run's compilation, and none of it is used.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import errors, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Unoptimised(JITCodeLibrary):
    """LLVM's intermediate code alone, for a kernel to link."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _HelperCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context = self.state.targetctx
        self.state.library = _Unoptimised(context.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        # Callers find a function by its entry point, which may be any distinct built-in.
        result = result._replace(entry_point=object().__sizeof__)
        context.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


def _without_constants(kind: Any) -> Any:
    if type(kind) in (types.Tuple, types.UniTuple):
        return types.Tuple([_without_constants(item) for item in kind])
    is_number = isinstance(kind, types.IntegerLiteral | types.BooleanLiteral)
    return types.unliteral(kind) if is_number else kind


def compile_helper(function: Callable[..., Any], **options: Any) -> Any:
    """One version serves all constants: LLVM folds them in once it is inlined."""
    dispatcher = numba.njit(
        pipeline_class=_HelperCompiler,
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        **options,
    )(function)
    template = dispatcher.get_call_template

    def general_template(arguments: Any, named: Any) -> Any:
        try:
            return template([_without_constants(kind) for kind in arguments], named)
        except errors.TypingError:  # such as for an index into a tuple of mixed types
            return template(arguments, named)

    dispatcher.get_call_template = general_template
    return dispatcher
