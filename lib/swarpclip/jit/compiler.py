"""Turn a kernel into an object file that needs nothing but the C library. Imported only to compile."""

import copy
import ctypes
import re
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.codegen import CPUCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, overload

from swarpclip.jit import lowering, toolchain
from swarpclip.jit.registry import Signature, helpers


class _Postponed(CPUCodeLibrary):
    """Numba would optimise each function and make machine code of it, and again within each of its callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def optimised(self) -> str:
        with global_compiler_lock:
            self.finalize()
            super()._optimize_final_module()
        return str(self.get_llvm_str())


class _Pipeline(Compiler):
    def __init__(self, typing: Any, target: Any, _library: Any, *rest: Any) -> None:
        super().__init__(typing, target, _Postponed(target.codegen(), "kernel"), *rest)
        self.state.targetctx = copy.copy(self.state.targetctx)
        self.state.targetctx.get_executable = lambda *_: object().__dir__  # Never called; any new built-in will do.


_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "forceinline": True,
    "pipeline_class": _Pipeline,
}
_registered: set[Callable[..., Any]] = set()

lowering.register()


def _numba_type(kind: str, size: int) -> Any:
    if kind == "tuple":
        return types.UniTuple(types.int64, size)
    if kind in ("int", "float"):
        return types.int64 if kind == "int" else types.float64
    return types.Array(numba.from_dtype(np.dtype(kind)), size, "C")


def _array(context: Any, builder: Any, kind: Any, take: Callable[[], Any]) -> Any:
    pointer = context.get_data_type(kind.dtype).as_pointer()
    data = builder.load(builder.inttoptr(take(), pointer.as_pointer()))
    return lowering.view_of(context, builder, kind, data, [take() for _ in range(kind.ndim)])


def _unpacker(signature: Signature) -> Any:
    """An intrinsic that rebuilds the arguments from the 64-bit words of `linked.describe`."""
    kinds = [_numba_type(*kind) for kind in signature]
    arguments = types.Tuple(kinds)

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        offsets = iter(range(1 << 16))

        def take() -> Any:
            return builder.load(builder.gep(values[0], [ir.IntType(64)(next(offsets))]), align=1)

        def argument(kind: Any) -> Any:
            if isinstance(kind, types.Array):
                return _array(context, builder, kind, take)
            if isinstance(kind, types.UniTuple):
                return context.make_tuple(builder, kind, [take() for _ in range(kind.count)])
            return builder.bitcast(take(), context.get_value_type(kind))

        return context.make_tuple(builder, arguments, [argument(kind) for kind in kinds])

    return intrinsic(lambda _context, words: (arguments(words), generate))


def _check_self_contained(module: Any, name: str) -> None:
    process = ctypes.CDLL(None)
    for symbol in (*module.functions, *module.global_variables):
        if symbol.is_declaration and not symbol.name.startswith("llvm.") and not hasattr(process, symbol.name):
            raise TypeError(f"the kernel {name} needs {symbol.name} from Numba's run-time library")


def _check_convention(entry: Any) -> None:
    """A call with other arguments than these would crash, not raise."""
    if [argument.type.is_pointer for argument in entry.arguments] != [True] * 3 or not re.search(
        r"^define [^@]*\bi32 @", str(entry), re.MULTILINE
    ):
        raise TypeError("Numba's functions have another calling convention")


def _register(name: Any, body: Callable[..., Any]) -> None:
    overload(name, jit_options=_OPTIONS, strict=False)(lambda *_kinds: body)
    _registered.add(name)


def object_code(function: Callable[..., Any], signature: Signature, machine: Any) -> bytes:
    """Machine code whose symbol `entry` runs `function`."""
    for name, body in ({function: function} | helpers).items():
        if name not in _registered:
            _register(name, body)
    unpack = _unpacker(signature)

    def entry(words: Any) -> int:
        return lowering.as_status(function(*unpack(words)))

    with toolchain.configured(DISABLE_JIT=False):
        compiled = numba.njit(types.int64(types.CPointer(types.int64)), no_cpython_wrapper=True, **_OPTIONS)(entry)
    (result,) = compiled.overloads.values()
    module = llvm.parse_assembly(result.library.optimised())
    module.get_function(result.fndesc.mangled_name).name = "entry"
    _check_convention(module.get_function("entry"))
    _check_self_contained(module, function.__name__)
    return bytes(machine.emit_object(module))
