"""A linear ONNX model of bus 7, whose decisions can be worked out by hand.

With ΔP and ΔQ the steps on branch 1: alpha = ΔP, alpha_shed = 35 + ΔP, gate = ΔP and novelty = ΔQ.
It acts from ΔP = 5 up, with shed = ΔP/2 (at most half the load) and reserve = ΔP/4 (at most 8 MW),
and finds ΔQ over 20 unfamiliar.
"""

from dataclasses import replace

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from gridshed_agent.core.card import (
    GRAPH_INPUT,
    GRAPH_OUTPUTS,
    METADATA_KEY,
    ModelCard,
    Release,
    SelfTest,
    Signal,
)
from gridshed_agent.core.rule import ReserveOffer, ShedOffer
from gridshed_agent.model import parse_model

BUS = 7
P, Q = "branch_1_p_mw", "branch_1_q_mvar"
QUIET = {"pd_mw": 100.0, "qd_mvar": 20.0, "vm_pu": 1.0, "freq_hz": 60.0, "pg_mw": 150.0, P: 50.0, Q: -20.0}
# The reference noise of one snapshot, and triggers at 5 sigma of the difference of two.
SIGMA = np.array([0.114, 0.114, 0.0002, 0.002, 0.158, 0.073, 0.073])
TRIGGER = 5 * np.sqrt(2) * SIGMA


def stepped(**steps):
    """The quiet state plus these steps; `p` and `q` are those on branch 1."""
    steps = {{"p": P, "q": Q}.get(name, name): step for name, step in steps.items()}
    return {name: value + steps.get(name, 0.0) for name, value in QUIET.items()}


def tiny_card(**changes):
    signals = tuple(
        Signal(name, trigger, *sorted((0.95 * value, 1.05 * value)), value)
        for (name, value), trigger in zip(QUIET.items(), TRIGGER.tolist(), strict=True)
    )
    card = ModelCard(
        study="tiny",
        bus=BUS,
        signals=signals,
        reserve=ReserveOffer(a1=2.0, pmin_mw=0.0, pmax_mw=200.0, up_mw=8.0),
        shed=ShedOffer(a2=1.0, b2=35.0, share=0.5),
        gate_min=5.0,
        novelty_max=20.0,
        self_tests=(SelfTest(tuple(QUIET.values()), tuple(stepped(p=20, q=3).values()), (20, 55, 20, 3)),),
        release=Release.CLEARED,
    )
    return replace(card, **changes)


def linear_model(weights, biases, metadata):
    """Output i of GRAPH_OUTPUTS is `features @ weights[i] + biases[i]`. Returns the file's content."""
    nodes, constants = [], []
    for name, row, bias in zip(GRAPH_OUTPUTS, weights, biases, strict=True):
        constants.append(numpy_helper.from_array(np.array(row, np.float32), f"{name}_w"))
        constants.append(numpy_helper.from_array(np.array(bias, np.float32), f"{name}_b"))
        nodes.append(helper.make_node("MatMul", [GRAPH_INPUT, f"{name}_w"], [f"{name}_x"]))
        nodes.append(helper.make_node("Add", [f"{name}_x", f"{name}_b"], [name]))
    inputs = [helper.make_tensor_value_info(GRAPH_INPUT, TensorProto.FLOAT, ["n", len(weights[0])])]
    outputs = [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["n"]) for name in GRAPH_OUTPUTS]
    graph = helper.make_graph(nodes, "tiny", inputs, outputs, constants)
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    helper.set_model_props(model, metadata)
    return model.SerializeToString()


def tiny_model(metadata=None, **card_changes):
    step_p, step_q = np.eye(2 * len(QUIET))[-2:]
    if metadata is None:
        metadata = {METADATA_KEY: tiny_card(**card_changes).to_json()}
    return linear_model([step_p, step_p, step_p, step_q], [0, 35, 0, 0], metadata)


def write_tiny_model(folder, **card_changes):
    path = folder / f"bus_{BUS}.onnx"
    path.write_bytes(tiny_model(**card_changes))
    return path


def tiny_decider(**card_changes):
    return parse_model(tiny_model(**card_changes), "tiny.onnx").decider
