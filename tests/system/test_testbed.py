"""`gridshed-trainer testbed` on IEEE 30: the plant alone, then real processes and sockets."""

import json
import math
import os
import queue
import re
import shutil
import signal
import socket
import subprocess
import time

import numpy as np
import pytest
from paho.mqtt import client as paho
from pymodbus.client import ModbusTcpClient

from gridshed_agent.core.rule import ReserveOffer
from gridshed_trainer.cli import main
from gridshed_trainer.commands.demo import STUDY
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.study.study import load_study
from gridshed_trainer.testbed.plant import Action, Plant
from gridshed_trainer.testbed.swings import Swing
from tests.support.agent_process import AgentProcess
from tests.support.tiny_model import tiny_model
from tests.support.trainer_process import TrainerProcess
from tests.support.waiting import TIMEOUT_S, is_listening, wait_for

BRANCH_2 = Contingency((2,))
COMMAND = "gridshed/testbed/command"
# Bus 5 in the case file.
PD_MW, QD_MVAR = 94.2, 19.0


@pytest.fixture(scope="module")
def study():
    return load_study(STUDY)


def signals(plant, bus, now_s):
    site = plant.sites[bus]
    return dict(zip(site.signals, plant.true_values(now_s)[site.span], strict=True))


def test_a_swing_has_its_frequency_damping_and_amplitude():
    swing = Swing(frequency_hz=0.5, damping=0.1, amplitude=0.3)
    decrement = 2 * math.pi * 0.1 / math.sqrt(1 - 0.1**2)
    assert swing.share(-1) == swing.share(0) == 0
    assert swing.share(1) == pytest.approx(0, abs=1e-12)
    assert swing.share(0.5) == pytest.approx(0.3 * math.exp(-decrement / 4))
    assert math.log(swing.share(0.5) / swing.share(2.5)) == pytest.approx(decrement)


def test_swings_follow_trip_and_action_keep_the_power_balance_and_die_out(study):
    calm, swinging = Plant(study, BRANCH_2), Plant(study, BRANCH_2, Swing(1.0, 0.1, 0.3))
    for at_s, change in (
        (0, lambda plant: plant.switch(0, tripped=True)),
        (100, lambda plant: plant.act(100, {5: Action(shed_mw=20)})),
    ):
        change(calm), change(swinging)
        settled, at_peak = signals(calm, 1, at_s), signals(swinging, 1, at_s + 0.25)
        assert abs(at_peak["branch_1_p_mw"] - settled["branch_1_p_mw"]) > 0.5
        assert at_peak["branch_2_p_mw"] == 0
        for bus in calm.sites:
            now = signals(swinging, bus, at_s + 0.25)
            leaving = sum(value for name, value in now.items() if name.endswith("_p_mw"))
            assert leaving == pytest.approx(now.get("pg_mw", 0) - now["pd_mw"], abs=1e-4)
        assert swinging.true_values(at_s + 60) == pytest.approx(calm.true_values(at_s))


def test_frames_carry_the_noise_of_the_study(study):
    plant = Plant(study, BRANCH_2)
    frames = np.array([plant.measure(5, plant.true_values(0))[:4] for _ in range(4000)])
    power = math.hypot(0.001 * math.hypot(PD_MW, QD_MVAR), 0.05)
    assert frames.std(axis=0) == pytest.approx([power, power, 0.0002, 0.002], rel=0.05)
    assert frames.mean(axis=0)[:2] == pytest.approx([PD_MW, QD_MVAR], rel=0.01)


def test_modbus_meters_and_ctrl_c(running, tmp_path):
    process = running(TrainerProcess(tmp_path, "testbed", STUDY, "--buses", "2,5", "--transport", "modbus"))
    process.expect("ready")
    process.expect("bus 5: Modbus device 2: 0 pd_mw, 2 qd_mvar, 4 vm_pu, 6 freq_hz")
    port = int(process.expect(r"Modbus TCP: 127.0.0.1:(\d+)")[1])
    client = running(ModbusTcpClient("127.0.0.1", port=port, timeout=TIMEOUT_S))
    words = client.read_input_registers(0, count=8, device_id=2).registers
    values = client.convert_from_registers(words, client.DATATYPE.FLOAT32)
    assert values == pytest.approx([PD_MW, QD_MVAR, 0.97, 60], rel=0.03)
    assert client.read_holding_registers(9000, count=4, device_id=2).registers == [0, 5, 0, 8]
    assert client.read_holding_registers(0, count=2, device_id=2).exception_code == 2
    assert client.read_input_registers(9000, count=2, device_id=2).exception_code == 2
    assert client.read_input_registers(16, count=2, device_id=2).exception_code == 2
    assert client.write_register(9000, 1, device_id=2).isError()
    if shutil.which("mbpoll"):  # another implementation, so that client and server share no mistake
        command = f"mbpoll -1 -0 -B -o 10 -t 3:float -r 0 -c 4 -a 2 -p {port} 127.0.0.1"
        shown = subprocess.run(command.split(), capture_output=True, text=True, check=True).stdout
        polled = [float(value) for value in re.findall(r"\[\d+\]:\s+(\S+)", shown)]
        assert polled == pytest.approx([PD_MW, QD_MVAR, 0.97, 60], rel=0.03)
    os.killpg(process.process.pid, signal.SIGINT)
    assert process.finish() == 0
    assert len(process.started) == 1
    assert process.stderr == ""


