"""Small studies, and the trainer's command line."""

import subprocess
import sys
from pathlib import Path

import yaml

from gridshed_trainer.study.study import load_study

ROOT = Path(__file__).parents[2]
TRAINER = (sys.executable, "-m", "gridshed_trainer")

# On IEEE 30, losing branch 2 overloads branch 1, and losing branch 20 does no harm.
SMALL = {
    "case": "pglib:case30_ieee",
    "contingencies": [{"branches": [2]}, {"branches": [20]}],
    "samples": 100,
}


def write_study(folder, name="study.yaml", **keys):
    path = folder / name
    path.write_text(yaml.safe_dump(SMALL | keys, sort_keys=False))
    return path


def small_study(folder, **keys):
    return load_study(write_study(folder, **keys))


def run_trainer(*arguments):
    return subprocess.run([*TRAINER, *map(str, arguments)], capture_output=True, text=True, timeout=900)
