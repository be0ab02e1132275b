"""The checks of install-check. It runs in the new environment, in a scratch folder."""

import json
import re
import subprocess
import sys
from importlib.metadata import distributions, requires
from pathlib import Path

import gridshed_agent
from gridshed_agent.config.site import load_site
from gridshed_agent.model import load_model


def run(command: str, *arguments: str | Path, stdin: str = "") -> str:
    line = [Path(sys.executable).with_name(command), *arguments]
    return subprocess.run(line, input=stdin, stdout=subprocess.PIPE, text=True, check=True).stdout


def package(requirement: str) -> str:
    return re.sub(r"[-_.]+", "-", re.match(r"[\w.-]+", requirement)[0]).lower()


def no_trainer_package() -> None:
    trainer = {package(line) for line in requires("gridshed") if re.search(r"extra == .trainer.", line)}
    installed = {package(found.name) for found in distributions()}
    assert "casadi" in trainer
    assert not trainer & installed, f"the plain install pulled in {sorted(trainer & installed)}"


def decides(model: Path) -> None:
    """The card's self-tests begin with outages that need action."""
    card = load_model(model).card
    pairs = [(test.pre, test.post) for test in card.self_tests]
    pairs.append((pairs[0][0], pairs[0][0]))
    cases = [
        {key: dict(zip(card.signal_names, values, strict=True)) for key, values in (("pre", a), ("post", b))}
        for a, b in pairs
    ]
    answers = run("gridshed-agent", "decide", "--model", model, stdin="\n".join(map(json.dumps, cases)))
    *outages, quiet = map(json.loads, answers.splitlines())
    assert any(answer["reason"] == "act" for answer in outages), outages
    assert (quiet["reason"], quiet["shed_mw"]) == ("no_event", 0), quiet


def finds_its_data(model: Path) -> None:
    meter = {"type": "modbus_tcp", "host": "127.0.0.1", "profile": "eastron_sdm630", "measures": "load"}
    sources = [meter | {"base_kv": 138}, {"type": "mqtt", "topic": "rest"}]
    Path("agent.yaml").write_text(json.dumps({"model": str(model), "mode": "advisory", "sources": sources}))
    assert load_site(Path("agent.yaml")).wiring[0].signals == ("pd_mw", "qd_mvar")
    schema = Path(gridshed_agent.__file__).with_name("setpoint.schema.json")
    assert "valid_until" in json.loads(schema.read_text())["required"]


def solves() -> None:
    Path("study.yaml").write_text(run("gridshed-trainer", "init", "pglib:case30_ieee"))
    result = json.loads(run("gridshed-trainer", "solve", "study.yaml", "--branches", "2", "--json"))
    assert result["status"] == "optimal", result["cause"]
    assert result["max_loading_before"] > 1
    assert result["total_shed_mw"] > 0


def needs_no_andes() -> None:
    assert "andes" not in {package(found.name) for found in distributions()}, "[trainer] pulled in ANDES"
    line = [Path(sys.executable).with_name("gridshed-trainer"), "testbed", "study.yaml", "--dynamics"]
    refused = subprocess.run([*line, "--duration", "0"], capture_output=True, text=True)
    assert (refused.returncode, "[dynamics]" in refused.stderr) == (2, True), refused.stderr


def swings() -> None:
    options = ["--dynamics", "--branches", "20", "--trip-after", "0", "--duration", "5"]
    said = run("gridshed-trainer", "testbed", "study.yaml", *options)
    assert "mean of the last second: worst line" in said, said


if __name__ == "__main__":
    assert Path(gridshed_agent.__file__).is_relative_to(sys.prefix), "this is not the installed package"
    if sys.argv[1] == "agent":
        no_trainer_package()
        decides(Path(sys.argv[2]))
        finds_its_data(Path(sys.argv[2]))
    elif sys.argv[1] == "trainer":
        solves()
        needs_no_andes()
    else:
        solves()
        swings()
