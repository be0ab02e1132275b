"""The manual's links lead somewhere, its examples run, and it agrees with the code."""

import re
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Literal

import pytest

from gridshed_agent import cli as agent_cli
from gridshed_agent.daemon.status import Alarm
from gridshed_agent.files.settings import Range
from gridshed_trainer import cli as trainer_cli
from tests.support.studies import ROOT
from tools.manual import BLOCK, keys, regenerated

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GUIDE = ROOT / "docs/guide.md"


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        if "://" not in link:
            path, _, anchor = link.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_has_its_target(page):
    broken = [
        f"{target.name}#{anchor}"
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_the_readme_leads_to_every_page():
    assert set(PAGES[1:]) <= {target for target, _ in links(PAGES[0])}


def test_every_page_that_code_and_configs_name_exists():
    folders = ("agent", "trainer", "configs", "systemd", "examples", "benchmarks")
    files = (path for folder in folders for path in (ROOT / folder).rglob("*"))
    texts = (path.read_text() for path in files if path.suffix in (".py", ".yaml", ".service", ".html"))
    named = {name for text in texts for name in re.findall(r"docs/[\w/-]+\.md", text)}
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_guide_has_at_most_5000_words():
    assert len(GUIDE.read_text().split()) <= 5000


def test_the_guide_says_what_to_do_about_each_alarm():
    section = GUIDE.read_text().partition("\n## Alarms\n")[2]
    advised = re.findall(r"^\| `(\w+)` \| [^|]+ \| [^|]+ \|$", section, flags=re.MULTILINE)
    assert sorted(advised) == sorted(Alarm)


def test_the_generated_parts_are_up_to_date():
    stale = [page.name for page in PAGES if regenerated(page.read_text()) != page.read_text()]
    assert stale == [], "run `make docs`"


def test_every_key_is_in_a_table():
    blocks = (block for page in PAGES for block in BLOCK.finditer(page.read_text()) if block[2] == "keys")
    listed = {name.rpartition(".")[2] for block in blocks for name in block[3].split()}
    assert {name for name, cls in keys.settings_classes().items() if keys.own_keys(cls)} == listed


@dataclass
class Described:
    file: Path
    """Where it is."""
    share: Annotated[float, Range(above=0, max=1)] = 0.00002
    """Over two
    lines."""
    port: Annotated[int, Range(min=1, max=9)] = 0
    """Unset."""
    other_port: Annotated[int, Range(min=1, max=9)] | None = None
    """Unset."""
    modes: Literal["all"] | tuple[int, ...] | None = (1, 2)
    """|S|"""


@dataclass
class Undescribed(Described):
    extra: bool = False


def test_a_table_gives_each_key_its_range_default_and_meaning(monkeypatch):
    monkeypatch.setattr(keys, "settings_classes", lambda: {"A": Described, "B": Undescribed})
    assert keys.key_table(["x.A"]).splitlines()[2:] == [
        "| `x.file` | path | required | Where it is. |",
        "| `x.share` | number > 0, ≤ 1 | `0.00002` | Over two lines. |",
        "| `x.port`, `x.other_port` | integer 1 to 9 |  | Unset. |",
        r"| `x.modes` | `all` or list of integers | `[1, 2]` | \|S\| |",
    ]
    with pytest.raises(ValueError, match=r"Undescribed\.extra has no description"):
        keys.key_table(["B"])


@pytest.mark.parametrize("main", [agent_cli.main, trainer_cli.main], ids=["agent", "trainer"])
def test_every_option_is_in_the_manual(main, capsys):
    def help_of(*command):
        with pytest.raises(SystemExit):
            main([*command, "--help"])
        return capsys.readouterr().out

    def options(text):
        return set(re.findall(r"--[a-z][a-z-]*[a-z]", text))

    commands = re.findall(r"^    (\w+)\s", help_of(), flags=re.MULTILINE)
    assert "init" in commands
    usages = "".join(help_of(command).partition("\n\n")[0] for command in commands)
    assert options(usages) <= options("".join(page.read_text() for page in PAGES))


def test_the_python_examples_run(monkeypatch):
    monkeypatch.chdir(ROOT)
    page = (ROOT / "docs/reference/python.md").read_text()
    studies, agents, time_domain = re.findall(r"```python\n(.*?)```", page, flags=re.DOTALL)
    names = {}
    exec(studies + agents, names)
    assert names["optimum"]["status"] == "optimal"
    assert names["optimum"]["total_shed_mw"] > 1
    assert names["decision"].reason == "harmless"
    assert names["simulation"].outputs[59].state == "armed"
    if find_spec("andes"):
        exec(time_domain, names)
        assert names["state"].from_mva[1] == 0
        assert names["state"].pd_mw[4] < names["study"].nominal.pd_mw[4] - 10
