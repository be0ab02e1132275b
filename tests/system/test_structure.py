"""Rules for the code itself: which folder may import which, and no use of a library's private names."""

import ast
import pkgutil
import re
from functools import cache

import pytest

from tests.support.studies import ROOT

TRAINER = ROOT / "trainer" / "gridshed_trainer"
# Data moves through the trainer's folders in this order, so each imports only from those before it.
ORDER = (
    *("grid", "ols", "study", "points", "data", "learning", "dynamics"),
    *("evaluation", "identify", "report", "testbed", "commands"),
)
AGAINST_THE_ORDER = {
    ("study/study.py", "points"),  # a study opens the points that its settings name
    ("evaluation/evaluate.py", "pipeline"),  # a released function, which now only calls the pipeline
}
# The modules that join the folders stand above them all, except `commands`.
ON_TOP = ("pipeline", "publish", "starter", "starter_points")
OURS = ("gridshed_agent", "gridshed_trainer", "tests", "benchmarks")
# Documented parts of the standard library: those of a named tuple, and `os._exit`.
PUBLIC = {"_asdict", "_field_defaults", "_fields", "_make", "_replace", "_exit"}


def telling_nodes(code):
    def tells(node):
        name = getattr(node, "attr", None) or getattr(node, "id", None) or getattr(node, "name", None)
        return isinstance(node, ast.Import | ast.ImportFrom | ast.ClassDef) or (name and name[0] == "_")

    return list(filter(tells, ast.walk(ast.parse(code))))


@cache
def sources(*folders):
    paths = (path for folder in folders for path in sorted((ROOT / folder).rglob("*.py")))
    return {path: telling_nodes(path.read_text()) for path in paths}


def imports(nodes):
    """Each dotted name that is imported, after the name that it gets."""
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from ((name.asname or name.name, name.name) for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((name.asname or name.name, f"{node.module}.{name.name}") for name in node.names)


def is_private(name):
    return bool(re.fullmatch(r"_(?!_*$)(?!_.*__$)\w+", name)) and name not in PUBLIC


def defined(nodes):
    """Methods, class attributes, and attributes that are set on `self`."""
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_self(node.value):
            yield node.attr


def is_self(node):
    return isinstance(node, ast.Name) and node.id in ("self", "cls")


def private_uses(nodes, anywhere, may_reach_in):
    """`anywhere` is what the project defines. A module reaches into its own objects only, unless it may."""
    foreign = {name: full for name, full in imports(nodes) if full.split(".")[0] not in OURS}
    yield from (full for full in foreign.values() if any(map(is_private, full.split("."))))
    here = set(defined(nodes))
    for node in nodes:
        if isinstance(node, ast.Attribute) and is_private(node.attr):
            known = anywhere if may_reach_in or is_self(node.value) else here
            if node.attr not in known or ast.unparse(node.value).split(".")[0] in foreign:
                yield ast.unparse(node)
        elif isinstance(node, ast.ClassDef) and (names := set(filter(is_private, defined(ast.walk(node))))):
            for first, dot, rest in (ast.unparse(base).split("[")[0].partition(".") for base in node.bases):
                if first in foreign:
                    inherited = dir(pkgutil.resolve_name(foreign[first] + dot + rest))
                    yield from (f"{node.name}.{name}" for name in sorted(names.intersection(inherited)))


def test_no_private_name_of_a_library_is_used():
    product, tools = sources("agent") | sources("trainer"), sources("tests", "benchmarks", "examples", ".ci")
    anywhere = {name for nodes in (product | tools).values() for name in defined(nodes)}
    found = [
        f"{path.relative_to(ROOT)}: {use}"
        for path, nodes in (product | tools).items()
        for use in private_uses(nodes, anywhere, may_reach_in=path in tools)
    ]
    assert found == []


@pytest.mark.parametrize(
    ("code", "use"),
    [
        ("from jax._src import core", "jax._src.core"),
        ("import argparse\nargparse._mine", "argparse._mine"),
        ("pool._mine", "pool._mine"),
        ("self._in_packet", "self._in_packet"),
        ("import threading\nclass Job(threading.Thread):\n def _bootstrap(self): ...", "Job._bootstrap"),
    ],
)
def test_each_way_to_a_private_name_is_found(code, use):
    assert list(private_uses(telling_nodes(code), {"_mine"}, may_reach_in=False)) == [use]


def test_the_trainers_folders_import_in_one_direction():
    assert {path.parent.name for path in TRAINER.glob("*/__init__.py")} == set(ORDER)
    rank = {name: place for place, name in enumerate(ORDER)} | dict.fromkeys(ON_TOP, len(ORDER) - 1.5)
    upward = {
        (path.relative_to(TRAINER).as_posix(), parts[1])
        for path, nodes in sources("trainer").items()
        for parts in (full.split(".") for _, full in imports(nodes))
        if parts[0] == TRAINER.name and len(parts) > 1 and path.parent != TRAINER
        if rank.get(parts[1], 0) > rank[path.relative_to(TRAINER).parts[0]]
    }
    assert upward <= AGAINST_THE_ORDER


def test_the_agent_imports_nothing_of_the_trainer_and_its_core_nothing_outside_itself():
    for path, nodes in sources("agent").items():
        allowed = "gridshed_agent.core." if path.parent.name == "core" else "gridshed_agent"
        ours = [full for _, full in imports(nodes) if full.startswith(OURS)]
        assert all(full.startswith(allowed) for full in ours), path
