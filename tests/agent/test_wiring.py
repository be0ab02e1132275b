"""`init`, and what `check` makes of wrong signs and units."""

import re
from dataclasses import replace

import numpy as np
import pytest

from gridshed_agent.cli import main
from gridshed_agent.config.site import load_site
from gridshed_agent.core.card import Release, SelfTest, Signal
from gridshed_agent.core.miswiring import diagnose
from tests.support.agent_process import run_agent
from tests.support.subscriber import Feed
from tests.support.tiny_model import QUIET, P, Q, tiny_card, write_tiny_model

P2, Q2 = "branch_2_p_mw", "branch_2_q_mvar"
# A load bus, fed by two lines, with a capacitor of 10 Mvar.
LOAD = {
    "pd_mw": 80.0,
    "qd_mvar": 30.0,
    "vm_pu": 1.0,
    "freq_hz": 60.0,
    P: -50.0,
    Q: -12.0,
    P2: -30.0,
    Q2: -8.0,
}
POWERS = ("pd_mw", "qd_mvar", P, Q, P2, Q2)


def load_bus(**changes):
    signals = tuple(Signal(name, 0.4, *sorted((0.95 * x, 1.05 * x)), x) for name, x in LOAD.items())
    tests = (SelfTest(tuple(LOAD.values()), tuple(LOAD.values()), (0, 0, 0, 0)),)
    card = tiny_card(signals=signals, reserve=None, self_tests=tests, shunt_mvar=10.0, base_kv=138.0)
    return replace(card, **changes)


def judge(values, card=None):
    return diagnose(card or load_bus(), np.array(list(values.values())))


def times(factor, *names):
    return LOAD | {name: factor * LOAD[name] for name in names}


@pytest.mark.parametrize(
    ("names", "factor", "fix"),
    [
        *(((name,), -1, "change `sign`") for name in POWERS),
        *(((name,), 1e3, "kW or kvar") for name in POWERS),
        ((P2,), 1e6, "W or var"),
        ((P2,), 1e-3, "too low"),
        ((P2,), -1e3, "reversed and 1000 times"),
        ((P, Q), -1, "reversed"),
        ((P, Q, P2, Q2), -1, "reversed"),
        (POWERS, -1, "reversed"),
        (POWERS, 1e3, "kW or kvar"),
        (POWERS, 1e-3, "too low"),
        (("vm_pu",), 139, "`unit: kV_LL` and `base_kv: 138`"),
        (("vm_pu",), 80_000, "`unit: V_LN`"),
        (("vm_pu",), 0.58, "to neutral"),
        (("freq_hz",), 5 / 6, "50 Hz grid"),
    ],
)
def test_a_fault_is_named_with_its_fix(names, factor, fix):
    found = judge(times(factor, *names))
    assert ([fault.signals for fault in found.faults], found.unexplained) == ([names], ())
    assert fix in found.faults[0].fix


def test_two_faults_in_one_balance_are_both_named():
    found = judge(LOAD | {P: 50.0, P2: -30_000.0})
    assert {(fault.signals, fault.factor) for fault in found.faults} == {((P,), -1), ((P2,), 1e-3)}


def test_a_wrong_ratio_is_not_put_down_to_a_sign_or_unit():
    found = judge(times(1.25, P))
    assert (found.faults, found.unexplained) == ((), ("the MW balance is off by 12.5",))


@pytest.mark.parametrize(
    ("values", "out"),
    [
        (LOAD | {P: -80.1, Q: -20.0, P2: -0.03, Q2: -0.008}, (2,)),
        (LOAD | {P: -110.0, P2: 30.0}, ()),
        (times(0.3, *POWERS) | {Q: 0.5, Q2: 0.5}, ()),
        (LOAD | {"vm_pu": 0.9, Q: -13.9}, ()),
    ],
    ids=["line_out", "flow_turned", "night", "low_voltage"],
)
def test_a_healthy_bus_in_another_state_passes(values, out):
    found = judge(values)
    assert (found.faults, found.unexplained, found.open_branches) == ((), (), out)


def test_with_a_condenser_the_range_alone_shows_a_reversed_mvar():
    card = load_bus(shunt_mvar=0.0)
    assert [balance.unit for balance in judge(LOAD, card).balances] == ["MW"]
    assert judge(LOAD, card).faults == ()
    assert [fault.signals for fault in judge(times(-1, Q), card).faults] == [(Q,)]


def test_init_lists_each_signal_and_the_config_loads(tmp_path, capsys):
    signals = tuple(replace(s, far_bus=12) if s.name in (P, Q) else s for s in tiny_card().signals)
    (tmp_path / "a #1").mkdir()
    model = write_tiny_model(tmp_path / "a #1", signals=signals, release=Release.NOT_CLEARED)
    assert main(["init", "--model", str(model)]) == 0
    text = capsys.readouterr().out
    assert re.search(rf"{P}: {{unit: MW, sign: 1}} +# to bus 12, \+ leaving.* 47.50 to 52.50", text)
    (tmp_path / "agent.yaml").write_text(text)
    site = load_site(tmp_path / "agent.yaml")
    assert (site.config.mode, list(site.config.sources[0].listed)) == ("advisory", list(QUIET))


def test_init_keeps_a_link_and_never_overwrites(tmp_path, capsys):
    (tmp_path / "one").mkdir()
    (tmp_path / "current").symlink_to("one")
    out = tmp_path / "agent.yaml"
    command = ["init", "--model", str(write_tiny_model(tmp_path / "current")), "--out", str(out)]
    assert main(command) == 0
    assert 'model: "current/bus_7.onnx"' in out.read_text()
    out.write_text("mine")
    assert (main(command), out.read_text()) == (2, "mine")
    assert "exists already" in capsys.readouterr().err


def test_check_fails_until_its_fix_is_made(tmp_path, running, broker, subscriber):
    config = tmp_path / "agent.yaml"
    assert main(["init", "--model", str(write_tiny_model(tmp_path)), "--out", str(config)]) == 0
    config.write_text(config.read_text().replace("port: 1883", f"port: {broker.port}"))
    running(Feed(subscriber, "gridshed/7/measurements", QUIET | {P: -50.0}))
    result = run_agent("check", "--watch", 0.2, "--config", config, "--wait", 30)
    assert result.returncode == 1
    assert f"{P} is likely reversed: change `sign`" in result.stderr
    config.write_text(config.read_text().replace(f"{P}: {{unit: MW, sign: 1", f"{P}: {{unit: MW, sign: -1"))
    assert run_agent("check", "--watch", 0.2, "--config", config, "--wait", 30).returncode == 0
