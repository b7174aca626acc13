"""Add the few operations that numba lacks, written in LLVM's portable vector IR.

A *lane* is one place in a vector. A comparison of `LANES` values gives one word, a bit for each.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

#: The values that one `near_lanes` or `lanes_under` compares.
LANES = 64

#: 2 ** 64 over the golden ratio. A multiplication by it mixes the bits of a hash.
GOLDEN_RATIO = 0x9E3779B97F4A7C15

#: The words of a packed set that `jaccard_function` takes at a time.
SET_WORDS = 8

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_EIGHT = ir.VectorType(ir.DoubleType(), 8)


@intrinsic
def squared_distance(typing: Any, coords: Any, i: Any, j: Any) -> Any:
    """Return sum((coords[i] - coords[j]) ** 2), for rows of eight or more float64.

    It takes eight axes at a time, to the very end, so no slow scalar loop finishes the row.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, values[0])
        size = builder.extract_value(array.shape, 1)
        rows = [builder.gep(array.data, [builder.mul(row, size)]) for row in values[1:]]
        zeros = ir.Constant(_EIGHT, None)
        total = cgutils.alloca_once_value(builder, zeros)

        def add(start: Any, counted: Any) -> None:
            places = (builder.bitcast(builder.gep(r, [start]), _EIGHT.as_pointer()) for r in rows)
            delta = builder.fsub(*(builder.load(place, align=8) for place in places))
            delta = delta if counted is None else builder.select(counted, delta, zeros)
            square = builder.fmul(delta, delta, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), square, flags=["contract"]), total)

        with cgutils.for_range(builder, builder.lshr(size, _I64(3))) as eight:
            add(builder.shl(eight.index, _I64(3)), None)
        # The last eight axes once more, counting only those that the loop has not.
        seen = builder.sub(_I64(8), builder.and_(size, _I64(7)))
        fresh = builder.trunc(builder.shl(_I64(255), seen), ir.IntType(8))
        add(builder.sub(size, _I64(8)), builder.bitcast(fresh, ir.VectorType(ir.IntType(1), 8)))
        vector = builder.load(total)
        for half in (4, 2, 1):
            order = ir.Constant(ir.VectorType(_I32, 8), [lane ^ half for lane in range(8)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, order))
        return builder.extract_element(vector, _I32(0))

    return types.float64(coords, types.uint64, types.uint64), build


