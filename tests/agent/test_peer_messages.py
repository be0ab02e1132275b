"""What an agent believes of its peers, on a simulated clock, and the settings for them."""

import hmac
import json
import random
from collections import Counter
from dataclasses import replace

import pytest

from gridshed_agent.config.site import load_site
from gridshed_agent.core.factors import MAX_FACTORS, Factors
from gridshed_agent.core.reports import MAX_ENTRIES, OpenLine, Report, Violation
from gridshed_agent.errors import InputError
from gridshed_agent.peers.message import MessageError, Sender, seal
from gridshed_agent.peers.screening import Screen
from tests.support.agent_process import write_config
from tests.support.tiny_model import write_tiny_model
from tests.support.tiny_site import MQTT

KEY, NEW_KEY = b"k" * 32, b"n" * 32
OWN, PEER = Sender("tiny", "g", "active", 7), Sender("tiny", "g", "active", 8)
ROW = Factors((7, 8), (0.5, -0.25))
REPORT = Report(8, (Violation(1, 1.2, 20.0, 80.0, ROW),), (OpenLine(2, 9, ROW),))
STARTED_TS, NOW_TS = 1.8e9, 1.8e9 + 100


def message(ts=NOW_TS, key=KEY, report=REPORT, **changes):
    return seal(key, replace(PEER, **changes), ts, report).encode()


def signed(content):
    return hmac.new(KEY, content, "sha256").hexdigest().encode() + b"\n" + content


def altered(old, new):
    content = message().partition(b"\n")[2]
    assert old in content
    return signed(content.replace(old, new, 1))


def verdict(screen, payload, now_ts=NOW_TS, topic="p/active/8", retained=False):
    try:
        screen.admit(topic, payload, retained, now_ts - STARTED_TS, now_ts)
    except MessageError as error:
        return error.verdict
    return "accepted"


@pytest.fixture
def screen():
    return Screen([KEY], OWN, STARTED_TS)


def test_a_report_and_a_heartbeat_arrive_as_they_were_sent(screen):
    assert screen.admit("p/active/8", message(), False, 0, NOW_TS) == (PEER, REPORT)
    assert screen.admit("p/active/8", message(NOW_TS + 1, report=None), False, 1, NOW_TS) == (PEER, None)


def test_the_largest_report_fits_a_message(screen):
    row = Factors(tuple(range(900_000, 900_000 + MAX_FACTORS)), (-0.123,) * MAX_FACTORS)
    rows = range(1, MAX_ENTRIES + 1)
    violations = tuple(Violation(k, 4 / 3, 100 / 3, 1000 / 3, row, 1 / 3) for k in rows)
    report = Report(8, violations, tuple(OpenLine(k, 9, row) for k in rows))
    assert verdict(screen, message(report=report)) == "accepted"


@pytest.mark.parametrize(
    ("payload", "expected"),
    [
        (message(key=NEW_KEY), "forged"),
        (message().replace(b"80.0", b"90.0"), "forged"),
        (message().partition(b"\n")[2], "forged"),
        (b"", "forged"),
        (message(bus=9, report=None), "forged"),
        (message(report=Report(9)), "forged"),
        (message(NOW_TS - 2.1), "stale"),
        (message(NOW_TS + 2.1), "stale"),
        (message(study="other"), "foreign"),
        (message(grid="other"), "foreign"),
        (signed(b"x" * 70_000), "oversized"),
        (signed(b"[" * 3000), "malformed"),
        (altered(b'"schema":1', b'"schema":2'), "malformed"),
        (altered(b"1800000100.0", b"NaN"), "malformed"),
        (altered(b"80.0", b"1e999"), "malformed"),
        (altered(b"0.5", b"7"), "malformed"),
    ],
    ids=range(16),
)
def test_a_bad_message_is_named_and_does_not_silence_its_supposed_sender(screen, payload, expected):
    assert verdict(screen, payload) == expected
    assert verdict(screen, message(NOW_TS + 0.01)) == "accepted"


def test_copies_are_plain_duplicates_and_older_or_retained_messages_are_not(screen):
    assert verdict(screen, message(), retained=True) == "retained"
    verdicts = [verdict(screen, message()) for _ in range(100)]
    assert verdicts == ["accepted", "duplicate", "duplicate", *["replayed"] * 97]
    assert verdict(screen, message(NOW_TS + 0.5)) == "accepted"
    assert verdict(screen, message()) == "replayed"


@pytest.mark.parametrize("ahead_s", [-1.9, -0.2, 0, 1.9])
def test_a_restart_of_the_receiver_lets_no_message_count_twice(screen, ahead_s):
    payload = message(NOW_TS + ahead_s)
    assert verdict(screen, payload) == "accepted"
    restarted = Screen([KEY], OWN, NOW_TS + 0.01)
    assert verdict(restarted, payload, NOW_TS + 0.02) == ("replayed" if ahead_s < -1 else "early")
    assert verdict(restarted, payload, NOW_TS + 4) == "stale"
    assert verdict(restarted, message(NOW_TS + 4), NOW_TS + 4) == "accepted"


