"""The LLVM instructions behind `kernels/lanes.py`. Importing this teaches them to numba."""

import operator
from collections.abc import Callable
from functools import wraps
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from smpca_cli.restoration.kernels import lanes

_VECTOR = ir.VectorType(ir.FloatType(), 8)
_INDEX = ir.IntType(32)
_FLAGS = ("contract", "nsz", "arcp")


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("smpca_lanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, 8), order))


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments, with each plain number repeated in all lanes."""
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if kind != _LANES:
            number = context.cast(builder, value, kind, types.float32)
            first = builder.insert_element(ir.Constant(_VECTOR, None), number, _INDEX(0))
            value = _shuffle(builder, first, first, [0] * 8)
        vectors.append(value)
    return vectors


def _on_vectors(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, values: emit(builder, *_vectors(context, builder, signature, values))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        for end in (index, builder.add(index, index.type(7))):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    return builder.bitcast(builder.gep(array.data, [index]), _VECTOR.as_pointer())


def _is_cells(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


def _load(array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4, typ=_VECTOR)

    return (_LANES(array, index), emit) if _is_cells(array) else None


def _store(array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.void(array, index, _LANES), emit) if _is_cells(array) else None


def _splat(number: Any) -> Any:
    return _LANES(number), _on_vectors(lambda builder, vector: vector)


def _larger(a: Any, b: Any) -> Any:
    return _LANES(a, b), _on_vectors(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _smaller(a: Any, b: Any) -> Any:
    return _LANES(a, b), _on_vectors(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


def _below(a: Any, b: Any) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), _VECTOR([1.0] * 8), _VECTOR([0.0] * 8))

    return _LANES(a, b), _on_vectors(emit)


def _bits_below(a: Any, b: Any) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(8)), ir.IntType(64))

    return types.int64(a, b), _on_vectors(emit)


def _lowest_bit(bits: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, _, values: builder.cttz(values[0], cgutils.true_bit)


def _total(a: Any) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        for half in (4, 2, 1):
            vector = builder.fadd(vector, _shuffle(builder, vector, vector, [lane ^ half for lane in range(8)]))
        return builder.extract_element(vector, _INDEX(0))

    return types.float32(a), _on_vectors(emit)


def _transposed(rows: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lines = cgutils.unpack_tuple(builder, values[0])
        stages = (
            ([0, 8, 1, 9, 4, 12, 5, 13], 2, [(0, 1), (2, 3), (4, 5), (6, 7)]),
            ([0, 1, 8, 9, 4, 5, 12, 13], 2, [(0, 2), (1, 3), (4, 6), (5, 7)]),
            ([0, 1, 2, 3, 8, 9, 10, 11], 4, [(0, 4), (1, 5), (2, 6), (3, 7)]),
        )
        for order, shift, pairs in stages:
            orders = order, [lane + shift for lane in order]
            lines = [_shuffle(builder, lines[a], lines[b], picks) for a, b in pairs for picks in orders]
        return context.make_tuple(builder, signature.return_type, lines[::2] + lines[1::2])

    return rows(rows), emit


def _arithmetic(instruction: str) -> Callable[..., Any]:
    emit = _on_vectors(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS))
    return lambda a, b: (_LANES(a, b), emit) if _LANES in (a, b) else None


def _define(function: Any, definition: Callable[..., Any], *patterns: tuple[Any, ...]) -> None:
    """`definition` takes the types of the arguments, and gives the signature and what emits the instructions."""

    @wraps(definition)
    def signature_for(*kinds: Any) -> Any:
        found = definition(*map(types.unliteral, kinds))
        return found and found[0]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return definition(*signature.args)[1](context, builder, signature, values)

    type_callable(function)(lambda context: signature_for)
    for pattern in patterns:
        lower_builtin(function, *pattern)(emit)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operation in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_operation, _arithmetic(_instruction), (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes))

for _definition in (_load, _store, _splat, _total, _transposed, _larger, _smaller, _below, _bits_below, _lowest_bit):
    _define(getattr(lanes, _definition.__name__[1:]), _definition, (types.VarArg(types.Any),))
