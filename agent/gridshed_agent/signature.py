"""Ed25519 signatures of model files, as `openssl pkeyutl -sign -rawin` makes them."""

from pathlib import Path

from gridshed_agent.errors import InputError

_SIGNATURE_BYTES = 64
_MAX_KEY_BYTES = 2**16


def signature_path(model: Path) -> Path:
    return model.with_name(f"{model.name}.sig")


def verify(content: bytes, model: Path, key_file: Path) -> bytes:
    """Returns the signature that lies beside `model`, if the key made it for `content`."""
    try:
        from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
        from cryptography.hazmat.primitives.serialization import load_pem_public_key
    except ImportError:
        raise InputError("checking signatures needs gridshed's extra `signing`", key_file) from None
    try:
        key = load_pem_public_key(_read(key_file, "key", _MAX_KEY_BYTES))
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PublicKey):
        raise InputError("not an Ed25519 public key in PEM form, as `openssl pkey -pubout` writes", key_file)
    signature = _read(signature_path(model), "signature", _SIGNATURE_BYTES + 1)
    if len(signature) != _SIGNATURE_BYTES:
        raise InputError(f"not a raw Ed25519 signature of {_SIGNATURE_BYTES} bytes", signature_path(model))
    try:
        key.verify(signature, content)
    except InvalidSignature:
        raise InputError(f"its signature does not match it and the key {key_file}", model) from None
    return signature


def _read(path: Path, what: str, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(limit)
    except OSError as error:
        raise InputError(f"cannot read the {what}: {error.strerror}", path) from error
