"""The one module that imports ANDES, which is optional and under the GPL."""

import logging
import runpy
import sys
import tempfile
import threading
from collections.abc import Mapping
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any, cast

import numpy as np
import yaml

from gridshed_agent.errors import InputError

# By model. The code is generated once in each process, for the models in use: that takes about a second,
# and leaves no cache that could be stale, unwritable or half written by another worker.
_generated: dict[str, Any] = {}
_loading = threading.Lock()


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
                code = runpy.run_path(str(Path(folder, f"{name}.py")))
            _generated[name] = SimpleNamespace(**code)
    # ANDES takes its code from the module `pycode`, and searches the disk only if none is imported.
    with _loading:
        users_own = {"pycode": sys.modules["pycode"]} if "pycode" in sys.modules else {}
        sys.modules["pycode"] = cast(ModuleType, SimpleNamespace(**_generated))
        try:
            system.undill(autogen_stale=False)
        finally:
            del sys.modules["pycode"]
            sys.modules.update(users_own)


@cache
def dyr_layouts() -> dict[str, Any]:
    """By PSS/E model: its `inputs` in order, the `destination` in ANDES, and that model's `outputs`."""
    path = Path(_andes().__file__).parent / "io" / "psse-dyr.yaml"
    return dict(yaml.safe_load(path.read_text(encoding="utf-8")))


def replaced_values(model: str, values: Mapping[str, float | None]) -> dict[str, float]:
    """The parameters that ANDES would set to its defaults, because it allows no 0 there or not that sign."""
    replaced = {}
    for name, parameter in _models()[model].num_params.items():
        if (value := values.get(name)) is not None:
            faults = {"non_zero": value == 0, "non_negative": value < 0, "non_positive": value > 0}
            if any(fault and parameter.get_property(rule) for rule, fault in faults.items()):
                replaced[name] = float(parameter.default)
    return replaced


@cache
def _models() -> Any:
    return empty_system(100.0, 60.0).models


@cache
def _andes() -> Any:
    require_andes()
    import andes

    # What matters of its messages is checked here, and reported in the study's own terms.
    logger = logging.getLogger("andes")
    logger.addHandler(logging.NullHandler())
    logger.propagate = False
    return andes
