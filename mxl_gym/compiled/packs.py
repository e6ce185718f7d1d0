"""A pack: eight complex numbers, one a subcarrier, that compiled code treats as one value.

Matrices here are tiny, so loops over their entries do not vectorise. Subcarriers are independent, so
a matrix of packs does the same algebra on eight of them in each SIMD instruction while the code reads
like scalar code. *Blocks* are the K matrices of a connection, stored as (groups of 8, rows, columns)
packs with the spare lanes zero.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from mxl_gym.support.arrays import Array

LANES = 8
PACK = np.dtype([("real", np.float64, LANES), ("imag", np.float64, LANES)])
NARROW_PACK = np.dtype([("real", np.int16, LANES), ("imag", np.int16, LANES)])  # widened on load

MANTISSA_BITS, HALF_ROOT_BITS = 52, int(np.float64(math.sqrt(0.5)).view(np.int64))  # of a double

Pack: TypeAlias = Any


def groups(subcarriers: int) -> int:
    """How many packs hold this many subcarriers."""
    return -(-subcarriers // LANES)


def zeros(shape: tuple[int, ...], dtype: np.dtype[Any] = PACK) -> Array:
    """Zeroed packs, or other entries, that start on a cache line."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def to_blocks(matrices: Array) -> Array:
    """(..., K, rows, columns) numbers -> (..., groups, rows, columns) packs."""
    *batch, count, rows, columns = matrices.shape
    if spare := -count % LANES:
        matrices = np.concatenate([matrices, np.zeros((*batch, spare, rows, columns))], axis=-3)
    lanes_last = np.moveaxis(matrices.reshape(*batch, groups(count), LANES, rows, columns), -3, -1)
    blocks = np.empty(lanes_last.shape[:-1], PACK)
    blocks["real"], blocks["imag"] = lanes_last.real, lanes_last.imag
    return blocks


def from_blocks(blocks: Array, count: int) -> Array:
    """The inverse of `to_blocks`, for `count` subcarriers."""
    *batch, group_count, rows, columns = blocks.shape
    matrices = np.empty((*batch, group_count, LANES, rows, columns), complex)
    matrices.real, matrices.imag = np.moveaxis(blocks["real"], -1, -3), np.moveaxis(blocks["imag"], -1, -3)
    return matrices.reshape(*batch, group_count * LANES, rows, columns)[..., :count, :, :]


class PackType(types.Type):
    def __init__(self, narrow: bool) -> None:
        self.narrow = narrow
        super().__init__("narrow_pack" if narrow else "pack")


_pack = PackType(narrow=False)
PACK_TYPE: Any = _pack  # compiled code allocates packs with it as their dtype
PACK_TYPES: dict[Any, PackType] = {PACK: _pack, NARROW_PACK: PackType(narrow=True)}

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_PAIR = ir.LiteralStructType([_VECTOR] * 2, packed=True)  # packed: an unpickled array may be unaligned
_WORDS = ir.VectorType(ir.IntType(64), LANES)
_ZERO = ir.Constant(_VECTOR, None)
_FLAGS = ("contract", "nnan", "nsz")  # fuse multiply-adds, and drop the work on zero imaginary parts


def _join(builder: Any, real: Any, imag: Any = _ZERO) -> Any:
    return builder.insert_value(builder.insert_value(ir.Constant(_PAIR, None), real, 0), imag, 1)


@register_model(PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: PackType) -> None:
        super().__init__(manager, kind, _PAIR)

    def get_data_type(self) -> Any:
        narrow = ir.LiteralStructType([ir.VectorType(ir.IntType(16), LANES)] * 2, packed=True)
        return narrow if self.fe_type.narrow else _PAIR

    def from_data(self, builder: Any, value: Any) -> Any:
        if not self.fe_type.narrow:
            return value
        return _join(builder, *(builder.sitofp(builder.extract_value(value, i), _VECTOR) for i in (0, 1)))


