"""Drive Numba so that each kernel is worked on once.

Left to itself, Numba optimises every function that a kernel calls and makes machine code of it,
and does both again in each caller. Here a callee is only translated to LLVM's language. The kernel
that Python calls is then optimised once, together with all that it reaches.

Kernels allocate nothing and raise nothing, and use no closures, `with` or whole-array arithmetic,
so the passes for those are left out.
"""

import contextlib
import functools
import gc
import operator
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

from llvmlite import binding as llvm
from numba import types
from numba.core import cgutils, compiler, ssa, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from ocp_stream._jit.references import POINTER

Arguments = tuple[types.Type, ...]


# These two are Numba's, less the analysis of lifetimes, which only reference counting needs.
@register_pass(mutates_CFG=True, analysis_only=False)
class _ToSingleAssignments(untyped_passes.ReconstructSSA):
    _name = "ocp_stream_to_ssa"

    def run_pass(self, state: Any) -> bool:
        state.func_ir = ssa.reconstruct_ssa(state.func_ir)
        return True


@register_pass(mutates_CFG=True, analysis_only=False)
class _FromSingleAssignments(typed_passes.PreLowerStripPhis):
    _name = "ocp_stream_from_ssa"

    def run_pass(self, state: Any) -> bool:
        state.func_ir = self._strip_phi_nodes(state.func_ir)
        return True


_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.DeadBranchPrune,
    untyped_passes.GenericRewrites,
    _ToSingleAssignments,
    typed_passes.NopythonTypeInference,
    _FromSingleAssignments,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


class _Passes(PassManager):
    _ENFORCING = False  # Ours need no analysis to be repeated between them.


class Compiler(compiler.Compiler):
    """The `pipeline_class` of every kernel."""

    def define_pipelines(self) -> list[PassManager]:
        passes = _Passes("kernel")
        for each in _PASSES:
            passes.add_pass(each)
        passes.finalize()
        return [passes]

    def compile_extra(self, func: Any) -> Any:
        state = self.state
        state.targetctx.get_abi_sizeof = _size_of  # The context is this compiler's own copy.
        if state.library is None:
            state.library = _Program(state.targetctx.codegen(), func.__qualname__)
            state.library.enable_object_caching()
        with _sparing_repeated_work():
            return super().compile_extra(_with_quick_builtins(func))


def make_callable(function: Callable[..., Any], inline: bool, counts_references: bool) -> None:
    """Let compiled code call a function, with positional arguments."""

    @functools.cache
    def translate(arguments: Arguments) -> Any:
        flags: Any = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.error_model, flags.nrt = "numpy", counts_references
        contexts = cpu_target.typing_context, cpu_target.target_context
        library = _Callee(contexts[1].codegen(), function.__qualname__, inline)
        return Compiler(*contexts, library, arguments, None, flags, {}).compile_extra(function)

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = translate(signature.args)
        reached = [callee.library, *callee.library._linking_libraries]
        context.add_linking_libs(dict.fromkeys(reached))
        # A callee writes its result and any exception through its first two arguments.
        target = context.declare_function(builder.module, callee.fndesc)
        result, exception = (
            cgutils.alloca_once(builder, each.type.pointee) for each in target.args[:2]
        )
        given = context.get_arg_packer(signature.args).as_arguments(builder, values)
        builder.call(target, [result, exception, *given])
        return context.get_returned_value(builder, signature.return_type, builder.load(result))

    _define(function, lambda arguments: translate(tuple(map(_widened, arguments))).signature, call)


def _widened(kind: types.Type) -> types.Type:
    """One translation serves all constants, and signed integers of all sizes."""
    kind = types.unliteral(kind)
    return types.int64 if kind in (types.int8, types.int16, types.int32) else kind


