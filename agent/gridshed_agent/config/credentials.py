"""Passwords, keys and certificates. They are read from files, so the config itself holds no secret."""

import os
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from gridshed_agent.errors import InputError
from gridshed_agent.files.settings import SettingError
from gridshed_agent.files.text import read_text

_MAX_PASSWORD_BYTES = 16 * 1024
_MIN_KEY_CHARACTERS, _MAX_KEYS = 32, 2


@dataclass(frozen=True)
class Credential:
    """A file that systemd hands to the service, through `LoadCredential=` or its kin."""

    credential: str
    """The name of a systemd credential, which can stand wherever a secret's path does."""

    def __post_init__(self) -> None:
        if not self.credential or "/" in self.credential or not self.credential.isprintable():
            raise SettingError("credential", "expected the credential's name, not a path")


SecretFile = Path | Credential


@dataclass(frozen=True)
class Tls:
    ca_file: SecretFile | None = None
    """The authorities to trust, in PEM form. If unset, those of the system."""
    cert_file: SecretFile | None = None
    """The client certificate, in PEM form."""
    key_file: SecretFile | None = None
    """Its key, without a passphrase, unless that is inside `cert_file`."""

    def __post_init__(self) -> None:
        if self.key_file and not self.cert_file:
            raise SettingError("cert_file", "missing key; a key_file needs its certificate")
        self.context()

    def context(self) -> ssl.SSLContext:
        """TLS 1.2 or later; the broker's certificate and name are always verified."""
        ca, cert, key = (
            _locate(name, file) if file else None
            for name, file in (
                ("ca_file", self.ca_file),
                ("cert_file", self.cert_file),
                ("key_file", self.key_file),
            )
        )
        try:
            context = ssl.create_default_context(cafile=ca)
        except OSError:
            raise SettingError("ca_file", f"{ca} holds no certificate in PEM form") from None
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        if cert:
            try:
                context.load_cert_chain(cert, key, password=_refuse_passphrase)
            except OSError:
                cause = f"expected a certificate in {cert} and its own key in {key or cert}, in PEM form"
                raise SettingError("cert_file", cause) from None
        return context


def read_password(file: SecretFile) -> str:
    """Without the line ending that an editor adds."""
    path = _locate("password_file", file)
    try:
        password = read_text(path, _MAX_PASSWORD_BYTES).rstrip("\n")
    except InputError as error:
        raise SettingError("password_file", str(error)) from None
    if not password or "\n" in password:
        raise SettingError("password_file", f"{path} must hold the password alone, on one line")
    return password


def read_keys(file: SecretFile) -> tuple[bytes, ...]:
    """One a line. The first signs; a second is accepted too, so that a key can be changed bus by bus."""
    path, advice = _locate("key_file", file), "make one with `openssl rand -hex 32`"
    try:
        lines = [line.strip() for line in read_text(path, _MAX_PASSWORD_BYTES).split("\n")]
    except InputError as error:
        raise SettingError("key_file", f"{error}; {advice}") from None
    for number, key in enumerate(lines, 1):
        if key and (len(key) < _MIN_KEY_CHARACTERS or not all("!" <= letter <= "~" for letter in key)):
            cause = f"a key is at least {_MIN_KEY_CHARACTERS} ASCII characters with no space"
            raise SettingError("key_file", f"{path}:{number}: {cause}; {advice}")
    keys = tuple(key.encode() for key in lines if key)
    if not 0 < len(keys) <= _MAX_KEYS:
        raise SettingError("key_file", f"{path} must hold one key or two, and has {len(keys)}; {advice}")
    return keys


def _locate(key: str, file: SecretFile) -> Path:
    if isinstance(file, Credential):
        if not (folder := os.environ.get("CREDENTIALS_DIRECTORY")):
            cause = f"CREDENTIALS_DIRECTORY is not set; add LoadCredential={file.credential}:FILE to the unit"
            raise SettingError(key, cause)
        file = Path(folder, file.credential)
    try:
        file.open("rb").close()
    except OSError as error:
        raise SettingError(key, f"cannot read {file}: {error.strerror}") from None
    return file


def _refuse_passphrase() -> NoReturn:
    # OpenSSL would ask for it on the terminal.
    raise SettingError("key_file", "the key has a passphrase; store it without, as an encrypted credential")