def test_commands_and_setpoints_on_a_given_broker(running, tmp_path, broker, subscriber):
    subscriber.publish(COMMAND, "trip", retain=True)
    options = f"--buses 5 --branches 2 --broker 127.0.0.1:{broker.port}"
    process = running(TrainerProcess(tmp_path, "testbed", STUDY, *options.split()))
    process.expect("ignored a command: it is retained")
    process.expect("ready")
    frames = queue.SimpleQueue()
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.message_callback_add(
        "gridshed/5/measurements", lambda *got: frames.put(json.loads(got[2].payload))
    )
    client.connect("127.0.0.1", broker.port)
    client.subscribe("gridshed/5/measurements")
    client.loop_start()
    first = frames.get(timeout=TIMEOUT_S)
    assert first["pd_mw"] == pytest.approx(PD_MW, rel=0.02)
    assert first["ts"] == pytest.approx(time.time(), abs=TIMEOUT_S)
    assert "tripped" not in process.stdout

    subscriber.publish(COMMAND, "trip")
    process.expect(r"tripped branch 2: worst line 15\d\.\d% \(branch 1\).*NOT SECURE")
    order = {"bus": 5, "shed_mw": 40, "reserve_mw": 0, "valid_until": time.time() + 600}
    for change, cause in (
        ({"valid_until": time.time() - 1}, "past its valid_until"),
        ({"shed_mw": -1}, "negative shed_mw"),
        ({"shed_mw": "40"}, "shed_mw is not a finite number"),
        ({"bus": 7}, "bus 7, which is not served"),
    ):
        subscriber.publish("gridshed/5/setpoint", order | change)
        process.expect(f"ignored .*{cause}")
    assert "shed in all" not in process.stdout
    subscriber.publish("gridshed/5/setpoint", order)
    assert 100 < float(process.expect(r"40.00 MW shed in all: worst line (\S+)%")[1]) < 140
    wait_for(lambda: abs(frames.get(timeout=TIMEOUT_S)["pd_mw"] - (PD_MW - 40)) < 1, "the shed on the meter")
    subscriber.publish(COMMAND, "restore")
    process.expect("restored branch 2: .*: secure")

    client.disconnect()
    client.loop_stop()
    process.process.terminate()
    assert process.finish() == 0
    assert is_listening(broker.port)


def test_an_agent_runs_on_a_written_config_and_the_trip_waits_for_it(running, tmp_path):
    # Its reserve is a quarter of the step on branch 1, up to 8 MW.
    offer = ReserveOffer(a1=2.0, pmin_mw=0.0, pmax_mw=500.0, up_mw=8.0)
    (tmp_path / "bus_1.onnx").write_bytes(tiny_model(bus=1, reserve=offer, novelty_max=1000.0))
    options = "--branches 2 --trip-when-armed --transport modbus --swing 2,0.5,0.2"
    folders = ("--models", tmp_path, "--configs", tmp_path / "configs")
    process = running(TrainerProcess(tmp_path, "testbed", STUDY, *options.split(), *folders))
    process.expect("ready")
    running(AgentProcess(tmp_path / process.expect(r"gridshed-agent run --config (\S+)")[1]))
    process.expect(r"(?s)bus 1: armed.*tripped branch 2.*bus 1: shed \S+ MW, reserve 8.00 MW")
    process.process.terminate()
    assert process.finish() == 0


def test_a_timed_run_ends_by_itself(capsys):
    assert main(["testbed", str(STUDY), "--branches", "2", "--trip-after", "0.2", "--duration", "0.5"]) == 0
    assert float(re.search(r"(\S+) s  tripped branch 2", capsys.readouterr().out)[1]) >= 0.2


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        ("--buses 6", 2, "no bus 6 with load or generation"),
        ("--branches 99", 2, "there is no branch 99"),
        ("--trip-after 1", 2, "nothing to trip"),
        ("--models {folder}/none", 2, "found no bus_<id>.onnx"),
        ("--models {folder}", 2, "not a model of bus 7 of case30_ieee"),
        ("--swing 5,0.1,0.3", 2, "frequency_hz must be from 0.2 to 2"),
        ("--rate nan", 2, "not a number from 10 to 120"),
        ("--broker 1883", 2, "not a host and a port"),
        ("--branches 1", 1, "the grid collapses on the loss of branch 1"),
        ("--mqtt-port {taken}", 1, "cannot listen on 127.0.0.1"),
        ("--transport modbus --modbus-port {taken}", 1, "cannot listen on 127.0.0.1"),
    ],
)
def test_what_cannot_run_gets_one_message(running, tmp_path, capsys, options, status, cause):
    (tmp_path / "bus_7.onnx").write_bytes(tiny_model())
    taken = running(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
    options = [word.format(folder=tmp_path, taken=taken) for word in options.split()]
    try:
        found = main(["testbed", str(STUDY), "--duration", "0", *options])
    except SystemExit as stop:
        found = stop.code
    (message,) = capsys.readouterr().err.splitlines()
    assert (found, cause in message) == (status, True), message
