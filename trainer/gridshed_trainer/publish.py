"""`build --publish`: a folder from which agents take the newest set of models that passed its gate.

sets/000012/     the models, their signatures and the reports; never changed once linked
current          a link to the newest set, replaced by one rename
previous         a link to the set before
"""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from gridshed_agent.core.card import Release
from gridshed_agent.errors import InputError, JobError
from gridshed_agent.files.atomic import sync_folder, write_atomically
from gridshed_agent.model import parse_model
from gridshed_agent.signature import signature_path
from gridshed_trainer.data.local.plan import base_of
from gridshed_trainer.data.store import dataset_folder, stored_datasets
from gridshed_trainer.models import REPORT_HTML, REPORT_JSON, TRAINING, model_path, read_models
from gridshed_trainer.progress import say
from gridshed_trainer.stored import make_folder, only_run_in
from gridshed_trainer.study.settings import Gate
from gridshed_trainer.study.study import Study

Signer = Callable[[bytes], bytes]

_SETS, _CURRENT, _PREVIOUS = "sets", "current", "previous"


@contextmanager
def publishing(study: Study, out: Path, folder: Path, key_file: Path | None) -> Iterator[None]:
    """Publishes the build that the body makes in `out`. What can be refused is refused before it."""
    if study.settings.gate == Gate():
        raise study.error(
            "states no threshold, and the default gate is too loose to publish on; state your own", "gate"
        )
    sign = read_signer(key_file) if key_file else None
    for link in (folder / _CURRENT, folder / _PREVIOUS):
        if link.exists() and not link.is_symlink():
            raise InputError("is in the way of a link; move it, or publish to another folder", link)
    if out.resolve().is_relative_to((folder / _SETS).resolve()):
        raise InputError("is inside the published sets; give another --out", out)
    if not sign and any((folder / _CURRENT).glob("*.sig")):
        raise InputError("its models are signed, and their agents would refuse others; give --sign", folder)
    with only_run_in(out), nullcontext() if out.resolve() == folder.resolve() else only_run_in(folder):
        # A forecast makes a new dataset for each run, whether or not the run then passes.
        used = {dataset_folder(study, out), base_of(study, out) if study.is_local else None}
        for stale in set(stored_datasets(out)) - used:
            shutil.rmtree(stale)
        yield
        publish(out, folder, sign)


def publish(out: Path, folder: Path, sign: Signer | None = None) -> None:
    files = _files(out, sign)
    make_folder(folder / _SETS)
    new = folder / _SETS / f"{max((int(old.name) for old in _sets(folder)), default=0) + 1:06}"
    current = folder / _CURRENT
    dropped = sorted(old.name for old in current.glob("*.onnx") if old.name not in files)
    try:
        new.mkdir()
        for name, content in files.items():
            write_atomically(new / name, content)
        sync_folder(new.parent)
        if current.exists():
            _link(folder / _PREVIOUS, current.readlink())
        _link(current, new.relative_to(folder))
    finally:
        linked = {(folder / name).resolve() for name in (_CURRENT, _PREVIOUS)}
        for old in _sets(folder):
            if old.resolve() not in linked:
                shutil.rmtree(old, ignore_errors=True)
    if dropped:
        say(f"warning: the new set lacks {', '.join(dropped)}; their agents keep the old and raise an alarm")
    print(f"published set {new.name} as {current}")


def read_signer(key_file: Path) -> Signer:
    try:
        from cryptography.exceptions import UnsupportedAlgorithm
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
        from cryptography.hazmat.primitives.serialization import load_pem_private_key
    except ImportError:
        raise InputError("signing needs gridshed's extra `signing`", key_file) from None
    try:
        with key_file.open("rb") as file:
            key = load_pem_private_key(file.read(2**16), password=None)
    except OSError as error:
        raise InputError(f"cannot read the key: {error.strerror}", key_file) from None
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise InputError("not an Ed25519 private key in PEM form without a passphrase", key_file)
    return key.sign


def _files(out: Path, sign: Signer | None) -> dict[str, bytes]:
    """Each model is opened as an agent will open it."""
    files = {name: (out / name).read_bytes() for name in (TRAINING, REPORT_JSON, REPORT_HTML)}
    for bus, content in read_models(out).items():
        path = model_path(out, bus)
        if parse_model(content, path).card.release is not Release.CLEARED:
            raise JobError(f"{path}: is not cleared, so nothing is published")
        files[path.name] = content
        if sign:
            files[signature_path(path).name] = sign(content)
    return files


def _sets(folder: Path) -> list[Path]:
    return list((folder / _SETS).glob("[0-9]" * 6))


def _link(link: Path, target: Path) -> None:
    temporary = link.with_name(f".{link.name}.tmp")
    temporary.unlink(missing_ok=True)
    temporary.symlink_to(target)
    temporary.replace(link)
    sync_folder(link.parent)
