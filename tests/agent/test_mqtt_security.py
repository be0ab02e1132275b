"""TLS, client certificates and passwords, against Mosquitto."""

import getpass
import re
import shutil
import subprocess

import pytest

from gridshed_agent.errors import InputError
from tests.support.agent_process import AgentProcess, write_config
from tests.support.broker import MOSQUITTO, Broker
from tests.support.devices import Devices, load_config
from tests.support.subscriber import Feed, Subscriber
from tests.support.tiny_model import QUIET, stepped, write_tiny_model
from tests.support.waiting import free_port, wait_for

pytestmark = pytest.mark.skipif(
    not (MOSQUITTO and shutil.which("mosquitto_passwd") and shutil.which("openssl")),
    reason="needs Mosquitto and openssl",
)
SOURCE = {"type": "mqtt", "topic": "m"}
PASSWORD = "pass wörd"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")

    def run(*command):
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    def certify(name, *options):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
        run("openssl", "req", "-x509", *key, "-subj", f"/CN={name}", "-out", f"{name}.pem", *options)

    for name in ("ca", "stranger"):
        certify(name, "-addext", "keyUsage=keyCertSign,digitalSignature")
    for name, subject in (("broker", "IP:127.0.0.1"), ("agent", "DNS:agent.invalid")):
        leaf = ["-addext", "basicConstraints=CA:FALSE", "-addext", f"subjectAltName={subject}"]
        certify(name, "-CA", "ca.pem", "-CAkey", "ca.key", *leaf)
    run("openssl", "pkey", "-in", "agent.key", "-aes128", "-passout", "pass:word", "-out", "locked.key")
    run("mosquitto_passwd", "-c", "-b", "users", "bus7", PASSWORD)
    (folder / "password").write_text(f"{PASSWORD}\r\n", encoding="utf-8-sig")
    (folder / "wrong").write_text("other\n")
    (folder / "empty").write_text("\n")
    return folder


@pytest.fixture
def secure(running, tmp_path, keys):
    """Starts a broker that wants a certificate and a password. Returns that port, and an open one."""

    def start(name="broker"):
        open_port = free_port()
        access = [
            *(f"cafile {keys}/ca.pem", f"certfile {keys}/{name}.pem", f"keyfile {keys}/{name}.key"),
            *("require_certificate true", f"listener {open_port} 127.0.0.1", f"user {getpass.getuser()}"),
            *(f"password_file {keys}/users", "allow_anonymous true"),
        ]
        return running(Broker(tmp_path, access="\n".join(access))).port, open_port

    return start


def login(keys, password="password", ca="ca.pem", cert="agent.pem", key="agent.key"):
    files = {"ca_file": ca, "cert_file": cert, "key_file": key}
    tls = {setting: str(keys / name) for setting, name in files.items() if name}
    return {"username": "bus7", "password_file": str(keys / password), "tls": tls}


def test_an_agent_with_systemd_credentials_reads_and_publishes_over_tls(running, tmp_path, keys, secure):
    port, open_port = secure()
    mqtt = login(keys) | {"port": port, "password_file": {"credential": "password"}}
    mqtt["tls"]["key_file"] = {"credential": "agent.key"}
    config = write_config(tmp_path, write_tiny_model(tmp_path), port, [SOURCE], mqtt=mqtt)
    agent = running(AgentProcess(config, {"CREDENTIALS_DIRECTORY": str(keys)}))
    subscriber = running(Subscriber(open_port))
    feed = running(Feed(subscriber, "m", QUIET))
    subscriber.publish("m", "x" * 1_000_000)
    subscriber.wait("gridshed/7/setpoint", state="armed")
    subscriber.publish("m", "x" * 1_000_000)
    wait_for(lambda: agent.metric("gridshed_source_errors_total", kind="oversized"))
    feed.values = stepped(p=20)
    assert subscriber.wait("gridshed/7/setpoint", state="latched")["shed_mw"] == 10
    assert PASSWORD not in agent.log


@pytest.mark.parametrize(
    ("served", "files", "changes", "cause"),
    [
        ("broker", {"password": "wrong"}, {}, "connection refused"),
        ("broker", {"ca": "stranger.pem"}, {}, "certificate verify failed"),
        ("broker", {}, {"tls": True}, "certificate verify failed"),
        ("agent", {}, {}, "not valid for '127.0.0.1'"),
        ("broker", {"cert": None, "key": None}, {}, "certificate"),
        ("broker", {"cert": "stranger.pem", "key": "stranger.key"}, {}, "unknown ca|certificate"),
        ("broker", {}, {"tls": False}, "check the port, tls"),
    ],
)
def test_a_refusal_is_reported_with_its_cause(running, tmp_path, keys, secure, served, files, changes, cause):
    broker = login(keys, **files) | changes | {"port": secure(served)[0]}
    source = running(Devices(tmp_path, SOURCE | {"broker": broker})).source
    wait_for(lambda: re.search(cause, source.last_error or ""), cause)
    assert not source.connected


@pytest.mark.parametrize(
    ("files", "changes", "cause"),
    [
        ({"password": "absent"}, {}, "password_file: cannot read .*absent: No such file"),
        ({"password": "empty"}, {}, "password_file: .*on one line"),
        ({}, {"username": None}, "username: missing key"),
        ({}, {"password": "secret"}, "did you mean 'password_file'"),
        ({}, {"password_file": {"credential": "mqtt"}}, "add LoadCredential=mqtt:FILE"),
        ({}, {"password_file": {"credential": "../mqtt"}}, "name, not a path"),
        ({"ca": "password"}, {}, "tls.ca_file: .*no certificate"),
        ({"key": "stranger.key"}, {}, "tls.cert_file: .*its own key"),
        ({"key": "locked.key"}, {}, "tls.key_file: the key has a passphrase"),
        ({"cert": None}, {}, "tls.cert_file: missing key"),
    ],
)
def test_bad_files_are_refused_at_the_start(monkeypatch, tmp_path, keys, files, changes, cause):
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    with pytest.raises(InputError, match=rf"devices.yaml:\d+: mqtt\..*{cause}"):
        load_config(tmp_path, SOURCE, mqtt=login(keys, **files) | changes)


def test_the_default_port_follows_tls(tmp_path):
    assert [load_config(tmp_path, SOURCE, mqtt={"tls": tls}).mqtt.port for tls in (False, True, {})] == [
        1883,
        8883,
        8883,
    ]
