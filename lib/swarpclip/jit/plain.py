"""The operations of `lanes` and `system` in ordinary Numba, for `fallback`. Lanes are a tuple of eight numbers.

Each operation rounds as its twin in `lowering` does, so that both routes give the same bits.
"""

import operator
import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic, make_attribute_wrapper, models, overload, register_jitable, register_model

from swarpclip.jit import system
from swarpclip.jit.lanes import LANES

_OPTIONS = {"error_model": "numpy"}
_SYMBOLS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "and_": "&", "or_": "|"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}
_jitable = register_jitable(**_OPTIONS)


class Eight(types.Type):
    """A type of its own, since tuples have other meanings for + and <."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Eight({dtype})")


@register_model(Eight)
class _EightModel(models.StructModel):
    def __init__(self, manager: Any, kind: Eight) -> None:
        super().__init__(manager, kind, [("values", types.UniTuple(kind.dtype, LANES))])


make_attribute_wrapper(Eight, "values", "values")


@intrinsic
def _eight(_typing: Any, values: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_value(context.get_value_type(signature.return_type)(None), args[0], 0)

    return Eight(values.dtype)(values), code


def _each(formula: str, arguments: str, kinds: tuple[Any, ...], result: Any, operand: Any = None) -> Any:
    """The function that gives `formula` in each lane {i}, where the one-letter `arguments` have types `kinds`.

    In the formula, {a} is that lane of the argument a, or else a itself as a number of the type `operand`.
    """
    lines = [f"def each({', '.join(arguments)}):"]
    terms = {}
    for name, kind in zip(arguments, kinds, strict=True):
        terms[name] = f"{name}_[{{i}}]" if isinstance(kind, Eight) else f"{name}_"
        if isinstance(kind, Eight) or operand is not None:
            lines.append(f"{name}_ = {name}.values" if isinstance(kind, Eight) else f"{name}_ = operand({name})")
    formula = formula.format(i="{i}", **terms)
    lines.append(f"return eight(({', '.join(f'result({formula.format(i=i)})' for i in range(LANES))}))")
    names = {"eight": _eight, "result": result, "operand": operand, "np": np, "__name__": __name__}
    exec("\n    ".join(lines), names)
    return names["each"]


def _common(*kinds: Any) -> Any:
    """The type of number in the lanes among the operands, or None."""
    found = {kind.dtype for kind in kinds if isinstance(kind, Eight)}
    return found.pop() if len(found) == 1 else None


def _elementwise(function: Any, formula: str, count: int, result: Any = None, **options: Any) -> None:
    def choose(*kinds: Any) -> Any:
        dtype = _common(*kinds)
        return dtype and _each(formula, "abc"[:count], kinds, result or dtype, dtype)

    # Numba wants the same parameters here as in the function that is returned.
    choosers = [lambda a: choose(a), lambda a, b: choose(a, b), lambda a, b, c: choose(a, b, c)]  # noqa: PLW0108
    overload(function, jit_options=_OPTIONS | options)(choosers[count - 1])


def _operation(choose: Callable[..., Any] | None = None) -> Any:
    """A name for kernels to call; `choose` gives its code for the types of the arguments."""

    def name(*_args: Any) -> Any:
        raise TypeError("only compiled code can call this")

    if choose:
        overload(name, jit_options=_OPTIONS)(choose)
    return name


for _name, _symbol in _SYMBOLS.items():
    for _spelling in (_name, "i" + _name.rstrip("_")):
        _elementwise(getattr(operator, _spelling), f"{{a}} {_symbol} {{b}}", 2)
for _name, _symbol in _COMPARISONS.items():
    _elementwise(getattr(operator, _name), f"{{a}} {_symbol} {{b}}", 2, types.boolean)
_elementwise(operator.invert, "~{a}", 1)
_elementwise(abs, "abs({a})", 1)

fma, sqrt = _operation(), _operation()
_elementwise(fma, "{a} * {b} + {c}", 3, fastmath={"contract"})
_elementwise(sqrt, "np.sqrt({a})", 1)

load = _operation(lambda a, b: _each("a.flat[b + {i}]", "ab", (a, b), a.dtype))
gather = _operation(lambda a, b: _each("a.flat[{b}]", "ab", (a, b), a.dtype))
splat = _operation(lambda a: _each("a", "a", (a,), a))
ramp = _operation(lambda: _each("{i}", "", (), types.int32))
convert = _operation(lambda a, b: _each("{a}", "ab", (a, b), b.instance_type))
where = _operation(lambda a, b, c: _each("({b}, {c})[int(not {a})]", "abc", (a, b, c), _common(b, c), _common(b, c)))


@_jitable
def minimum(a: Any, b: Any) -> Any:
    return where(a < b, a, b)


@_jitable
def maximum(a: Any, b: Any) -> Any:
    return where(a > b, a, b)


@_jitable
def prefetch(array: Any, index: int) -> None:
    pass


@_jitable
def item(array: Any, index: int) -> Any:
    return array.flat[index]


@_jitable
def lane(values: Any, index: int) -> Any:
    return values.values[index]


@_operation
def store(array: Any, index: Any, values: Any) -> Any:
    def of_lanes(array: Any, index: Any, values: Any) -> Any:
        for i in range(LANES):
            array.flat[index + i] = values.values[i]

    def of_number(array: Any, index: Any, values: Any) -> Any:
        for i in range(LANES):
            array.flat[index + i] = values

    return of_lanes if isinstance(values, Eight) else of_number


@_jitable
def total(values: Any) -> Any:
    v = values.values
    return ((v[0] + v[4]) + (v[2] + v[6])) + ((v[1] + v[5]) + (v[3] + v[7]))


@_jitable
def bits(condition: Any) -> int:
    found = 0
    for i in range(LANES):
        found |= int(condition.values[i]) << i
    return found


@_jitable
def _column(rows: Any, i: int) -> Any:
    a, b, c, d, e, f, g, h = rows
    return _eight((lane(a, i), lane(b, i), lane(c, i), lane(d, i), lane(e, i), lane(f, i), lane(g, i), lane(h, i)))


@_jitable
def transpose(rows: Any) -> Any:
    first = _column(rows, 0), _column(rows, 1), _column(rows, 2), _column(rows, 3)
    return first + (_column(rows, 4), _column(rows, 5), _column(rows, 6), _column(rows, 7))  # noqa: RUF005


@_operation
def shaped(array: Any, start: Any, shape: Any) -> Any:
    def view(array: Any, start: Any, shape: Any) -> Any:
        size = 1
        for length in shape:
            size *= length
        return array.ravel()[start : start + size].reshape(shape)

    return view


@_jitable
def open_file(buffer: Any, start: int) -> int:
    with numba.objmode(descriptor="int64"):
        descriptor = system.open_file(buffer, start)
    return int(descriptor)


@_jitable
def close_file(descriptor: int) -> int:
    with numba.objmode(status="int64"):
        status = system.close_file(descriptor)
    return int(status)


def _transfer(write: bool, descriptor: int, buffer: Any, start: int, size: int, position: int) -> int:
    """Like C's calls, it returns -1 for an error."""
    try:
        return (system.write_at if write else system.read_at)(descriptor, buffer, start, size, position)
    except OSError:
        return -1


