"""This module gives Numba a SIMD vector type, for loops that LLVM cannot vectorise by itself.

A value of the type holds `LANES` numbers: eight with AVX-512, and otherwise four. It supports + - *
/ with other such values and with floats. Indices are checked only under PARSIM_CHECKED.
"""

import operator
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from parsim.kernels import checked


def _has_wide_registers() -> bool:
    """Returns whether the processor that Numba compiles for has AVX-512."""
    if config.CPU_FEATURES is not None:
        return "+avx512f" in config.CPU_FEATURES
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:
        return False


MOST_LANES = 8
LANES = MOST_LANES if _has_wide_registers() else 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT = ir.IntType(32)


class _Lanes(types.Type):
    pass


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _Lanes("lanes")
Lanes = Any


def _shuffle(builder: Any, a: Any, b: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, LANES), picks))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())


def _checked_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    if checked.ENABLED:
        size = context.make_array(signature.args[0])(context, builder, arguments[0]).nitems
        last = builder.add(arguments[1], arguments[1].type(LANES - 1))
        for index in (arguments[1], last):
            cgutils.do_boundscheck(context, builder, index, size)
    return _address(context, builder, signature, arguments)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Returns array.flat[index : index + LANES] as one vector."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_checked_address(context, builder, signature, arguments), align=8)

    return _LANES(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Writes a vector to array.flat[index : index + LANES]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(
            arguments[2], _checked_address(context, builder, signature, arguments), align=8
        )

    return types.void(array, types.intp, _LANES), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Asks for a cache line ahead of its use. The index may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        address = builder.bitcast(address, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])  # to read, into L2, as data

    return types.void(array, types.intp), emit


@intrinsic
def transposed(typing: Any, rows: Any) -> Any:
    """Transposes a LANES x LANES matrix that is given as a tuple of vectors."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        square = cgutils.unpack_tuple(builder, arguments[0])
        # Each round trades one bit of the row index for one of the column's.
        for bit in (1, 2, 4)[: LANES.bit_length() - 1]:
            low = [LANES + (k ^ bit) if k & bit else k for k in range(LANES)]
            high = [LANES + k if k & bit else k ^ bit for k in range(LANES)]
            square = [
                _shuffle(builder, square[i & ~bit], square[i | bit], high if i & bit else low)
                for i in range(LANES)
            ]
        return context.make_tuple(builder, signature.return_type, square)

    return rows(rows), emit


def _spread(builder: Any, value: Any) -> Any:
    """Returns a vector as it is, and a float as a vector that holds it in every lane."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INT(0))
    return _shuffle(builder, first, first, [0] * LANES)


@intrinsic
def where_below(typing: Any, a: Any, b: Any, if_below: Any, otherwise: Any) -> Any:
    """Returns `if_below` in the lanes where a < b, and else `otherwise`. Any may be a float."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, *choices = (_spread(builder, value) for value in arguments)
        return builder.select(builder.fcmp_ordered("<", a, b), *choices)

    return _LANES(a, b, if_below, otherwise), emit


@intrinsic
def all_below(typing: Any, a: Any, b: Any) -> Any:
    """Returns whether a < b in every lane. Either may be a float."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        below = builder.fcmp_ordered("<", *(_spread(builder, value) for value in arguments))
        bits = builder.bitcast(below, ir.IntType(LANES))
        return builder.icmp_signed("==", bits, bits.type(-1))

    return types.boolean(a, b), emit


def _define(operation: Any, instruction: str) -> None:
    """Defines an arithmetic operator between two vectors, or between a vector and a float."""

    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = [_spread(builder, value) for value in arguments]
            return getattr(builder, instruction)(*operands, flags=("contract",))

        return _LANES(a, b), emit

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba wants the lambda's very signature
        return (lambda a, b: apply(a, b)) if {a, b} - {types.float64} == {_LANES} else None

    overload(operation, jit_options={"forceinline": True})(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
