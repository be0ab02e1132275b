"""The keys of a study file, with their defaults. docs/reference/studies.md describes each."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from gridshed_agent.files.settings import Range, SettingError
from gridshed_agent.files.tables import read_time
from gridshed_trainer.ols.problem import Formulation
from gridshed_trainer.study.ratings import Rating

Positive = Annotated[float, Range(above=0)]
Share = Annotated[float, Range(min=0, max=1)]
Small = Annotated[float, Range(min=0, max=0.2)]
Percent = Annotated[float, Range(min=0, max=100)]
AtLeastZero = Annotated[float, Range(min=0)]
Row = Annotated[int, Range(min=1)]
Count = Annotated[int, Range(min=1, max=10_000_000)]
CountOrZero = Annotated[int, Range(min=0, max=10_000_000)]
TrialMode = Literal["no_action", "off", "own", "peers"]
# A file may give names. `load_study` puts numbers in their place, so that is all that other code meets.
if TYPE_CHECKING:
    _RowOrName = int
    _BusOrName = int
else:
    _RowOrName = Row | str
    _BusOrName = int | str


@dataclass(frozen=True)
class DispatchMargins:
    line: Positive = 0.95
    voltage_margin_pu: Small = 0.01


@dataclass(frozen=True)
class LimitSettings:
    line: Positive = 1.0
    voltage_pu: tuple[Positive, Positive] = (0.9, 1.1)
    margin: Annotated[float, Range(min=0, max=0.5)] = 0.02
    rating: Rating = field(default="A", compare=False)  # the fingerprint takes it only if it is not A

    def __post_init__(self) -> None:
        if not self.voltage_pu[0] < self.voltage_pu[1] <= 2:
            raise SettingError("voltage_pu", "must be [low, high] in per unit, such as [0.9, 1.1]")


@dataclass(frozen=True)
class LoadSettings:
    scale: tuple[Positive, Positive] = (0.95, 1.05)
    largest: Count | None = None
    forecast: Path | None = None
    start: str | None = None
    hours: Annotated[float, Range(above=0, max=10_000)] | None = None

    def __post_init__(self) -> None:
        if not self.scale[0] <= self.scale[1] <= 10:
            raise SettingError("scale", "must be [low, high] as factors, such as [0.95, 1.05]")
        if not self.forecast and (self.start or self.hours):
            raise SettingError("start" if self.start else "hours", "applies only to a forecast")
        if self.start is not None and self.start.lower() != "now":
            try:
                read_time(self.start)
            except ValueError as error:
                raise SettingError("start", f"{error}, or write now") from None


@dataclass(frozen=True)
class PointSettings:
    """A range to draw operating points from, or the tables or cases that record them."""

    level: tuple[Positive, Positive] | None = None
    regions: Small = 0.0
    offers: Annotated[float, Range(min=0, max=0.9)] = 0.0
    prior_outage_share: Share = 0.0
    max_loading: Positive = 0.99  # a sample with a line above this before the outage is left out
    samples: Annotated[int, Range(min=8, max=1000)] = 40  # at each visit of a point
    # Whether samples also show the first seconds after an event. The fingerprint takes it separately.
    short_term: bool = field(default=True, compare=False)
    # A dataset depends on what these come to, which is the points' `content`, and not on the files' names.
    loads: Path | None = field(default=None, compare=False)
    generation: Path | None = field(default=None, compare=False)
    commitment: Path | None = field(default=None, compare=False)
    cases: Path | None = field(default=None, compare=False)
    load_columns: Literal["buses", "areas"] | None = field(default=None, compare=False)
    generation_columns: Literal["buses", "rows"] | None = field(default=None, compare=False)
    redispatch: bool = field(default=True, compare=False)
    weather_bound: tuple[Literal["wind", "solar", "hydro"], ...] = field(
        default=("wind", "solar", "hydro"), compare=False
    )

    def __post_init__(self) -> None:
        forms = [key for key in ("level", "loads", "cases") if getattr(self, key)]
        if len(forms) > 1:
            raise SettingError(forms[1], f"cannot go with {forms[0]}; give one of level, loads and cases")
        for key in ("generation", "commitment", "load_columns"):
            if getattr(self, key) and not self.loads:
                raise SettingError(key, "applies only with `loads`, the table of each hour's load")
        if self.generation_columns and not (self.generation or self.commitment):
            raise SettingError("generation_columns", "applies only to a table of generation or commitment")
        if self.level and not self.level[0] <= self.level[1] <= 10:
            raise SettingError("level", "must be [low, high] as factors, such as [0.7, 1.03]")


@dataclass(frozen=True)
class CostSettings:
    reserve_share: Annotated[float, Range(above=0, max=1)] = 0.05
    reserve_price: Positive = 30.0
    shed_share: Share = 0.5
    shed_price: Positive = 35.0
    shed_price_full: Positive = 100.0
    table: Path | None = None
    reserves: Path | None = None

    def __post_init__(self) -> None:
        if self.shed_price_full <= self.shed_price:
            raise SettingError("shed_price_full", f"must be above shed_price ({self.shed_price:g})")
        if self.shed_price < self.reserve_price:
            raise SettingError(
                "shed_price", f"must be at least reserve_price ({self.reserve_price:g}), so reserves go first"
            )


@dataclass(frozen=True)
class ContingencyEntry:
    """One outage (`branches`, `generators`) or one set of them (`all`, `top`, `pairs`, `file`)."""

    branches: tuple[_RowOrName, ...] = ()
    generators: tuple[_RowOrName, ...] = ()
    all: Literal["branches", "generators"] | None = None
    top: Count | None = None
    pairs: Count | None = None
    screen: Literal["none", "overloading", "harmless"] = "none"
    samples: Count | None = None
    file: Path | None = field(default=None, compare=False)  # a loaded study has its outages instead

    def __post_init__(self) -> None:
        if sum(map(bool, (self.branches or self.generators, self.all, self.top, self.pairs, self.file))) != 1:
            raise ValueError("give exactly one of: branches and generators, all, top, pairs, file")
        if self.screen != "none" and not self.pairs:
            raise SettingError("screen", "applies only to pairs")
        for key, rows in (("branches", self.branches), ("generators", self.generators)):
            if len(set(rows)) < len(rows):
                raise SettingError(key, "lists a row twice")


@dataclass(frozen=True)
class Noise:
    """Standard deviations. The first four are drawn for each snapshot, the rest once for a sample."""

    power_share: Small = 0.001
    power_mva: AtLeastZero = 0.05
    voltage_pu: Small = 0.0002
    frequency_hz: Small = 0.002
    gain: Small = 0.002
    load_drift: Small = 0.001
    frequency_drift_hz: Small = 0.005
    frequency_offset_hz: Small = 0.06  # not a σ: before an event, frequency is anywhere this close to nominal


NO_NOISE = Noise(0, 0, 0, 0, 0, 0, 0, 0)


@dataclass(frozen=True)
class MostVarying:
    most_varying: Count


@dataclass(frozen=True)
class Training:
    buses: Literal["all"] | tuple[_BusOrName, ...] | MostVarying = "all"
    hidden: tuple[Annotated[int, Range(min=1, max=1024)], ...] = (64, 48, 32)
    epochs: Annotated[int, Range(min=1, max=100_000)] | None = None
    loss: Literal["absolute", "squared", "threshold", "constraint"] = "constraint"
    threshold: Positive = 2.0
    cvar: Annotated[float, Range(above=0, max=1)] = 1.0
    penalty: Positive = 1.0
    test_share: Annotated[float, Range(min=0.05, max=0.5)] = 0.3
    ambient: Annotated[float, Range(min=0, max=0.05)] = 0.01  # the largest σ; only over operating points

    def __post_init__(self) -> None:
        if not 1 <= len(self.hidden) <= 8:
            raise SettingError("hidden", "must list the widths of 1 to 8 layers")
        if self.buses == ():
            raise SettingError("buses", "lists no bus")


@dataclass(frozen=True)
class Evaluation:
    samples: Count = 20
    unseen_pairs: CountOrZero = 200
    quiet_hours: Annotated[float, Range(min=0, max=1000)] = 0.05
    quiet_buses: Count = 10
    seed: Annotated[int, Range(min=0)] = 0
    # Those that are not given grow with the number of samples.
    points: Count | None = None
    timed_overloading: Count | None = None
    timed_harmless: Count | None = None
    timed_near_limit: Count | None = None
    timed_disturbances: Count | None = None  # of each kind


@dataclass(frozen=True)
class Dynamics:
    """Trials in the time domain. They are part of the evaluation, and no dataset depends on them."""

    overloading: Annotated[int, Range(min=0, max=5000)] = 20
    harmless: Annotated[int, Range(min=0, max=5000)] = 20
    fault_share: Share = 0.5
    dyr: Path | None = None
    modes: tuple[TrialMode, ...] = ("own", "peers")
    ambient: Literal["none", "synthetic"] | Path = "none"
    ambient_size: Annotated[float, Range(above=0, max=10)] = 1.0
    meters_200ms_share: Share = 0.0
    meters_1s_share: Share = 0.0
    seed: Annotated[int, Range(min=0)] | None = None  # by default, that of the evaluation

    def __post_init__(self) -> None:
        if not self.overloading + self.harmless:
            raise ValueError("asks for no trial; leave the key out for none")
        if not self.modes or len(set(self.modes)) < len(self.modes):
            raise SettingError("modes", "must list at least one mode, and each only once")
        if self.ambient == "none" and self.ambient_size != 1:
            raise SettingError("ambient_size", "applies only with `ambient`")
        if self.meters_200ms_share + self.meters_1s_share > 1 + 1e-9:
            raise SettingError("meters_1s_share", "and meters_200ms_share add up to more than 1")

    def lacks(self, mode: str, figure: str) -> str | None:
        """What these trials would need to give a figure of the gate."""
        if mode not in self.modes:
            return f"{mode} among dynamics.modes"
        if figure.startswith("needless"):
            return None if self.harmless else "dynamics.harmless above 0"
        return None if self.overloading or figure.startswith("lost") else "dynamics.overloading above 0"


@dataclass(frozen=True)
class Gate:
    """A threshold that is not stated is not checked. With none stated, the default gate applies."""

    relieved_pct_min: Percent | None = None
    worst_loading_pct_max: Positive | None = None
    shed_ratio_max: Positive | None = None
    needless_shed_pct_max: Percent | None = None
    collapsed_pct_max: Percent | None = None
    other_needless_shed_pct_max: Percent | None = None
    unseen_needless_shed_pct_max: Percent | None = None
    no_action_shed_pct_max: Percent | None = None
    made_insecure_pct_max: Percent | None = None
    quiet_sheds_max: CountOrZero | None = None
    alpha_error_pct_max: AtLeastZero | None = None
    shed_mae_mw_max: AtLeastZero | None = None
    curable_relieved_pct_min: Percent | None = None
    untrained_needless_shed_pct_max: Percent | None = None
    disturbance_shed_pct_max: Percent | None = None
    generator_shed_ratio_max: Positive | None = None
    own_curable_relieved_pct_min: Percent | None = None
    own_dead_relieved_pct_min: Percent | None = None
    own_shed_ratio_max: Positive | None = None
    own_needless_shed_pct_max: Percent | None = None
    own_made_insecure_pct_max: Percent | None = None
    own_no_alarm_pct_max: Percent | None = None
    own_relief_s_max: Positive | None = None
    peers_curable_relieved_pct_min: Percent | None = None
    peers_dead_relieved_pct_min: Percent | None = None
    peers_shed_ratio_max: Positive | None = None
    peers_needless_shed_pct_max: Percent | None = None
    peers_made_insecure_pct_max: Percent | None = None
    peers_no_alarm_pct_max: Percent | None = None
    peers_relief_s_max: Positive | None = None
    dynamics_own_relieved_pct_min: Percent | None = None
    dynamics_own_shed_ratio_max: Positive | None = None
    dynamics_own_needless_shed_pct_max: Percent | None = None
    dynamics_own_no_alarm_pct_max: Percent | None = None
    dynamics_own_lost_max: CountOrZero | None = None
    dynamics_own_first_setpoint_s_max: Positive | None = None
    dynamics_own_relief_s_max: Positive | None = None
    dynamics_peers_relieved_pct_min: Percent | None = None
    dynamics_peers_shed_ratio_max: Positive | None = None
    dynamics_peers_needless_shed_pct_max: Percent | None = None
    dynamics_peers_no_alarm_pct_max: Percent | None = None
    dynamics_peers_lost_max: CountOrZero | None = None
    dynamics_peers_first_setpoint_s_max: Positive | None = None
    dynamics_peers_relief_s_max: Positive | None = None


@dataclass(frozen=True)
class StudySettings:
    case: str
    name: str = ""
    formulation: Formulation = "deployable"
    dispatch: Literal["optimal", "case"] | DispatchMargins = "optimal"
    frequency_hz: Annotated[float, Range(min=10, max=400)] = 60.0
    limits: LimitSettings = field(default_factory=LimitSettings)
    loads: LoadSettings = field(default_factory=LoadSettings)
    costs: CostSettings = field(default_factory=CostSettings)
    contingencies: tuple[ContingencyEntry, ...] = (ContingencyEntry(all="branches"),)
    samples: Count = 2000
    no_action_share: Annotated[float, Range(min=0, max=10)] = 0.1
    noise: Literal["none"] | Noise = field(default_factory=Noise)
    audit_share: Share = 0.002
    seed: Annotated[int, Range(min=0)] = 0
    training: Training = field(default_factory=Training)
    evaluation: Evaluation = field(default_factory=Evaluation)
    gate: Gate = field(default_factory=Gate)
    valid_hours: Positive | None = None
    operating_points: PointSettings | None = None
    dynamics: Dynamics | None = None

    def __post_init__(self) -> None:
        if not self.contingencies:
            raise SettingError("contingencies", "lists nothing; leave the key out for every single branch")
        for key, threshold in vars(self.gate).items():
            if threshold is not None and key.startswith("dynamics_"):
                _, mode, figure = key.split("_", 2)
                if lack := self.dynamics.lacks(mode, figure) if self.dynamics else "the key `dynamics`":
                    raise SettingError(f"gate.{key}", f"the study asks for no such trials; it needs {lack}")

    @property
    def dispatch_margins(self) -> DispatchMargins | None:
        """None for the file's own dispatch."""
        if isinstance(self.dispatch, DispatchMargins):
            return self.dispatch
        return DispatchMargins() if self.dispatch == "optimal" else None