@_jitable
def read_at(descriptor: int, buffer: Any, start: int, size: int, position: int) -> int:
    with numba.objmode(count="int64"):
        count = _transfer(False, descriptor, buffer, start, size, position)
    return int(count)


@_jitable
def write_at(descriptor: int, buffer: Any, start: int, size: int, position: int) -> int:
    with numba.objmode(count="int64"):
        count = _transfer(True, descriptor, buffer, start, size, position)
    return int(count)


@_operation
def big_endian(value: Any) -> Any:
    kind, size = value, value.bitwidth // 8

    def turned(value: Any) -> Any:
        result = np.int64(0)
        for byte in range(size):
            result = (result << 8) | ((np.int64(value) >> (8 * byte)) & 255)
        return kind(result)

    def kept(value: Any) -> Any:
        return value

    return turned if sys.byteorder == "little" else kept


@_jitable
def word_at(buffer: Any, start: int) -> int:
    word = 0
    for byte in range(8):
        word = (word << 8) | buffer.flat[start + byte]
    return word


@_jitable
def top_bits(word: int, count: int) -> int:
    return (word >> (64 - count)) & ~(-1 << count) if count else 0


@_jitable
def leading_zeros(word: int) -> int:
    count = 0
    while count < 64 and word >= 0:
        word, count = word << 1, count + 1
    return count
