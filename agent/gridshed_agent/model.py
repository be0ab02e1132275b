"""Opens a model file, `bus_<id>.onnx`, and proves that it runs as it did at export."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnxruntime
from numpy.typing import NDArray

from gridshed_agent.core.card import GRAPH_INPUT, GRAPH_OUTPUTS, METADATA_KEY, ModelCard
from gridshed_agent.core.decision import Decider, Network
from gridshed_agent.core.features import features
from gridshed_agent.errors import InputError

MAX_MODEL_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Model:
    """An open model. Its `card` describes the bus, the signals and whether the model is cleared."""

    decider: Decider
    sha256: str

    @property
    def card(self) -> ModelCard:
        return self.decider.card


def load_model(path: Path) -> Model:
    """Open a model file and run its self-test."""
    return parse_model(read_model_bytes(path), path)


def read_model_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_MODEL_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the model: {error.strerror}", path) from error
    if len(content) > MAX_MODEL_BYTES:
        raise InputError(f"larger than {MAX_MODEL_BYTES >> 20} MiB, the limit for a model", path)
    return content


def parse_model(content: bytes, path: Path, card: ModelCard | None = None) -> Model:
    """`path` only names the model in errors. With `card`, the content needs none of its own."""
    try:
        network, metadata = open_graph(content)
    except Exception as error:  # onnxruntime's errors share no narrower base class
        raise InputError(f"not a readable ONNX model ({_one_line(error)})", path) from error
    if card is None and METADATA_KEY not in metadata:
        raise InputError("an ONNX file without gridshed metadata; make one with gridshed-trainer", path)
    try:
        card = card or ModelCard.from_json(metadata[METADATA_KEY])
        _self_test(card, network)
    except ValueError as error:
        raise InputError(f"not a usable model: {error}", path) from error
    return Model(Decider(card, network), hashlib.sha256(content).hexdigest())


def open_graph(content: bytes) -> tuple[Network, dict[str, str]]:
    """The graph as a function, and the file's metadata."""
    options = onnxruntime.SessionOptions()
    # The default thread pool spins between calls and takes most of a core.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.enable_cpu_mem_arena = False
    options.log_severity_level = 4
    session = onnxruntime.InferenceSession(
        content, options, providers=["CPUExecutionProvider"], enable_fallback=0
    )
    names = list(GRAPH_OUTPUTS)

    def network(inputs: NDArray[np.float32]) -> list[NDArray[np.float32]]:
        return list(session.run(names, {GRAPH_INPUT: inputs}))

    return network, dict(session.get_modelmeta().custom_metadata_map)


def _self_test(card: ModelCard, network: Network) -> None:
    pre = np.array([test.pre for test in card.self_tests])
    post = np.array([test.post for test in card.self_tests])
    expected = np.array([test.outputs for test in card.self_tests]).T
    try:
        outputs = np.array(network(features(pre, post)))
    except Exception as error:
        raise ValueError(f"its graph does not run on its own signals ({_one_line(error)})") from error
    # The tolerance allows for another processor's order of summation.
    if outputs.shape != expected.shape or not np.allclose(outputs, expected, rtol=5e-3, atol=2e-2):
        raise ValueError("it fails its self-test: the graph does not give the outputs recorded at export")


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:200]
