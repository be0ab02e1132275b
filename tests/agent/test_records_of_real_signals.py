"""A record replays to the published setpoint with slow meters, ambient movement and a second event."""

import json

import numpy as np
import pytest

from gridshed_agent.cli import main
from gridshed_agent.config.site import load_site
from gridshed_agent.core.controller import Controller
from gridshed_agent.daemon.records import Recorder
from tests.agent.test_real_signals import frames
from tests.support.agent_process import write_config
from tests.support.tiny_model import stepped, write_tiny_model
from tests.support.tiny_site import MQTT


@pytest.mark.parametrize("correction", ["off", "own"])
@pytest.mark.parametrize(
    ("periods_s", "ambient", "seed"),
    [((0, 0, 0), 0.005, 2), ((0.2, 0.2, 0.2), 0.01, 1), ((1, 1, 1), 0, 0), ((0, 2, 1), 0.005, 2)],
)
def test_each_record_replays_to_its_setpoint(tmp_path, capsys, periods_s, ambient, seed, correction):
    model = write_tiny_model(tmp_path, format_version=2)
    site = load_site(write_config(tmp_path, model, 1883, [MQTT], correction=correction))
    (tmp_path / "state").mkdir()
    controller, recorder = (
        Controller(site.model.decider, correction=site.config.correction_plan),
        Recorder(site),
    )
    recorder.start()
    shown = frames(14, lambda t: stepped(p=20 + 30 * (t > 8), pg_mw=3 * t), seed, ambient, periods_s)
    for t, snapshot in shown:
        seen = (100 + 1.0003 * t, snapshot, np.full(len(snapshot), 100 + 1.0003 * t))
        recorder.observe(site, controller, seen, controller.step(*seen))
    recorder.stop()
    records = sorted(tmp_path.glob("state/*/*_act.json"))
    assert len(records) == 2
    for path in records:
        assert main(["replay", "--model", str(model), str(path.with_suffix(".csv"))]) == 0
        last = json.loads(capsys.readouterr().out.splitlines()[-1])
        assert last["shed_mw"] == pytest.approx(json.loads(path.read_text())["setpoint"]["shed_mw"], abs=0.01)
