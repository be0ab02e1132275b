"""Writes a network, its scaling and its guard as one ONNX graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from gridshed_agent.core.card import GRAPH_INPUT, GRAPH_OUTPUTS
from gridshed_trainer.learning.guard import Guard, Patterns
from gridshed_trainer.learning.network import LARGEST_Z, Layers
from gridshed_trainer.learning.scaling import Scaling

# The newest onnx writes versions that onnxruntime refuses; these load everywhere.
_IR_VERSION = 8
_OPSET = 17


class GraphBuilder:
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[TensorProto] = []

    def __call__(self, op: str, *inputs: Any, name: str = "", **attributes: Any) -> str:
        """Add a node and return its output's name. An input that is not a name becomes a constant."""
        name = name or f"{op.lower()}_{len(self.nodes)}"
        names = [value if isinstance(value, str) else self._constant(value) for value in inputs]
        self.nodes.append(helper.make_node(op, names, [name], **attributes))
        return name

    def _constant(self, value: Any) -> str:
        array = np.asarray(value)
        array = array.astype(np.int64 if array.dtype.kind == "i" else np.float32)
        self.constants.append(numpy_helper.from_array(array, f"constant_{len(self.constants)}"))
        return self.constants[-1].name


def build_graph(scaling: Scaling, layers: Layers, price_scale: float, guard: Guard) -> onnx.ModelProto:
    op = GraphBuilder()
    gate = add_network(op, add_scaling(op, GRAPH_INPUT, scaling), layers, price_scale)
    acting = _squared_distance(op, guard.acting)
    anything = op("Min", acting, _squared_distance(op, guard.calm))
    nearest = op("Where", op("Less", gate, 0.5), anything, acting)
    op("Sqrt", op("Div", op("Abs", nearest), float(len(scaling.mean))), name="novelty")
    return finish_graph(op, len(scaling.mean))


def add_scaling(op: GraphBuilder, features: str, scaling: Scaling) -> str:
    linear = op("Gemm", op("Sub", features, scaling.mean), scaling.weights, scaling.offset)
    return op("Mul", op("Asinh", linear), scaling.gain)


def add_network(op: GraphBuilder, x: str, layers: Layers, price_scale: float) -> str:
    """Adds the outputs for both prices and the gate, and returns the last."""
    for weights, biases in layers[:-1]:
        x = op("Relu", op("Gemm", x, weights, biases))
    outputs = op("Gemm", x, *layers[-1])
    z = op("Clip", op("MatMul", outputs, [[1.0, 1.0], [0.0, 1.0], [0.0, 0.0]]), -LARGEST_Z, LARGEST_Z)
    prices = op("Mul", op("Sinh", z), price_scale)
    op("Gather", prices, 0, axis=1, name="alpha")
    op("Gather", prices, 1, axis=1, name="alpha_shed")
    return op("Sigmoid", op("Gather", outputs, 2, axis=1), name="gate")


def add_zeros(op: GraphBuilder, outputs: Sequence[str]) -> None:
    first = op("Gather", GRAPH_INPUT, 0, axis=1)
    for name in outputs:
        op("Sub", first, first, name=name)


def finish_graph(op: GraphBuilder, features: int) -> onnx.ModelProto:
    graph = helper.make_graph(
        op.nodes,
        "gridshed",
        [helper.make_tensor_value_info(GRAPH_INPUT, TensorProto.FLOAT, ["cases", features])],
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["cases"]) for name in GRAPH_OUTPUTS],
        op.constants,
    )
    model = helper.make_model(
        graph,
        ir_version=_IR_VERSION,
        opset_imports=[helper.make_opsetid("", _OPSET)],
        producer_name="gridshed",
    )
    onnx.checker.check_model(model)
    return model


def _squared_distance(op: GraphBuilder, patterns: Patterns) -> str:
    """To the nearest pattern. Arrays are [pattern, case, feature], so that one MatMul serves them all."""
    z = op("Mul", op("Sub", GRAPH_INPUT, patterns.mean[:, None]), 1 / patterns.spread[:, None])
    whole = op("ReduceSumSquare", z, axes=[2], keepdims=0)
    explained = op("ReduceSumSquare", op("MatMul", z, patterns.factors), axes=[2], keepdims=0)
    return op("ReduceMin", op("Sub", whole, explained), axes=[0], keepdims=0)
