from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Annotated, Literal

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from gridshed_agent.errors import InputError
from gridshed_agent.files.settings import Range, SettingError, line_of, load_settings
from tests.support.files import anew

Share = Annotated[float, Range(min=0, below=1)]
Row = Annotated[int, Range(min=1)]


@dataclass(frozen=True)
class Broker:
    type: Literal["mqtt"]
    topic: str


@dataclass(frozen=True)
class Meter:
    type: Literal["modbus"]
    host: str
    port: Annotated[int, Range(above=0, max=65535)] = 502


@dataclass(frozen=True)
class Limits:
    margin: Share = 0.02
    voltage_pu: tuple[float, float] = (0.9, 1.1)

    def __post_init__(self):
        if self.voltage_pu[0] > self.voltage_pu[1]:
            raise SettingError("voltage_pu", "the lower limit comes first")
        if self.margin == 0.5:
            raise ValueError("half is no margin")


@dataclass(frozen=True)
class Sample:
    name: str = "a"
    count: int = 0
    gain: float = 1.0
    armed: bool = False
    mode: Literal["active", "off"] = "off"
    folder: Path = Path("state")
    cap: Annotated[float | None, Range(above=0)] = 5.0
    rows: Literal["all"] | tuple[Row, ...] = "all"
    limits: Limits = field(default_factory=Limits)
    either: float | str | Limits = 0.0
    sources: tuple[Broker | Meter, ...] = ()
    by_bus: dict[int, Share] = field(default_factory=dict)

    def __post_init__(self):
        if len(self.sources) == 3:
            raise SettingError("sources[2].topic", "is taken")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("settings") / "a.yaml"


def load(path, text, cls=Sample):
    anew(path).write_text(text, encoding="utf-8")
    return load_settings(path, cls)


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("gain", "1e-3", 0.001),
        ("gain", "010", 10.0),
        ("gain", "−.5", -0.5),
        ("count", "0100", 100),
        ("count", "0x9C40", 40000),
        ("count", "2_000", 2000),
        ("count", "2e3", 2000),
        ("count", "'1883'", 1883),
        ("count", "9007199254740993", 2**53 + 1),
        ("name", "no", "no"),
        ("name", "1:30", "1:30"),
        ("name", "0100", "0100"),
        ("name", "1.10", "1.10"),
        ("name", "'null'", "null"),
        ("armed", "Yes", True),
        ("armed", "off", False),
        ("mode", "off", "off"),
        ("cap", "null", None),
        ("rows", "all", "all"),
        ("rows", "[38, 0127]", (38, 127)),
        ("limits", "", Limits()),
        ("either", "0", 0.0),
        ("either", "'0'", "0"),
        ("either", "{margin: 0}", Limits(margin=0.0)),
        ("by_bus", "{059: 0.5}", {59: 0.5}),
        (
            "sources",
            "[{type: modbus, host: h}, {topic: t, type: mqtt}]",
            (Meter("modbus", "h"), Broker("mqtt", "t")),
        ),
    ],
)
def test_the_hint_decides_what_a_value_means(path, key, text, value):
    loaded = getattr(load(path, f"{key}: {text}\n"), key)
    assert (loaded, type(loaded)) == (value, type(value))


