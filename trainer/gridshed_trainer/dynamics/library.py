"""The one module that imports ANDES, which is optional and under the GPL."""

import logging
import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from gridshed_agent.errors import InputError

# By model. The code is generated once in each process, for the models in use: that takes about a second,
# and leaves no cache that could be stale, unwritable or half written by another worker.
_generated: dict[str, Any] = {}


def require_andes() -> None:
    if find_spec("andes") is None:
        raise InputError("time-domain trials need ANDES: pip install '.[dynamics]'")


def empty_system(base_mva: float, frequency_hz: float) -> Any:
    with np.errstate():  # ANDES sets NumPy's handling of errors for the whole process
        return _andes().System(
            config={"mva": base_mva, "freq": frequency_hz},
            default_config=True,
            no_undill=True,
            no_output=True,
        )


def generate_code(system: Any) -> None:
    """For every model that has a device."""
    for name, model in system.models.items():
        if model.n and name not in _generated:
            with tempfile.TemporaryDirectory() as folder:
                model.prepare(quick=True, pycode_path=folder)
            _generated[name] = model.calls
        model.calls = _generated.get(name, model.calls)


@cache
def dyr_layouts() -> dict[str, Any]:
    """By PSS/E model: its `inputs` in order, the `destination` in ANDES, and that model's `outputs`."""
    path = Path(_andes().__file__).parent / "io" / "psse-dyr.yaml"
    return dict(yaml.safe_load(path.read_text(encoding="utf-8")))


@cache
def _andes() -> Any:
    require_andes()
    import andes

    # What matters of its messages is checked here, and reported in the study's own terms.
    logger = logging.getLogger("andes")
    logger.addHandler(logging.NullHandler())
    logger.propagate = False
    return andes
