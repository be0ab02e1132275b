"""The rule, the reasons of a decision, and model files."""

import json
import math
from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridshed_agent.core.card import METADATA_KEY
from gridshed_agent.core.decision import REASONS, Decider, Reason
from gridshed_agent.core.rule import ReserveOffer, ShedOffer, reserve_at, shed_at
from gridshed_agent.errors import InputError
from gridshed_agent.model import load_model
from tests.support.tiny_model import QUIET, linear_model, stepped, tiny_card, tiny_decider, tiny_model

DECIDER = tiny_decider()
seeded = settings(derandomize=True, deadline=None, database=None)
POINTS = 20_001


@seeded
@given(a2=st.floats(0.01, 10), b2=st.floats(0, 80), pd=st.floats(-10, 500), price=st.floats(-50, 500))
def test_the_shed_minimises_its_cost(a2, b2, pd, price):
    trials = np.linspace(0, max(0.4 * pd, 0), POINTS)
    best = trials[np.argmin(a2 * trials**2 + (b2 - price) * trials)]
    assert shed_at(ShedOffer(a2, b2, 0.4), price, pd) == pytest.approx(best, abs=trials[1] + 1e-9)


@seeded
@given(a1=st.floats(0.01, 10), pg=st.floats(20, 200), price=st.floats(-500, 500))
def test_the_reserve_minimises_its_cost(a1, pg, price):
    trials = np.linspace(20 - pg, min(200 - pg, 10), POINTS)
    best = trials[np.argmin(a1 * trials**2 - price * trials)]
    assert reserve_at(ReserveOffer(a1, 20.0, 200.0, 10.0), price, pg) == pytest.approx(best, abs=0.01)


CASES = [
    (stepped(p=20), (10, 5, 20, 55, Reason.ACT)),
    (stepped(p=400), (50, 8, 400, 435, Reason.ACT)),
    (stepped(p=0.3), (0, 0, 0, 0, Reason.NO_EVENT)),
    (stepped(p=3), (0, 0, 0, 0, Reason.HARMLESS)),
    (stepped(p=20, q=21), (0, 0, 0, 0, Reason.UNFAMILIAR)),
    (stepped(p=20, vm_pu=-1), (0, 0, 0, 0, Reason.IMPLAUSIBLE_SIGNAL)),
    (stepped(p=20, freq_hz=5.5), (0, 0, 0, 0, Reason.IMPLAUSIBLE_SIGNAL)),
    (stepped(p=math.inf), (0, 0, 0, 0, Reason.IMPLAUSIBLE_SIGNAL)),
    (stepped(p=20, vm_pu=-1, pd_mw=math.nan), (0, 0, 0, 0, Reason.MISSING_SIGNAL)),
]


@pytest.mark.parametrize(("post", "expected"), CASES)
def test_each_reason(post, expected):
    assert astuple(DECIDER.decide(DECIDER.snapshot(QUIET), DECIDER.snapshot(post))) == expected


def test_a_batch_decides_as_single_cases_do():
    post = np.array([DECIDER.snapshot(values) for values, _ in CASES])
    batch = DECIDER.decide_many(np.tile(DECIDER.snapshot(QUIET), (len(post), 1)), post)
    assert batch.shed_mw.tolist() == [expected[0] for _, expected in CASES]
    assert [REASONS[index] for index in batch.reason] == [expected[-1] for _, expected in CASES]


STEPS = st.sampled_from([0, 0, 0, 0, 0.3, 3, 20, -20, 400, math.nan, math.inf])
OUTPUTS = st.sampled_from([math.nan, -math.inf, DECIDER.card.gate_min, DECIDER.card.novelty_max])


@settings(seeded, max_examples=500)
@given(
    steps=st.tuples(*[STEPS] * 3),
    outputs=st.tuples(*[OUTPUTS | st.floats(*span) for span in ((-99, 99), (0, 199), (0, 1), (0, 4))]),
    offers=st.sampled_from([{}, {"shed": None}, {"reserve": None}]),
)
def test_one_case_and_a_batch_agree_whatever_the_network_gives(steps, outputs, offers):
    decider = Decider(replace(DECIDER.card, **offers), lambda _: np.array(outputs, np.float32)[:, None])
    pre = decider.snapshot(stepped(pg_mw=steps[0]))
    post = decider.snapshot(stepped(p=steps[1], pd_mw=steps[2]))
    *figures, reason = (values.item() for values in astuple(decider.decide_many(pre[None], post[None])))
    assert astuple(decider.decide(pre, post)) == (*figures, REASONS[reason])


def test_a_network_that_gives_nan_is_doubt():
    decider = Decider(tiny_card(), lambda _: np.array([[20], [np.nan], [20], [0]]))
    decision = decider.decide(decider.snapshot(QUIET), decider.snapshot(stepped(p=20)))
    assert (decision.shed_mw, decision.reason) == (0, Reason.UNFAMILIAR)


CARD = json.loads(tiny_card().to_json())


def with_card(**fields):
    return tiny_model({METADATA_KEY: json.dumps(CARD | fields)})


BAD_MODELS = {
    "not a readable ONNX model": tiny_model()[:300],
    "without gridshed metadata": tiny_model({}),
    "metadata is malformed": tiny_model({METADATA_KEY: "{"}),
    "format version 99": with_card(format_version=99),
    "not a finite number": with_card(gate_min=math.nan),
    "a2 above 0": with_card(shed={"a2": 0, "b2": 35, "share": 0.5}),
    "distinct signal names": with_card(signals=CARD["signals"][:1] * 7),
    "fails its self-test": linear_model(np.zeros((4, 14)), [0] * 4, {METADATA_KEY: json.dumps(CARD)}),
    "does not run": linear_model(np.zeros((4, 3)), [0] * 4, {METADATA_KEY: json.dumps(CARD)}),
}


@pytest.mark.parametrize("cause", BAD_MODELS)
def test_a_bad_model_is_refused_with_file_and_cause(tmp_path, cause):
    path = tmp_path / "bad.onnx"
    path.write_bytes(BAD_MODELS[cause])
    with pytest.raises(InputError, match=f"bad.onnx: .*{cause}"):
        load_model(path)