def test_paths_start_from_the_files_folder(path, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert load(path, "folder: a/b").folder == path.parent / "a/b"
    assert load(path, "folder: ~/b").folder == tmp_path / "b"
    assert load(path, "# nothing").folder == path.parent / "state"


def test_a_stray_byte_matters_only_in_a_value(path):
    path.write_bytes("name: Zürich\n# caf".encode() + b"\xe9")
    assert load_settings(path, Sample).name == "Zürich"
    path.write_bytes("# Zürich\nname: caf".encode() + b"\xe9")
    with pytest.raises(InputError, match="2: name: holds a character that could not be decoded"):
        load_settings(path, Sample)


def test_anchors_and_merge_keys(path):
    text = """sources:
      - &a {type: modbus, host: a, port: 1}
      - &b {<<: *a, host: b}
      - {port: 2, <<: [*b, *a]}
      - *a
    """
    assert [(s.host, s.port) for s in load(path, text).sources] == [("a", 1), ("b", 1), ("b", 2), ("a", 1)]


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("name: a\ncuont: 1", 2, "cuont: unknown key; did you mean 'count'?"),
        ("limits:\n  voltage: [1, 2]", 2, "limits.voltage: unknown key; did you mean 'voltage_pu'?"),
        ("limits: {margin:0.1}", 1, "write a space after the colon"),
        ("count: 1\nname: a\ncount: 2", 3, "duplicate key 'count', first given on line 1"),
        ("by_bus:\n  7: 0\n  07: 0", 3, "by_bus.07: duplicate key 7, first given on line 2"),
        ("sources:\n- type: modbus\n  port: 1", 2, "sources[0].host: missing key"),
        ("sources:\n- host: a", 2, "sources[0]: missing key 'type'; choose from mqtt, modbus"),
        ("sources:\n- host: a\n  type: modbos", 3, "sources[0].type: expected 'mqtt' or 'modbus', found"),
        ("count: 1:30", 1, "count: expected a whole number, found '1:30'"),
        ("count: 1.5", 1, "expected a whole number"),
        ("count: 2.000", 1, "no thousands separator"),
        ("count: true", 1, "expected a whole number"),
        ("count: 1e9999", 1, "too large"),
        ("gain: 0,5", 1, "write a point for decimals"),
        ("gain: 5%", 1, "without a percent sign"),
        ("gain: 200 ms", 1, "write the number alone"),
        ("gain: .nan", 1, "expected a number"),
        ("gain: inf", 1, "expected a number"),
        ("gain: 1e999", 1, "too large"),
        ("armed: 1", 1, "expected true or false"),
        ("mode: Active", 1, "did you mean 'active'?"),
        ("name: ~", 1, "found null"),
        ("name: “a”", 1, "typographic quote"),
        ('folder: "C:\\new"', 1, "put backslashes in single quotes"),
        ('folder: "C:\\Users"', 1, "single quotes"),
        ("cap:", 1, "cap: has no value"),
        ("cap: 0", 1, "cap: must be above 0, found 0"),
        ("by_bus: {7: 1}", 1, "by_bus.7: must be at least 0 and below 1, found 1"),
        ("rows:\n- 1\n- 0", 3, "rows[1]: must be at least 1, found 0"),
        ("rows: 5", 1, "expected 'all' or a list"),
        ("limits: {voltage_pu: [0,9, 1,1]}", 1, "expected a list of 2 values, found 4"),
        ("limits:\n  margin: 0\n  voltage_pu: [2, 1]", 3, "limits.voltage_pu: the lower limit comes first"),
        ("name: a\nlimits:\n  margin: 0.5", 2, "limits: half is no margin"),
        ("sources:\n" + "- type: mqtt\n  topic: t\n" * 3, 7, "sources[2].topic: is taken"),
        ("- a", 1, "expected a mapping"),
        ("count:\N{NO-BREAK SPACE}1\nname: a", 2, "replace the no-break space"),
        ("```yaml\nname: a", 1, "starts with `"),
        ("limits:\n\tmargin: 0", 2, "indent with spaces"),
        ("name: a\nrows: [1, 2\n", 2, "not valid YAML"),
        ("name: a\n---\nname: b", 2, "a second YAML document"),
        ("name: !!python/name:os.getcwd", 1, "tags are not supported"),
        ("name: a\nrows: &a [*a]", 2, "no complete anchor"),
        ("limits: {<<: 1}", 1, "merges only a mapping"),
        ("name: a\n# \x7f", 2, "U+007F"),
    ],
)
def test_an_error_gives_file_line_key_and_cause(path, text, line, message):
    with pytest.raises(InputError) as caught:
        load(path, text)
    assert (caught.value.file, caught.value.line) == (path, line)
    assert message in caught.value.cause


DOUBLING = "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * (2**21 + 1), "2 MiB"),
        ("rows: " + "[" * 1_000_000, "32 levels"),
        ("rows: " + "[" * 40 + "]" * 40, "32 levels"),
        (DOUBLING, "200000 values"),
        ("count: " + "9" * 100_000, "10000 characters"),
    ],
    ids=["size", "endless nesting", "nesting", "aliases", "length"],
)
def test_limits(path, text, message):
    with pytest.raises(InputError, match=f"the limit of {message}"):
        load(path, text)


def test_line_of(path):
    load(path, "name: a\nrows:\n  - 1\n  - 2\nby_bus:\n  059: 0\n")
    assert [line_of(path, *keys) for keys in [("name",), ("rows", 1), ("by_bus", 59)]] == [1, 4, 6]
    assert [line_of(path, *keys) for keys in [("count",), ("rows", 2), ("name", "a")]] == [None] * 3
    assert line_of(path.with_name("absent"), "name") is None


@dataclass(frozen=True)
class Plain:
    name: str
    gain: float
    armed: bool
    by_bus: dict[int, tuple[int, ...]]


INTEGERS = st.integers(-(2**64), 2**64)
PLAINS = st.builds(
    Plain,
    name=st.text("01e:.#-_ '\"\\\nnoul~ü[*&!"),
    gain=st.floats(allow_nan=False, allow_infinity=False),
    by_bus=st.dictionaries(INTEGERS, st.lists(INTEGERS, max_size=3).map(tuple), max_size=3),
)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(
    PLAINS, st.booleans(), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), st.sampled_from(["\n", "\r\n"])
)
def test_what_a_yaml_library_writes_is_read_back(path, value, flow, encoding, newline):
    text = yaml.safe_dump(asdict(value), default_flow_style=flow, allow_unicode=True)
    anew(path).write_text(text, encoding=encoding, newline=newline)
    assert load_settings(path, Plain) == value


PIECES = [f"{key}: " for key in (*Sample.__annotations__, "type", "margin", "<<")]
PIECES += ["\n", "\n  ", "- ", "? ", "&a ", "*a", "mqtt", "1e3", "0x", "---", "|", *"[]{},'\"!~%\t1-"]


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=15).map("".join))
def test_any_text_is_read_or_refused_at_one_of_its_lines(path, text):
    try:
        outcome = load(path, text)
    except InputError as error:
        outcome = error
    assert isinstance(outcome, Sample) or (
        1 <= outcome.line <= text.count("\n") + 1 and "\n" not in str(outcome)
    )
