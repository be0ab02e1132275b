"""The bounds in pyproject.toml, against the versions that are installed to test them."""

import tomllib

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from tests.support.studies import ROOT

# These extras serve only those who work on the project.
TOOLS = ("dev", "benchmark")


def requirements(with_tools):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [
        lines for name, lines in project["optional-dependencies"].items() if with_tools or name not in TOOLS
    ]
    found = (Requirement(line) for lines in (project["dependencies"], *extras) for line in lines)
    return [(canonicalize_name(each.name), each.specifier) for each in found if each.name != project["name"]]


def pins(file):
    lines = (line.split("==") for line in (ROOT / file).read_text().splitlines() if "==" in line)
    return {canonicalize_name(name): Version(version) for name, version in lines}


def test_the_lowest_constraints_are_the_lower_bounds():
    bounds = {
        (name, next((Version(part.version) for part in allowed if part.operator == ">="), None))
        for name, allowed in requirements(with_tools=False)
    }
    assert bounds == set(pins("constraints-lowest.txt").items())


def test_the_usual_constraints_pin_every_requirement_within_its_bounds():
    pinned, wanted = pins("constraints.txt"), requirements(with_tools=True)
    assert [name for name, allowed in wanted if name not in pinned or pinned[name] not in allowed] == []
