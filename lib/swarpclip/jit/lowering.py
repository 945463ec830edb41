"""LLVM code for the operations of `lanes` and `system`. Imported only to compile."""

import operator
import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import models, register_model
from numba.np.arrayobj import populate_array

from swarpclip.jit import lanes, system
from swarpclip.jit.lanes import LANES

I8, I32, I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = types.unliteral(dtype)
        super().__init__(f"Lanes({self.dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


class _Call:
    """One use of an operation: its LLVM arguments, their Numba types, and ways to build code from them."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.context, self.build, self.args = context, builder, args
        self.kinds, self.result = signature.args, signature.return_type

    def scalar(self, index: int, kind: Any = types.int64) -> Any:
        return self.context.cast(self.build, self.args[index], self.kinds[index], kind)

    def vector(self, index: int, kind: Vector) -> Any:
        if isinstance(self.kinds[index], Vector):
            return self.args[index]
        empty = ir.Constant(self.context.get_value_type(kind), ir.Undefined)
        first = self.build.insert_element(empty, self.scalar(index, kind.dtype), I32(0))
        return self.shuffle(first, first, [0] * LANES)

    def operands(self, start: int = 0) -> list[Any]:
        return [self.vector(index, _common(*self.kinds[start:])) for index in range(start, len(self.args))]

    def shuffle(self, a: Any, b: Any, order: list[int]) -> Any:
        return self.build.shuffle_vector(a, b, ir.Constant(ir.VectorType(I32, LANES), order))

    def address(self, offset: Any, pointee: Any = None, array: int = 0) -> Any:
        data = self.context.make_array(self.kinds[array])(self.context, self.build, self.args[array]).data
        pointer = self.build.gep(data, [offset], inbounds=True)
        return pointer if pointee is None else self.build.bitcast(pointer, pointee.as_pointer())

    def function(self, name: str, result: Any, *args: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in args])
        return self.build.call(cgutils.get_or_insert_function(self.build.module, kind, name), args)

    def math(self, name: str) -> Any:
        values = self.operands()
        return self.function(f"llvm.{name}.v{LANES}f{self.result.dtype.bitwidth}", values[0].type, *values)

    def compare(self, symbol: str) -> Any:
        real = isinstance(_common(*self.kinds).dtype, types.Float)
        return (self.build.fcmp_ordered if real else self.build.icmp_signed)(symbol, *self.operands())

    def from_big_endian(self, value: Any) -> Any:
        return value if sys.byteorder == "big" or value.type.width == 8 else self.build.bswap(value)


def _common(*kinds: Any) -> Any:
    """The one type of lanes among the operands, or None."""
    found = {kind for kind in kinds if isinstance(kind, Vector)}
    return found.pop() if len(found) == 1 else None


def _define(function: Any, result: Callable[..., Any], code: Callable[[_Call], Any], *patterns: Any) -> None:
    """Teach Numba a function: its result type for given argument types (None if it has none), and its code."""

    class Template(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, _keywords: Any) -> Any:
            kinds = [types.unliteral(kind) for kind in kinds]
            kind = result(*kinds)
            return None if kind is None else kind(*kinds)

    infer_global(function)(Template)
    for pattern in patterns or [(types.VarArg(types.Any),)]:
        lower_builtin(function, *pattern)(lambda *arguments: code(_Call(*arguments)))


def _store(call: _Call) -> Any:
    values = call.vector(2, Vector(call.kinds[0].dtype))
    call.build.store(values, call.address(call.scalar(1), values.type), align=1)
    return call.context.get_dummy_value()


def _prefetch(call: _Call) -> Any:
    data = call.context.make_array(call.kinds[0])(call.context, call.build, call.args[0]).data
    place = call.build.bitcast(call.build.gep(data, [call.scalar(1)]), I8.as_pointer())
    call.function("llvm.prefetch.p0", ir.VoidType(), place, I32(0), I32(2), I32(1))  # To read, second cache, data.
    return call.context.get_dummy_value()


def _gather(call: _Call) -> Any:
    values = ir.Constant(call.context.get_value_type(call.result), ir.Undefined)
    for index in map(I32, range(LANES)):
        value = call.build.load(call.address(call.build.extract_element(call.args[1], index)))
        values = call.build.insert_element(values, value, index)
    return values


def _convert(call: _Call) -> Any:
    source, target = call.kinds[0].dtype, call.result.dtype
    wider, signed = target.bitwidth > source.bitwidth, getattr(source, "signed", True)
    if isinstance(source, types.Float):
        name = "fptosi" if isinstance(target, types.Integer) else "fpext" if wider else "fptrunc"
    elif isinstance(target, types.Float):
        name = "sitofp" if signed else "uitofp"
    else:
        name = ("sext" if signed else "zext") if wider else "trunc"
    return getattr(call.build, name)(call.args[0], call.context.get_value_type(call.result))


def _total(call: _Call) -> Any:
    values = call.args[0]
    add = call.build.fadd if isinstance(call.result, types.Float) else call.build.add
    for step in (4, 2, 1):
        values = add(values, call.shuffle(values, values, [index ^ step for index in range(LANES)]))
    return call.build.extract_element(values, I32(0))


def _transpose(call: _Call) -> Any:
    rows = cgutils.unpack_tuple(call.build, call.args[0])
    for step, low, high in (
        (1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
        (2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
        (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
    ):
        rows = [call.shuffle(rows[i & ~step], rows[i | step], high if i & step else low) for i in range(LANES)]
    return call.context.make_tuple(call.build, call.result, [rows[i] for i in (0, 2, 1, 3, 4, 6, 5, 7)])


def _transfer(name: str) -> Callable[[_Call], Any]:
    def code(call: _Call) -> Any:
        buffer = call.build.gep(call.address(I64(0), I8, array=1), [call.scalar(2)])
        return call.function(name, I64, call.scalar(0, types.int32), buffer, call.scalar(3), call.scalar(4))

    return code


def _shaped(call: _Call) -> Any:
    lengths = zip(cgutils.unpack_tuple(call.build, call.args[2]), call.kinds[2], strict=True)
    shape = [call.context.cast(call.build, length, kind, types.int64) for length, kind in lengths]
    return view_of(call.context, call.build, call.result, call.address(call.scalar(1)), shape)


def view_of(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    """A C-contiguous array that does not own its data."""
    array = context.make_array(kind)(context, builder)
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


def _open_file(call: _Call) -> Any:
    name = call.build.gep(call.address(I64(0), I8), [call.scalar(1)])
    return call.build.sext(call.function("open", I32, name, I32(system.READING)), I64)


def _operator(name: str) -> Callable[[_Call], Any]:
    def code(call: _Call) -> Any:
        if name in _COMPARISONS:
            return call.compare(_COMPARISONS[name])
        real = isinstance(call.result.dtype, types.Float)
        return getattr(call.build, _ARITHMETIC[name] if real else name)(*call.operands())

    return code


def _register_operators() -> None:
    either = (Vector, Vector), (Vector, types.Number), (types.Number, Vector)
    for name in (*_ARITHMETIC, "and_", "or_"):
        for spelling in (name, "i" + name.rstrip("_")):
            _define(getattr(operator, spelling), _common, _operator(name), *either)
    for name in _COMPARISONS:
        _define(getattr(operator, name), lambda *k: _common(*k) and Vector(types.boolean), _operator(name), *either)
    _define(operator.invert, _common, lambda c: c.build.not_(c.args[0]), (Vector,))
    _define(abs, _common, lambda c: c.math("fabs"), (Vector,))


def _register_lanes() -> None:
    def load(call: _Call) -> Any:
        return call.build.load(call.address(call.scalar(1), call.context.get_value_type(call.result)), align=1)

    def storable(array: Any, _index: Any, values: Any) -> Any:
        return types.none if not isinstance(values, Vector) or values.dtype == array.dtype else None

    _define(lanes.item, lambda a, _: a.dtype, lambda c: c.build.load(c.address(c.scalar(1))))
    _define(lanes.load, lambda a, _: Vector(a.dtype), load)
    _define(lanes.store, storable, _store)
    _define(lanes.prefetch, lambda *_: types.none, _prefetch)
    _define(lanes.gather, lambda a, _: Vector(a.dtype), _gather)
    _define(lanes.splat, Vector, lambda c: c.vector(0, c.result))
    _define(lanes.ramp, lambda: Vector(types.int32), lambda _: ir.VectorType(I32, LANES)(list(range(LANES))), ())
    _define(lanes.lane, lambda v, _: v.dtype, lambda c: c.build.extract_element(c.args[0], c.args[1]))
    _define(lanes.convert, lambda _, kind: Vector(kind.instance_type), _convert)
    _define(lanes.fma, _common, lambda c: c.math("fmuladd"))
    _define(lanes.sqrt, _common, lambda c: c.math("sqrt"))
    _define(lanes.where, lambda _, *k: _common(*k), lambda c: c.build.select(c.args[0], *c.operands(1)))
    _define(lanes.minimum, _common, lambda c: c.build.select(c.compare("<"), *c.operands()))
    _define(lanes.maximum, _common, lambda c: c.build.select(c.compare(">"), *c.operands()))
    _define(lanes.total, lambda v: v.dtype, _total)
    _define(lanes.bits, lambda _: types.int64, lambda c: c.build.zext(c.build.bitcast(c.args[0], I8), I64))
    _define(lanes.transpose, lambda rows: rows, _transpose)


def as_status(result: int | None) -> int:
    """A kernel's result as an int64."""
    return result or 0


def register() -> None:
    """Make the operations known to Numba."""

    def int64(*_kinds: Any) -> Any:
        return types.int64

    def word_at(call: _Call) -> Any:
        return call.from_big_endian(call.build.load(call.address(call.scalar(1), I64), align=1))

    def top_bits(call: _Call) -> Any:
        return call.build.lshr(call.build.lshr(call.scalar(0), I64(1)), call.build.sub(I64(63), call.scalar(1)))

    _register_operators()
    _register_lanes()
    _define(system.shaped, lambda array, _, shape: types.Array(array.dtype, len(shape), "C"), _shaped)
    _define(system.open_file, int64, _open_file)
    _define(system.close_file, int64, lambda c: c.build.sext(c.function("close", I32, c.scalar(0, types.int32)), I64))
    _define(system.read_at, int64, _transfer("pread"))
    _define(system.write_at, int64, _transfer("pwrite"))
    _define(system.big_endian, lambda kind: kind, lambda c: c.from_big_endian(c.args[0]))
    _define(system.word_at, int64, word_at)
    _define(system.leading_zeros, int64, lambda c: c.build.ctlz(c.scalar(0), ir.IntType(1)(0)))
    _define(system.top_bits, int64, top_bits)
    _define(as_status, int64, lambda c: I64(0) if c.kinds[0] == types.none else c.scalar(0))
