"""A hash of everything that a dataset depends on, so that a changed study never meets stale chunks."""

import hashlib
from dataclasses import fields, is_dataclass, replace

import numpy as np

from gridshed_trainer.study.study import Study

# Raise this with any change to the code that alters the samples or their labels.
_GENERATOR_VERSION = 1


def fingerprint(study: Study, samples: int | None = None) -> str:
    """For the study's own `samples`, unless another count is given."""
    settings = study.settings
    digest = hashlib.sha256()
    _feed(
        digest,
        (
            _GENERATOR_VERSION,
            replace(study.case, name="", warnings=()),
            study.prices,
            study.noise.load_drift,
            samples or settings.samples,
            (settings.formulation, settings.dispatch, settings.frequency_hz, settings.limits),
            (settings.loads.scale, settings.loads.largest),
            (settings.contingencies, settings.no_action_share, settings.seed),
        ),
    )
    return digest.hexdigest()[:16]


def _feed(digest: "hashlib._Hash", value: object) -> None:
    if isinstance(value, np.ndarray):
        digest.update(repr(value.shape).encode() + value.astype("<f8").tobytes())
    elif is_dataclass(value):
        _feed(digest, tuple(getattr(value, key.name) for key in fields(value) if key.compare))
    elif isinstance(value, tuple):
        digest.update(f"({len(value)}".encode())
        for part in value:
            _feed(digest, part)
    else:
        digest.update(f"{value!r},".encode())
