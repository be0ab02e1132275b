"""C −= A·B for small square blocks, with each row in one vector register.

This is the inner step of both factorisations. Numba does not vectorise loops this short by itself.
"""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gridshed_agent.core.signals import Floats

# Each of C, A and B is an array of blocks and a place in it. For kernels only, and no place is checked.
BlockProduct = Callable[[Floats, Any, Floats, Any, Floats, Any], None]


def product_subtracter(size: int) -> BlockProduct:
    row_type, lane = ir.VectorType(ir.DoubleType(), size), ir.IntType(32)
    first_lane = ir.Constant(ir.VectorType(lane, size), None)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def entry(operand: int, row: int, column: int) -> Any:
            (array_type, place_type), (array, place) = (
                part[2 * operand : 2 * operand + 2] for part in (signature.args, arguments)
            )
            place = context.cast(builder, place, place_type, types.intp)
            offset = builder.add(builder.mul(place, place.type(size * size)), place.type(row * size + column))
            return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])

        def row_at(operand: int, row: int) -> Any:
            return builder.bitcast(entry(operand, row, 0), row_type.as_pointer())

        right = [builder.load(row_at(2, k), align=8) for k in range(size)]
        for row in range(size):
            total = builder.load(row_at(0, row), align=8)
            for k in range(size):
                factor = builder.insert_element(row_type(None), builder.load(entry(1, row, k)), lane(0))
                factor = builder.shuffle_vector(factor, factor, first_lane)
                product = builder.fmul(factor, right[k], flags=["contract"])
                total = builder.fsub(total, product, flags=["contract"])
            builder.store(total, row_at(0, row), align=8)

    def subtract_product(_: Any, c: Any, at_c: Any, a: Any, at_a: Any, b: Any, at_b: Any) -> Any:
        if not all(array.dtype == types.float64 and array.layout == "C" for array in (c, a, b)):
            return None
        return types.void(c, at_c, a, at_a, b, at_b), emit

    return cast(BlockProduct, intrinsic(subtract_product))
