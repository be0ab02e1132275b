"""Writes an encoder, its network and its guard as one ONNX graph."""

import numpy as np
import onnx

from gridshed_agent.core.card import GRAPH_INPUT, GRAPH_OUTPUTS
from gridshed_trainer.learning.graph import GraphBuilder, add_network, add_scaling, add_zeros, finish_graph
from gridshed_trainer.learning.network import Layers
from gridshed_trainer.learning.ranged import encoding
from gridshed_trainer.learning.ranged.encoding import Encoder
from gridshed_trainer.learning.ranged.guard import RangeGuard, StepPatterns

# The novelty of a step that breaks the balance, or of a state far out. No threshold is near it.
_REFUSED = 1000.0


def build_range_graph(
    encoder: Encoder, layers: Layers, price_scale: float, guard: RangeGuard
) -> onnx.ModelProto:
    op = GraphBuilder()
    gate = add_network(op, _encoded(op, encoder, len(guard.centre) // 2), layers, price_scale)
    return _with_guard(op, gate, guard)


def build_waiting_graph(guard: RangeGuard) -> onnx.ModelProto:
    """For a bus that no outage calls on: no price and a closed gate, but it knows what is unfamiliar."""
    op = GraphBuilder()
    add_zeros(op, GRAPH_OUTPUTS[:-1])
    return _with_guard(op, "gate", guard)


def _with_guard(op: GraphBuilder, gate: str, guard: RangeGuard) -> onnx.ModelProto:
    size = len(guard.centre) // 2
    centred = op("Sub", GRAPH_INPUT, guard.centre)
    acting = _squared_distance(op, centred, guard.acting)
    anything = op("Min", acting, _squared_distance(op, centred, guard.calm))
    nearest = op("Where", op("Less", gate, 0.5), anything, acting)
    novelty = op("Sqrt", op("Div", nearest, float(size)))
    op("Where", _refused(op, centred, guard), _REFUSED, novelty, name="novelty")
    return finish_graph(op, 2 * size)


def _encoded(op: GraphBuilder, encoder: Encoder, size: int) -> str:
    """As `encoding.encode`."""
    padding = np.eye(size, len(encoder.direction))
    pre, step = (op("MatMul", GRAPH_INPUT, np.kron(half[:, None], padding)) for half in np.eye(2))
    post, turned = op("Add", pre, step), op("MatMul", step, encoder.direction)
    length = op("Sqrt", op("Add", op("ReduceSumSquare", turned, axes=[1]), 1.0))
    before, after = (
        op("Sqrt", op("Add", op("MatMul", op("Mul", state, state), encoder.squares), encoding.TINY))
        for state in (pre, post)
    )

    def beyond(value: str, start: float, unit: float) -> str:
        return op("Asinh", op("Div", op("Relu", op("Sub", value, start)), unit))

    near = beyond(after, *encoding.AFTER)
    leaving = op("Div", op("Mul", near, op("MatMul", post, encoder.outflow)), after)
    blocks = (
        add_scaling(op, op("Concat", pre, step, axis=1), encoder.scaling),
        op("Div", op("Mul", turned, encoding.DIRECTION_GAIN), length),
        op("Add", op("Mul", op("Log", length), encoding.LENGTH_GAIN), encoding.LENGTH_OFFSET),
        near,
        beyond(before, *encoding.BEFORE),
        op("ReduceSum", leaving, [1]),
        beyond(op("Gemm", post, encoder.voltage, encoder.voltage_offset), 0.0, 1.0),
    )
    return op("Concat", *blocks, axis=1)


def _squared_distance(op: GraphBuilder, centred: str, patterns: StepPatterns) -> str:
    flat = op("Gemm", centred, patterns.weights.reshape(len(patterns.weights), -1), patterns.offset.ravel())
    squares = op("ReduceSumSquare", op("Reshape", flat, [-1, *patterns.offset.shape]), axes=[2], keepdims=0)
    return op("ReduceMin", squares, axes=[1], keepdims=0)


def _refused(op: GraphBuilder, centred: str, guard: RangeGuard) -> str:
    sizes = op("Abs", centred)
    allowed = op(
        "Add", op("MatMul", sizes, guard.imbalance_share * np.abs(guard.balance)), guard.imbalance_mw
    )
    active = np.diag(np.abs(guard.balance[len(guard.balance) // 2 :]))
    after = op("MatMul", GRAPH_INPUT, np.vstack((active, active))[:, active.any(axis=0)])
    flows = op("Sqrt", op("ReduceSumSquare", after, axes=[1], keepdims=0))
    allowed = op("Add", allowed, op("Mul", flows, guard.flow_share))
    unbalanced = op("Greater", op("Abs", op("MatMul", centred, guard.balance)), allowed)
    farthest = op("ReduceMax", op("Mul", sizes, guard.reach), axes=[1], keepdims=0)
    return op("Or", unbalanced, op("Greater", farthest, 1.0))