def _define(function: Any, signature_for: Callable[[Arguments], Any], generate: Any) -> None:
    class Typing(AbstractTemplate):
        key = function

        def generic(self, args: Arguments, kws: Any) -> Any:
            return None if kws else signature_for(args)

    infer_global(function, types.Function(Typing))
    lower_builtin(function, types.VarArg(types.Any))(generate)


class _Unoptimised(JITCodeLibrary):
    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            for argument in function.args:
                if str(argument.type) == str(POINTER):
                    argument.add_attribute("noalias")  # So a field need not be read twice.
        super().add_ir_module(ir_module)

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self.codegen._data_layout


class _Callee(_Unoptimised):
    """One kernel as it was translated, which is linked into each program that reaches it."""

    def __init__(self, codegen: Any, name: str, inline: bool) -> None:
        super().__init__(codegen, name)
        self._inline = inline

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if function.blocks and not function.linkage:
                function.linkage = "weak_odr"  # It is then kept, in whatever order it is linked.
                if self._inline:
                    function.attributes.add("alwaysinline")
        super().add_ir_module(ir_module)

    def finalize(self) -> None:
        self._finalized = True


class _Program(_Unoptimised):
    """A kernel that Python calls, with its callees. Nothing else can reach those."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage in (llvm.Linkage.weak_odr, llvm.Linkage.linkonce_odr):
                # Not internal: the loader would give that name's code, whose arguments LLVM has
                # changed, to any function of Numba's own that calls the same kernel later.
                function.linkage = llvm.Linkage.private
        passes = self.codegen._module_pass_manager()
        # From Numba 0.62 on, they come with the builder that runs them.
        passes, *builder = passes if isinstance(passes, tuple) else (passes,)
        passes.run(self._final_module, *builder)


def _choice(beats: Callable[[Any, Any], bool]) -> Callable[..., Any]:
    """Make a `min` or `max` in line. Numba's are compiled anew for each mix of types."""

    def choose(*numbers: Any) -> Any:
        raise NotImplementedError("only kernels call this")

    def signature_for(arguments: Arguments) -> Any:
        kind = cpu_target.typing_context.unify_types(*map(types.unliteral, arguments))
        return kind(*[kind] * len(arguments))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        compare = context.get_function(beats, types.boolean(*signature.args[:2]))
        best, *others = values
        for value in others:
            best = builder.select(compare(builder, (value, best)), value, best)
        return best

    _define(choose, signature_for, generate)
    return choose


def _int(number: Any) -> Any:
    """Likewise for `int`, which leaves the type of an integer as it is."""


def _cast(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.cast(builder, values[0], signature.args[0], signature.return_type)


_define(
    _int,
    lambda kinds: (kinds[0] if kinds[0] in types.integer_domain else types.intp)(*kinds),
    _cast,
)
_QUICK_BUILTINS = {"min": _choice(operator.lt), "max": _choice(operator.gt), "int": _int}


def _with_quick_builtins(function: FunctionType) -> FunctionType:
    names = _QUICK_BUILTINS | function.__globals__
    copy = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
    copy.__qualname__ = function.__qualname__
    return copy


@functools.cache
def _size_of(kind: Any) -> int:
    return int(cpu_target.target_context.get_abi_sizeof(kind))


_resolve_call = types.Function.get_call_type
_resolved_calls: dict[Any, Any] = {}


def _resolve_call_once(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    key = function, tuple(arguments), tuple(dict(keywords).items())
    if key not in _resolved_calls:
        _resolved_calls[key] = _resolve_call(function, context, arguments, keywords)
    return _resolved_calls[key]


@contextlib.contextmanager
def _sparing_repeated_work() -> Iterator[None]:
    """Remember what each operator does with given types, and collect garbage seldom.

    Numba holds its lock meanwhile, so nobody else's functions are compiled in this way.
    """
    kind: Any = types.Function
    resolve, thresholds = kind.get_call_type, gc.get_threshold()
    kind.get_call_type = _resolve_call_once
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        kind.get_call_type = resolve
        gc.set_threshold(*thresholds)