@intrinsic
def call_distance(typing: Any, function: Any, flag: Any, a: Any, b: Any, size: Any) -> Any:
    """Call `double function(int64 *flag, double *a, double *b, int64 size)`, all by address."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = cgutils.voidptr_t
        shape = ir.FunctionType(ir.DoubleType(), [pointer, pointer, pointer, _I64])
        arguments = [builder.inttoptr(value, pointer) for value in values[1:4]]
        return builder.call(
            builder.inttoptr(values[0], shape.as_pointer()), [*arguments, values[4]]
        )

    return types.float64(*[types.int64] * 5), build


@intrinsic
def jaccard_function(typing: Any) -> Any:
    """Return the address of a function for `call_distance` that measures two packed sets.

    A set is a multiple of `SET_WORDS` words. The first has its size in its lower half, and the
    others hold its bits. Two sets that differ in d bits have a union of (size + size + d) / 2.
    """

    def build(context: Any, outer: Any, signature: Any, values: Any) -> Any:
        words = ir.VectorType(_I64, SET_WORDS)
        shape = ir.FunctionType(ir.DoubleType(), [*[cgutils.voidptr_t] * 3, _I64])
        function = ir.Function(outer.module, shape, "beam_fkc_jaccard")
        builder, (_, *sets, length) = ir.IRBuilder(function.append_basic_block()), function.args
        count_bits = cgutils.get_or_insert_function(
            outer.module, ir.FunctionType(words, [words]), f"llvm.ctpop.v{SET_WORDS}i64"
        )
        starts = [builder.bitcast(each, words.as_pointer()) for each in sets]
        total = cgutils.alloca_once_value(builder, ir.Constant(words, None))
        with cgutils.for_range(builder, builder.udiv(length, _I64(SET_WORDS))) as part:
            own = (builder.load(builder.gep(start, [part.index]), align=8) for start in starts)
            counts = builder.call(count_bits, [builder.xor(*own)])
            builder.store(builder.add(builder.load(total), counts), total)
        vector = builder.load(total)
        for half in (4, 2, 1):
            order = ir.Constant(ir.VectorType(_I32, 8), [lane ^ half for lane in range(8)])
            vector = builder.add(vector, builder.shuffle_vector(vector, vector, order))
        heads = [builder.load(builder.bitcast(each, _I64.as_pointer())) for each in sets]
        in_heads = builder.ctpop(builder.xor(*heads))
        differ = builder.sub(builder.extract_element(vector, _I32(0)), in_heads)
        sizes = builder.and_(builder.add(*heads), _I64(0xFFFFFFFF))
        union = builder.lshr(builder.add(sizes, differ), _I64(1))
        union = builder.select(builder.icmp_signed(">", union, _I64(0)), union, _I64(1))
        builder.ret(builder.fdiv(*(builder.sitofp(n, ir.DoubleType()) for n in (differ, union))))
        return outer.ptrtoint(function, _I64)

    return types.int64(), build


@intrinsic
def near_lanes(typing: Any, tiles: Any, tile: Any, projections: Any, row: Any, limit: Any) -> Any:
    """Return a bit for each of a tile's points: whether it is near a row's projection.

    Bit j is set if sum((tiles[tile, :, j] - projections[row]) ** 2) <= limit, in float32.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        many = context.make_array(signature.args[0])(context, builder, values[0])
        one = context.make_array(signature.args[2])(context, builder, values[2])
        axes = builder.extract_value(one.shape, 1)
        columns = builder.gep(many.data, [builder.mul(values[1], builder.mul(axes, _I64(LANES)))])
        point = builder.gep(one.data, [builder.mul(values[3], axes)])
        total = cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, None))
        with cgutils.for_range(builder, axes) as axis:
            column = builder.gep(columns, [builder.mul(axis.index, _I64(LANES))])
            lanes = builder.load(builder.bitcast(column, _VECTOR.as_pointer()), align=4)
            own = _splat(builder, builder.load(builder.gep(point, [axis.index])))
            delta = builder.fsub(lanes, own)
            square = builder.fmul(delta, delta, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), square, flags=["contract"]), total)
        near = builder.fcmp_ordered("<=", builder.load(total), _splat(builder, values[4]))
        return builder.bitcast(near, _I64)

    return types.uint64(tiles, types.int64, projections, types.int64, types.float32), build


@intrinsic
def lanes_under(typing: Any, values: Any, start: Any, stop: Any, limit: Any) -> Any:
    """Return a bit for each of the float32 values from `start`: whether it is under `limit`.

    Bit j is set if start + j < stop and values[start + j] < limit. It reads 64 values whatever
    `stop` is, so the array's memory must go on that far.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        first = builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())
        under = builder.fcmp_ordered(
            "<", builder.load(first, align=4), _splat(builder, arguments[3])
        )
        left = builder.sub(arguments[2], arguments[1])
        some = builder.not_(builder.shl(_I64(-1), left))
        wanted = builder.select(builder.icmp_signed("<", left, _I64(LANES)), some, _I64(-1))
        return builder.and_(builder.bitcast(under, _I64), wanted)

    return types.uint64(values, types.int64, types.int64, types.float32), build


@intrinsic
def highest_bit(typing: Any, word: Any) -> Any:
    """Return the position of the highest set bit of a word that is not zero."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sub(_I64(63), builder.ctlz(values[0], cgutils.true_bit))

    return types.int64(types.uint64), build


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """Return the position of the lowest set bit of a word that is not zero."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.uint64), build


@intrinsic
def popcount(typing: Any, word: Any) -> Any:
    """Count the bits that are set."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ctpop(values[0])

    return types.int64(types.uint64), build


def _splat(builder: Any, value: Any) -> Any:
    """Emit a vector that has this value in every lane."""
    vector = builder.insert_element(ir.Constant(_VECTOR, None), value, _I32(0))
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_I32, LANES), None))
