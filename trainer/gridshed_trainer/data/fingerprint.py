"""A hash of everything that a dataset depends on, so that a changed study never meets stale chunks."""

import hashlib
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np

from gridshed_trainer.grid.case import WHERE_GIVEN
from gridshed_trainer.study.study import Study

# Raise this with any change to the code that alters the samples or their labels.
_GENERATOR_VERSION = 3
_LOCAL_VERSION = 1  # likewise, for data/local alone


def fingerprint(study: Study, samples: int | None = None) -> str:
    """For the study's own `samples`, unless another count is given."""
    return _fingerprint(study, samples, _GENERATOR_VERSION)


def fingerprints(study: Study, samples: int | None = None) -> list[str]:
    """Today's, and then those that earlier releases gave the same study."""
    return [_fingerprint(study, samples, version) for version in range(_GENERATOR_VERSION, 0, -1)]


def family(study: Study) -> str:
    """The same for all studies that differ only in their branches' ratings and status."""
    lines = study.case.branches
    lines = replace(lines, rate_mva=0 * lines.rate_mva, in_service=np.ones(len(lines), np.bool_))
    settings = replace(study.settings, limits=replace(study.settings.limits, rating="A"))
    return fingerprint(replace(study, case=replace(study.case, branches=lines), settings=settings))


def digest_of(*values: object) -> str:
    """Of arrays, numbers, text and dataclasses."""
    digest = hashlib.sha256()
    _feed(digest, values)
    return digest.hexdigest()[:16]


def _fingerprint(study: Study, samples: int | None, version: int) -> str:
    settings = study.settings
    digest = hashlib.sha256()
    _feed(
        digest,
        (
            version,
            replace(study.case, name="", warnings=()),
            study.prices,
            study.noise.load_drift,
            samples or settings.samples,
            (settings.formulation, settings.dispatch, settings.frequency_hz, settings.limits),
            (settings.loads.scale, settings.loads.largest),
            (settings.contingencies, settings.no_action_share, settings.seed),
        ),
    )
    if settings.limits.rating != "A":
        _feed(digest, study.limits.rate_mva)
    # Earlier releases read such cases without these two, and their datasets must still be found.
    if version >= 3 and (study.case.current_rated.any() or study.case.buses.q_unlimited.any()):
        _feed(digest, (study.case.current_rated, study.case.buses.q_unlimited))
    if study.points:
        _feed(digest, (settings.operating_points, study.points.content))
    if settings.operating_points and version >= 3:
        _feed(digest, settings.operating_points.short_term)
    if study.is_local:  # the noise decides what a bus can see
        _feed(digest, (_LOCAL_VERSION, study.noise))
    return digest.hexdigest()[:16]


def _feed(digest: "hashlib._Hash", value: object) -> None:
    if isinstance(value, np.ndarray):
        digest.update(repr(value.shape).encode() + value.astype("<f8").tobytes())
    elif is_dataclass(value):
        _feed(digest, tuple(getattr(value, key.name) for key in fields(value) if key.compare))
        for key in fields(value):
            if key.metadata.get(WHERE_GIVEN) and (given := getattr(value, key.name)).any():
                _feed(digest, (key.name, given.real, given.imag))
    elif isinstance(value, Path):
        pass  # what counts is a file's content, wherever it lies
    elif isinstance(value, tuple):
        digest.update(f"({len(value)}".encode())
        for part in value:
            _feed(digest, part)
    else:
        digest.update(f"{value!r},".encode())
