"""From a dataset to one ONNX model per bus."""