def test_a_peer_that_floods_is_muted_alone_and_heard_again_later(screen):
    times = [NOW_TS + k / 200 for k in range(600)]
    verdicts = [verdict(screen, message(ts, report=None), ts) for ts in times]
    assert set(verdicts[25:]) == {"flood"}
    assert verdict(screen, message(times[-1], report=None, bus=9), times[-1], "p/active/9") == "accepted"
    assert [verdict(screen, message(NOW_TS + s), NOW_TS + s) for s in (8, 14)] == ["flood", "accepted"]


def test_five_reports_a_second_pass_even_in_bursts(screen):
    sent = [(NOW_TS + k / 5, NOW_TS + (k // 9 + 1) * 1.8) for k in range(200)]
    assert {verdict(screen, message(ts), arrived_ts) for ts, arrived_ts in sent} == {"accepted"}


def test_advice_reaches_only_those_who_advise(screen):
    advice, advisor = message(mode="advisory"), Screen([KEY], replace(OWN, mode="advisory"), STARTED_TS)
    assert [verdict(screen, advice, topic=f"p/{mode}/8") for mode in ("advisory", "active")] == [
        "foreign",
        "forged",
    ]
    assert verdict(advisor, advice, topic="p/advisory/8") == verdict(advisor, message()) == "accepted"


def test_neighbouring_steps_of_a_change_of_key_hear_each_other():
    steps = [[KEY], [KEY, NEW_KEY], [NEW_KEY, KEY], [NEW_KEY]]
    for index, keys in enumerate(steps):
        for other in steps[max(index - 1, 0) : index + 2]:
            assert verdict(Screen(keys, OWN, STARTED_TS), message(key=other[0])) == "accepted"


ODD = [None, True, -1, 0, 1.5, 1e308, 10**400, float("nan"), float("inf"), "", "\ud800", [], {}, [[]], [8]]


def mutated(value, chance):
    if chance.random() < 0.02:
        return chance.choice(ODD)
    if isinstance(value, dict):
        return {key: mutated(item, chance) for key, item in value.items() if chance.random() > 0.005}
    return [mutated(item, chance) for item in value] if isinstance(value, list) else value


def test_no_mutation_of_a_signed_message_gets_past_the_parser_unsound():
    chance, outcomes = random.Random(0), Counter()
    parts = [json.loads(line) for line in message().split(b"\n")[1:]]
    for _ in range(3000):
        content = bytearray("\n".join(json.dumps(mutated(part, chance)) for part in parts).encode())
        if chance.random() < 0.3:
            at = chance.randrange(len(content))
            content[at : at + chance.randrange(4)] = chance.randbytes(chance.randrange(3))
        try:
            admitted = Screen([KEY], OWN, STARTED_TS).admit(
                "p/active/8", signed(bytes(content)), False, 0, NOW_TS
            )
        except MessageError as error:
            outcomes[error.verdict] += 1
            continue
        outcomes["accepted"] += 1
        sender, report = admitted
        assert sender == PEER
        assert (
            not report
            or Report.from_dict(json.loads(json.dumps(report.to_dict(), allow_nan=False))) == report
        )
    assert min(outcomes["accepted"], outcomes["malformed"]) > 500


def site(folder, keys=KEY, **settings):
    (folder / "peers.key").write_bytes(keys)
    return load_site(write_config(folder, write_tiny_model(folder), 1883, [MQTT], **settings))


PEERS = {"correction": "peers", "peers": {"key_file": "peers.key"}}


def test_keys_are_read_only_for_peers_and_never_shown(tmp_path, monkeypatch):
    assert site(tmp_path).config.correction.mode == "own"
    assert site(tmp_path, b"", **PEERS | {"correction": "off"}).config.peers_in_use is None
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    settings = {"correction": {"mode": "peers"}, "peers": {"key_file": {"credential": "peers.key"}}}
    loaded = site(tmp_path, b"\xef\xbb\xbf" + NEW_KEY + b" \r\n\r\n" + KEY, **settings)
    assert (loaded.peer_keys, KEY.decode() in repr(loaded)) == ((NEW_KEY, KEY), False)


@pytest.mark.parametrize(
    ("keys", "settings", "cause"),
    [
        (KEY + b"\nsecret", PEERS, r"agent.yaml:\d+: peers.key_file: .*peers.key:2: a key is at least 32"),
        (b"\n", PEERS, "openssl rand"),
        (bytes(range(200, 240)), PEERS, "openssl rand"),
        (b"\n".join([KEY] * 3), PEERS, "one key or two, and has 3"),
        (KEY, PEERS | {"peers": {"key_file": "absent"}}, "peers.key_file: cannot read"),
        (KEY, PEERS | {"peers": {"key_file": "peers.key", "topic": "a/#"}}, "peers.topic: expected a prefix"),
        (KEY, {"correction": "peers"}, "correction: `peers` needs a key"),
        (KEY, {"correction": "peer"}, "correction: expected .*peers"),
        (KEY, {"correction": {"round_s": 0}}, "correction: round_s must be"),
    ],
    ids=range(9),
)
def test_bad_settings_name_their_place(tmp_path, keys, settings, cause):
    with pytest.raises(InputError, match=cause) as raised:
        site(tmp_path, keys, **settings)
    assert "secret" not in str(raised.value)