def _split(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """The real and imaginary vectors of a pack, or of a number repeated in every lane."""
    if isinstance(kind, PackType):
        return [builder.extract_value(value, i) for i in (0, 1)]

    def repeat(number: Any) -> Any:
        first = builder.insert_element(_ZERO, number, cgutils.int32_t(0))
        return builder.shuffle_vector(first, _ZERO, ir.Constant(ir.VectorType(cgutils.int32_t, LANES), None))

    if isinstance(kind, types.Complex):
        return [repeat(builder.extract_value(value, i)) for i in (0, 1)]
    return [repeat(context.cast(builder, value, kind, types.float64)), _ZERO]


def _lowering(emit: Callable[..., tuple[Any, ...]]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [_split(context, builder, *pair) for pair in zip(signature.args, values, strict=True)]
        return _join(builder, *emit(builder, *parts))

    return lower


def _operator(emit: Callable[..., tuple[Any, ...]], *operators: Any) -> None:
    def typer(left: Any, right: Any) -> PackType | None:
        return _pack if isinstance(left, PackType) or isinstance(right, PackType) else None

    for function in operators:
        type_callable(function)(lambda _: typer)
        for kinds in ((PackType, PackType), (PackType, types.Number), (types.Number, PackType)):
            lower_builtin(function, *kinds)(_lowering(emit))


def _multiply(b: Any, x: Any, y: Any) -> tuple[Any, ...]:
    def times(i: int, j: int) -> Any:
        return b.fmul(x[i], y[j], flags=_FLAGS)

    return b.fsub(times(0, 0), times(1, 1), flags=_FLAGS), b.fadd(times(0, 1), times(1, 0), flags=_FLAGS)


_operator(
    lambda b, x, y: tuple(b.fadd(x[i], y[i], flags=_FLAGS) for i in (0, 1)), operator.add, operator.iadd
)
_operator(
    lambda b, x, y: tuple(b.fsub(x[i], y[i], flags=_FLAGS) for i in (0, 1)), operator.sub, operator.isub
)
_operator(_multiply, operator.mul)


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, vectors)


def _unary(emit: Callable[..., tuple[Any, ...]]) -> Any:
    return intrinsic(lambda _, x: (_pack(x), _lowering(emit)))


def _binary(emit: Callable[..., tuple[Any, ...]]) -> Any:
    return intrinsic(lambda _, x, y: (_pack(x, y), _lowering(emit)))


repeated = _unary(lambda b, x: tuple(x))
conj = _unary(lambda b, x: (x[0], b.fneg(x[1])))
real = _unary(lambda b, x: (x[0],))
size = _unary(lambda b, x: (b.fadd(_call(b, "fabs", x[0]), _call(b, "fabs", x[1])),))  # |re| + |im|
# These five act on real parts.
sqrt = _unary(lambda b, x: (_call(b, "sqrt", x[0]),))
reciprocal = _unary(lambda b, x: (b.fdiv(ir.Constant(_VECTOR, [1.0] * LANES), x[0]),))
maximum = _binary(lambda b, x, y: (_call(b, "maxnum", x[0], y[0]),))
minimum = _binary(lambda b, x, y: (_call(b, "minnum", x[0], y[0]),))
copysign = _binary(lambda b, x, y: (_call(b, "copysign", x[0], y[0]),))


@intrinsic
def where_above(_: Any, x: Any, y: Any, chosen: Any, other: Any) -> Any:
    """In each lane, the real part of `chosen` if that of x is above that of y, and else that of `other`."""

    def emit(b: Any, x: Any, y: Any, chosen: Any, other: Any) -> tuple[Any, ...]:
        return (b.select(b.fcmp_ordered(">", x[0], y[0]), chosen[0], other[0]),)

    return _pack(x, y, chosen, other), _lowering(emit)


def _each(value: float) -> Any:
    return ir.Constant(_WORDS if isinstance(value, int) else _VECTOR, [value] * LANES)


def _logarithm(b: Any, x: Any) -> tuple[Any, ...]:
    """As `elementary.log`, to 9 digits."""
    bits = b.bitcast(x[0], _WORDS)
    exponent = b.ashr(b.sub(bits, _each(HALF_ROOT_BITS)), _each(MANTISSA_BITS))
    mantissa = b.bitcast(b.sub(bits, b.shl(exponent, _each(MANTISSA_BITS))), _VECTOR)
    s = b.fdiv(b.fsub(mantissa, _each(1.0)), b.fadd(mantissa, _each(1.0)))
    square, series = b.fmul(s, s), _each(2 / 9)
    for power in (7, 5, 3, 1):
        series = b.fadd(b.fmul(series, square, flags=_FLAGS), _each(2 / power), flags=_FLAGS)
    octaves = b.sitofp(b.trunc(exponent, ir.VectorType(cgutils.int32_t, LANES)), _VECTOR)
    return (b.fadd(b.fmul(octaves, _each(math.log(2.0))), b.fmul(s, series), flags=_FLAGS),)


log = _unary(_logarithm)  # of real parts that are positive and finite


def _exponential(b: Any, x: Any) -> tuple[Any, ...]:
    """2^n exp(r), where r is so small that its series gives 15 digits."""
    n = _call(b, "rint", b.fmul(x[0], _each(1 / math.log(2.0))))
    r, series = b.fsub(x[0], b.fmul(n, _each(math.log(2.0)), flags=_FLAGS), flags=_FLAGS), _ZERO
    for power in range(12, -1, -1):
        series = b.fadd(b.fmul(series, r, flags=_FLAGS), _each(1 / math.factorial(power)), flags=_FLAGS)
    octaves = b.sext(b.fptosi(n, ir.VectorType(cgutils.int32_t, LANES)), _WORDS)
    bits = b.add(b.bitcast(series, _WORDS), b.shl(octaves, _each(MANTISSA_BITS)))
    return (b.select(b.fcmp_ordered(">", x[0], _each(-700.0)), b.bitcast(bits, _VECTOR), _ZERO),)


exp = _unary(_exponential)  # of real parts up to 700; it is 0 from -700 down


@intrinsic
def lane(_: Any, pack: Any, index: Any) -> Any:
    """The real part of one lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(builder.extract_value(values[0], 0), values[1])

    return types.float64(pack, types.intp), lower


def _entry_pointers(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    kind, subcarrier = signature.args[0], values[1]
    group = builder.udiv(subcarrier, subcarrier.type(LANES))
    blocks = context.make_array(kind)(context, builder, values[0])
    pack = cgutils.get_item_pointer(context, builder, kind, blocks, [group, values[2], values[3]])
    numbers = builder.bitcast(pack, ir.DoubleType().as_pointer())
    first = builder.gep(numbers, [builder.urem(subcarrier, subcarrier.type(LANES))])
    return [first, builder.gep(first, [subcarrier.type(LANES)])]


@intrinsic
def read(_: Any, blocks: Any, subcarrier: Any, row: Any, column: Any) -> Any:
    """One complex entry of one subcarrier's matrix."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number = context.make_complex(builder, types.complex128)
        number.real, number.imag = map(builder.load, _entry_pointers(context, builder, signature, values))
        return number._getvalue()

    return types.complex128(blocks, types.intp, types.intp, types.intp), lower


@intrinsic
def write(_: Any, blocks: Any, subcarrier: Any, row: Any, column: Any, number: Any) -> Any:
    """Set one complex entry of one subcarrier's matrix."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for part, pointer in enumerate(_entry_pointers(context, builder, signature, values)):
            builder.store(builder.extract_value(values[4], part), pointer)
        return context.get_dummy_value()

    return types.none(blocks, types.intp, types.intp, types.intp, types.complex128), lower


def _lanes_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    numbers = context.make_array(signature.args[0])(context, builder, values[0])
    lanes = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    return builder.bitcast(builder.gep(numbers.data, [values[1]]), lanes.as_pointer())


@intrinsic
def load(_: Any, numbers: Any, first: Any) -> Any:
    """Eight neighbours in a C-ordered array of floats, from the flat index `first`, as a real pack."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = builder.load(_lanes_pointer(context, builder, signature, values), align=4)
        return _join(builder, builder.fpext(lanes, _VECTOR))

    return _pack(numbers, types.intp), lower


@intrinsic
def store(_: Any, numbers: Any, first: Any, pack: Any) -> Any:
    """The inverse of `load`, for doubles."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _lanes_pointer(context, builder, signature, values)
        builder.store(builder.extract_value(values[2], 0), pointer, align=8)
        return context.get_dummy_value()

    return types.none(numbers, types.intp, pack), lower


@intrinsic
def prefetch(_: Any, row: Any, index: Any) -> Any:
    """Have the processor bring `row[index]` into its cache, while it goes on with other work."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, values[0])
        entry = builder.gep(array.data, [values[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in range(0, context.get_abi_sizeof(context.get_data_type(row.dtype)), 64):
            line = builder.gep(builder.bitcast(entry, cgutils.voidptr_t), [cgutils.intp_t(offset)])
            builder.call(function, [line, *map(cgutils.int32_t, (0, 2, 1))])  # to read, into level 2, data
        return context.get_dummy_value()

    return types.none(row, types.intp), lower
