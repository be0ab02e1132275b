"""LDLᵀ of the KKT matrix, which has a 4×4 block for each bus and each branch, ordered θ, V, α, β.

The diagonal of a KKT matrix is often 0, while ∂P/∂θ and ∂Q/∂V beside it are large. Rotating (θ, α) and
(V, β) at each bus moves them onto the diagonal, so any order of buses is sound, and keeps the inertia.
A pivot block is never inverted, since a stiff limit would then cost twice the digits.
"""

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid._block_product import product_subtracter
from gridshed_trainer.grid._elimination import Elimination
from gridshed_trainer.grid.compiled import kernel

_subtract_product = product_subtracter(4)


@kernel
def factor_symmetric(plan: Elimination, blocks: Floats, turns: Floats, inverse_pivots: Floats) -> None:
    """`blocks` holds those of the buses and the (later, earlier) ones of the links.

    For each bus this finds T with Tᵀ·A·T = D, where A is its block by then and D is diagonal. It leaves T in
    `turns`, and −D⁻¹·(B·T)ᵀ in the place of each of its links' blocks B.
    """
    order, first, later, targets, _ = plan
    buses, pair, turned = len(order), 0, np.empty((1, 4, 4))
    for place in range(buses):
        bus = order[place]
        pivot = (
            (blocks[bus, 0, 0], blocks[bus, 1, 0], blocks[bus, 1, 1], blocks[bus, 2, 0], blocks[bus, 2, 1]),
            (blocks[bus, 2, 2], blocks[bus, 3, 0], blocks[bus, 3, 1], blocks[bus, 3, 2], blocks[bus, 3, 3]),
        )
        columns, inverses = _diagonalised(pivot[0] + pivot[1])
        for i in range(4):
            inverse_pivots[bus, i] = inverses[i]
            for k in range(4):
                turns[bus, k, i] = columns[i][k]
        for link in range(first[place], first[place + 1]):
            own = np.uint64(buses + link)
            for i in range(4):
                for k in range(4):
                    turned[0, i, k] = 0.0
            _subtract_product(turned, 0, blocks, own, turns, bus)
            for i in range(4):
                for k in range(4):
                    blocks[own, i, k] = inverses[i] * turned[0, k, i]
            _subtract_product(blocks, later[link], turned, 0, blocks, own)
            for other in range(buses + first[place], buses + link):
                _subtract_product(blocks, targets[np.uint64(pair)], turned, 0, blocks, other)
                pair += 1


@kernel
def solve_symmetric(
    plan: Elimination, blocks: Floats, turns: Floats, inverse_pivots: Floats, side: Floats
) -> None:
    """In place. `side` has four entries for each bus."""
    order, first, later, _, _ = plan
    x, links = side.reshape(-1, 4), blocks[len(order) :]
    for place in range(len(order)):
        bus = order[place]
        a, b, c, d = x[bus, 0], x[bus, 1], x[bus, 2], x[bus, 3]
        for k in range(4):
            x[bus, k] = (
                turns[bus, 0, k] * a + turns[bus, 1, k] * b + turns[bus, 2, k] * c + turns[bus, 3, k] * d
            )
        a, b, c, d = x[bus, 0], x[bus, 1], x[bus, 2], x[bus, 3]
        for link in range(first[place], first[place + 1]):
            to = later[link]
            for k in range(4):
                x[to, k] += (
                    links[link, 0, k] * a
                    + links[link, 1, k] * b
                    + (links[link, 2, k] * c + links[link, 3, k] * d)
                )
    for place in range(len(order) - 1, -1, -1):
        bus = order[place]
        a, b = x[bus, 0] * inverse_pivots[bus, 0], x[bus, 1] * inverse_pivots[bus, 1]
        c, d = x[bus, 2] * inverse_pivots[bus, 2], x[bus, 3] * inverse_pivots[bus, 3]
        for link in range(first[place], first[place + 1]):
            for k in range(4):
                known = x[later[link], k]
                a, b = a + links[link, 0, k] * known, b + links[link, 1, k] * known
                c, d = c + links[link, 2, k] * known, d + links[link, 3, k] * known
        for k in range(4):
            x[bus, k] = (
                turns[bus, k, 0] * a + turns[bus, k, 1] * b + turns[bus, k, 2] * c + turns[bus, k, 3] * d
            )


@kernel
def _diagonalised(lower: tuple[float, ...]) -> tuple[tuple[tuple[float, ...], ...], tuple[float, ...]]:
    """The columns of T and the entries of D⁻¹, from a block's lower triangle by rows.

    It rotates (θ, α), eliminates that pair from (V, β), and rotates what is left.
    """
    a00, a10, a11, a20, a21, a22, a30, a31, a32, a33 = lower
    cos, sin, first, second = _jacobi(a00, a20, a22)
    v0, v1 = cos * a10 + sin * a21, cos * a21 - sin * a10
    b0, b1 = cos * a30 + sin * a32, cos * a32 - sin * a30
    lv0, lv1, lb0, lb1 = v0 * first, v1 * second, b0 * first, b1 * second
    c, s, third, fourth = _jacobi(
        a11 - lv0 * v0 - lv1 * v1, a31 - lb0 * v0 - lb1 * v1, a33 - lb0 * b0 - lb1 * b1
    )
    v_theta, v_alpha = sin * lv1 - cos * lv0, -sin * lv0 - cos * lv1
    b_theta, b_alpha = sin * lb1 - cos * lb0, -sin * lb0 - cos * lb1
    columns = (
        (cos, 0.0, sin, 0.0),
        (-sin, 0.0, cos, 0.0),
        (c * v_theta + s * b_theta, c, c * v_alpha + s * b_alpha, s),
        (c * b_theta - s * v_theta, -s, c * b_alpha - s * v_alpha, c),
    )
    return columns, (first, second, third, fourth)


@kernel
def _jacobi(a: float, b: float, d: float) -> tuple[float, float, float, float]:
    """Cosine and sine of the least rotation that makes [[a, b], [b, d]] diagonal, and 1 over each entry."""
    half = (a - d) / 2
    tangent = b / (half + np.copysign(np.sqrt(half**2 + b**2), half)) if b != 0 else 0.0
    cosine = 1 / np.sqrt(1 + tangent**2)
    return cosine, tangent * cosine, 1 / (a + tangent * b), 1 / (d - tangent * b)
