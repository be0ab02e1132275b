"""The substation agent: from local meters to a shed setpoint."""

import os

# The Linux wheel of onnxruntime sends telemetry unless this is set before its first import.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
