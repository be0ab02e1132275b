"""The bound on a packet's size, and questions to the broker in MQTT 5."""

import queue
import socket
from contextlib import suppress

import pytest

from gridshed_agent._bounded_socket import BoundedSocket
from gridshed_agent.broker import BrokerLink, _Questions
from gridshed_agent.config.network import Broker
from tests.support.relay import PUBLISH, Relay
from tests.support.waiting import TIMEOUT_S

LIMIT, LIMIT_HEADER = 200, b"\x30\xc8\x01"
PING = b"\xd0\x00"


def received(sent, piece):
    """What gets through when the bytes come in pieces of that size, and then the connection closes."""
    far, near = socket.socketpair()
    with far, near:
        near.setblocking(False)
        bounded, passed = BoundedSocket(near, LIMIT), b""
        for start in range(0, len(sent), piece):
            far.sendall(sent[start : start + piece])
            with suppress(BlockingIOError):
                while True:
                    passed += bounded.recv(64)
        far.close()
        while True:
            with suppress(BlockingIOError):
                if not (data := bounded.recv(1)):
                    return passed
                passed += data


@pytest.mark.parametrize("piece", [1, 2, 3, 7, 50_000])
def test_a_long_packet_is_cut_and_those_around_it_are_whole(piece):
    body = bytes(range(256)) * 65
    short, full = b"\x30\x03abc", LIMIT_HEADER + body[:LIMIT]
    just_over, long = b"\x30\xc9\x01" + body[: LIMIT + 1], b"\x30\x80\x82\x01" + body
    sent = PING + long + short + full + just_over + PING + long[:1000]
    assert received(sent, piece) == PING + full + short + full + full + PING + full


def test_a_length_without_end_breaks_the_connection():
    with pytest.raises(ConnectionError, match="more than 4 bytes"):
        received(b"\x30" + b"\xff" * 9, 1)


def test_an_answer_counts_whether_it_comes_before_or_after_the_id():
    questions, answers = _Questions(), []

    def answered_at_once():
        questions.reported(1, None)  # the sending of another message
        questions.reported(2, "early")
        return 2

    questions.ask(answered_at_once, answers.append)
    questions.ask(lambda: 4, answers.append)
    for message_id, refusal in ((3, None), (4, "late"), (4, None), (2, None)):
        questions.reported(message_id, refusal)
    assert answers == ["early", "late"]


def test_an_unanswered_question_is_not_sent_again(running, broker):
    asked, states = [], queue.SimpleQueue()
    relay = running(Relay(broker.port, lambda kind, body: kind == PUBLISH and not asked.append(body)))
    link = BrokerLink(Broker(host="127.0.0.1", port=relay.port), states.put, mqtt_5=True)
    if not link.broker_speaks_mqtt_5(TIMEOUT_S):
        pytest.skip("this broker does not speak MQTT 5")
    link.start()
    try:
        assert states.get(timeout=TIMEOUT_S) is None
        link.ask("setpoint", "old", states.put)
        assert "connection lost" in states.get(timeout=TIMEOUT_S)
        with pytest.raises(queue.Empty):
            states.get(timeout=1.5)  # a link tries again after 1 s
    finally:
        link.stop()
    assert len(asked) == 1
