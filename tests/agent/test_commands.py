"""`decide`, `check` and the errors of `run`, as processes."""

import json
import math
import socket
import subprocess

import pytest

from gridshed_agent.core.card import Release
from tests.support.agent_process import AGENT, run_agent, write_config
from tests.support.modbus_server import ModbusServer, float_words
from tests.support.tiny_model import QUIET, stepped, write_tiny_model

FEED = [{"type": "mqtt", "topic": "t"}]


def case(post):
    return json.dumps({"pre": QUIET, "post": post}) + "\n"


def test_version():
    assert run_agent("--version").stdout.startswith("gridshed-agent 0.")


def test_decide_answers_each_line_before_the_next(tmp_path):
    command = [*AGENT, "decide", "--model", write_tiny_model(tmp_path)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def ask(post):
            print(case(post), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        acted = {"shed_mw": 10, "reserve_mw": 5, "alpha": 20, "alpha_shed": 55, "reason": "act"}
        assert ask(stepped(p=20) | {"unused": "anything"}) == acted
        for post in ({}, stepped(p=20) | {"vm_pu": None}, stepped(p=20, vm_pu=math.nan)):
            assert ask(post) == dict.fromkeys(acted, 0) | {"reason": "missing_signal"}
        assert ask(QUIET | {"pd_mw": 10**400})["reason"] == "implausible_signal"
    assert process.returncode == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("{oops", "not JSON"),
        ('{"pre": {}}', '"post" must be an object'),
        (case({"pd_mw": "1"}), "post.pd_mw must be a number"),
    ],
    ids=["syntax", "shape", "type"],
)
def test_decide_names_a_malformed_line(tmp_path, line, cause):
    result = run_agent("decide", "--model", write_tiny_model(tmp_path), stdin=case(QUIET) + line)
    assert (result.returncode, result.stdout.count("\n"), result.stderr.count("\n")) == (2, 1, 1)
    assert f"line 2: {cause}" in result.stderr


def test_check_shows_the_values_and_fails_on_an_unusable_one(tmp_path, running, broker):
    server = running(ModbusServer(float_words(stepped(pd_mw=23.5, pg_mw=23.5).values())))
    signals = {name: {"address": 2 * place} for place, name in enumerate(QUIET)}
    source = {"type": "modbus_tcp", "host": "127.0.0.1", "port": server.port, "signals": signals}
    config = write_config(tmp_path, write_tiny_model(tmp_path), broker.port, [source])
    result = run_agent("check", "--watch", 0.2, "--config", config, "--wait", 30)
    assert (result.returncode, result.stderr) == (0, "")
    assert "pd_mw 123.5 95 to 105 outside the trained range" in " ".join(result.stdout.split())
    server.holding = float_words(stepped(vm_pu=-1).values())
    result = run_agent("check", "--watch", 0.2, "--config", config, "--wait", 30)
    assert result.returncode == 1
    assert result.stderr.endswith("no usable value for vm_pu\n")
    assert not (tmp_path / "state").exists()


def test_check_names_a_broker_that_is_down(tmp_path, broker):
    broker.stop()
    config = write_config(tmp_path, write_tiny_model(tmp_path), broker.port, FEED)
    result = run_agent("check", "--watch", 0.2, "--config", config, "--wait", 0.3)
    assert result.returncode == 1
    assert f"broker 127.0.0.1:{broker.port}" in result.stderr


def test_run_refuses_a_model_that_is_not_cleared(tmp_path, broker):
    model = write_tiny_model(tmp_path, release=Release.NOT_CLEARED, release_misses=("worst line 109%",))
    result = run_agent("run", "--config", write_config(tmp_path, model, broker.port, FEED))
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert "worst line 109%" in result.stderr
    assert not (tmp_path / "state").exists()


def test_run_names_a_metrics_port_that_is_taken(tmp_path, running, broker):
    metrics = {"port": running(socket.create_server(("127.0.0.1", 0))).getsockname()[1]}
    config = write_config(tmp_path, write_tiny_model(tmp_path), broker.port, FEED, metrics=metrics)
    result = run_agent("run", "--config", config)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert f"cannot serve metrics on 127.0.0.1:{metrics['port']}" in result.stderr
