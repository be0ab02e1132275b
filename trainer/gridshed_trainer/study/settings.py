"""The keys of a study file. `make docs` puts the text under each key into the manual."""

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
    """The dispatch keeps each line within this share of its rating A."""
    voltage_margin_pu: Small = 0.01
    """The dispatch keeps each voltage this far inside the case's limits."""


@dataclass(frozen=True)
class LimitSettings:
    line: Positive = 1.0
    """The limit of a line after an outage, as a share of its rating, at both ends."""
    voltage_pu: tuple[Positive, Positive] = (0.9, 1.1)
    """The band that voltages must keep after an outage."""
    margin: Annotated[float, Range(min=0, max=0.5)] = 0.02
    """The labels are solved with this share taken off the ratings."""
    rating: Rating = field(default="A", compare=False)  # the fingerprint takes it only if it is not A
    """Which of the case's three ratings holds after an outage."""

    def __post_init__(self) -> None:
        if not self.voltage_pu[0] < self.voltage_pu[1] <= 2:
            raise SettingError("voltage_pu", "must be [low, high] in per unit, such as [0.9, 1.1]")


@dataclass(frozen=True)
class LoadSettings:
    scale: tuple[Positive, Positive] = (0.95, 1.05)
    """In each sample, every load gets its own uniform factor from this range, at constant power factor."""
    largest: Count | None = None
    """Vary only this many of the largest loads, instead of all."""
    forecast: Path | None = None
    """A table that sets the nominal load."""
    start: str | None = None
    """The time from which the forecast is used, or `now`."""
    hours: Annotated[float, Range(above=0, max=10_000)] | None = None
    """How much of the forecast is used."""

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
    """Draw points with all loads together in this range, as a share of the case's."""
    regions: Small = 0.0
    """Each of 2 to 8 runs of neighbouring buses has up to this share more or less load."""
    offers: Annotated[float, Range(min=0, max=0.9)] = 0.0
    """Each unit's cost is up to this share higher or lower. Where no optimal power flow runs, its output
    moves by up to this share of its range instead."""
    prior_outage_share: Share = 0.0
    """At this share of the points one branch is already out, and the dispatch knows it."""
    max_loading: Positive = 0.99
    """A sample is left out if, before the outage, a line is above this share of its limit or a voltage is
    outside `limits.voltage_pu`."""
    samples: Annotated[int, Range(min=8, max=100_000)] = 40
    """The number of samples at each visit to a point. In a local study, it counts solves of many outages."""
    local: bool | None = field(default=None, compare=False)
    """Whether each bus keeps and learns only the events that it can see. If unset, that is so on a grid of
    more than 300 buses."""
    # The fingerprint takes this one separately.
    short_term: bool = field(default=True, compare=False)
    """Whether samples also show the first seconds after an event. Without that, the models suit only a grid
    that does not swing."""
    # A dataset depends on what these come to, which is the points' `content`, and not on the files' names.
    loads: Path | None = field(default=None, compare=False)
    """A table of each hour's load. Its hours are then the points."""
    generation: Path | None = field(default=None, compare=False)
    """With `loads`: a table of each unit's output in each hour."""
    commitment: Path | None = field(default=None, compare=False)
    """With `loads`: a table of which units run in each hour."""
    cases: Path | None = field(default=None, compare=False)
    """A folder or a pattern of solved cases. Each is one point."""
    load_columns: Literal["buses", "areas"] | None = field(default=None, compare=False)
    """What numbered columns of `loads` stand for, if the guess is wrong."""
    generation_columns: Literal["buses", "rows"] | None = field(default=None, compare=False)
    """What numbered columns of `generation` and `commitment` stand for, if the guess is wrong."""
    redispatch: bool = field(default=True, compare=False)
    """Whether a recorded hour that breaks a limit with no outage is redispatched."""
    weather_bound: tuple[Literal["wind", "solar", "hydro"], ...] = field(
        default=("wind", "solar", "hydro"), compare=False
    )
    """The kinds of unit that cannot rise above their present output. Leave out `hydro` if yours has
    reservoirs."""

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
    """A bus's units can rise by this share of their Pmax. They can always fall to their Pmin."""
    reserve_price: Positive = 30.0
    """The price at that full rise. It grows linearly from 0."""
    shed_share: Share = 0.5
    """The share of a bus's present load that may be shed."""
    shed_price: Positive = 35.0
    """The price of the first MW shed."""
    shed_price_full: Positive = 100.0
    """The price once half of the nominal load is shed."""
    table: Path | None = None
    """A table that sets the prices and shares of the shed by bus."""
    reserves: Path | None = None
    """A table that sets the reserves by bus."""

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
    """One outage, in which these branches are lost together."""
    generators: tuple[_RowOrName, ...] = ()
    """The generators that are lost in the same outage. `branches` may be left out."""
    all: Literal["branches", "generators"] | None = None
    """Every such element in service, one at a time."""
    top: Count | None = None
    """This many branches with the largest flow, one at a time."""
    pairs: Count | None = None
    """This many pairs of branches, drawn at random."""
    screen: Literal["none", "overloading", "harmless"] = "none"
    """With `pairs`: keep only those of this kind at nominal load."""
    samples: Count | None = None
    """In place of the study's `samples`, for this entry."""
    file: Path | None = field(default=None, compare=False)  # a loaded study has its outages instead
    """The outages of a table or of a PSS/E `.con` file."""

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
    """The part of a power reading's σ that is a share of the apparent power."""
    power_mva: AtLeastZero = 0.05
    """The constant part of that σ. The two parts add in quadrature."""
    voltage_pu: Small = 0.0002
    """The σ of a voltage reading."""
    frequency_hz: Small = 0.002
    """The σ of a frequency reading."""
    gain: Small = 0.002
    """The σ of the gain error of each power and voltage, which is the same before and after an event."""
    load_drift: Small = 0.001
    """The σ of each load's relative change between the two snapshots."""
    frequency_drift_hz: Small = 0.005
    """The σ of a change of frequency between the snapshots that no outage explains."""
    frequency_offset_hz: Small = 0.06
    """A bound and not a σ: before an event, the frequency is anywhere this close to nominal."""


NO_NOISE = Noise(0, 0, 0, 0, 0, 0, 0, 0)


@dataclass(frozen=True)
class MostVarying:
    most_varying: Count
    """Train only this many load buses: those whose α varies most."""


@dataclass(frozen=True)
class Training:
    buses: Literal["all"] | tuple[_BusOrName, ...] | MostVarying = "all"
    """The buses that get a model. With `all`, a bus with neither load nor generation gets one that only
    watches."""
    hidden: tuple[Annotated[int, Range(min=1, max=1024)], ...] = (64, 48, 32)
    """The widths of the hidden layers."""
    epochs: Annotated[int, Range(min=1, max=100_000)] | None = None
    """Passes over the training samples. If unset, it follows from the size of the dataset."""
    loss: Literal["absolute", "squared", "threshold", "constraint"] = "constraint"
    """What the networks are charged for. Only `constraint` looks at what their actions do together."""
    threshold: Positive = 2.0
    """With the loss `threshold`: the part of an error beyond this many $/MWh counts five times."""
    cvar: Annotated[float, Range(above=0, max=1)] = 1.0
    """Under 1, the loss is the mean of this worst share of each batch."""
    penalty: Positive = 1.0
    """With the loss `constraint`: the weight of an overload against cost. More is safer and sheds more."""
    test_share: Annotated[float, Range(min=0.05, max=0.5)] = 0.3
    """The share of the samples that is kept for the report."""
    ambient: Annotated[float, Range(min=0, max=0.05)] = 0.01
    """With operating points: the largest σ of the ambient movement of a bus's powers between two snapshots,
    as a share. It widens no trigger, and `noise: none` sets it to 0."""

    def __post_init__(self) -> None:
        if not 1 <= len(self.hidden) <= 8:
            raise SettingError("hidden", "must list the widths of 1 to 8 layers")
        if self.buses == ():
            raise SettingError("buses", "lists no bus")


@dataclass(frozen=True)
class Evaluation:
    samples: Count = 20
    """Fresh samples of each outage. Up to 300 of the sampled pairs get one each."""
    unseen_pairs: CountOrZero = 200
    """Double outages to try that are harmless at nominal load and were never trained on."""
    quiet_hours: Annotated[float, Range(min=0, max=1000)] = 0.05
    """How long agents listen to a grid with no event."""
    quiet_buses: Count = 10
    """How many agents do so. They are those that shed most."""
    seed: Annotated[int, Range(min=0)] = 0
    """Change it to try the same models on other fresh samples."""
    points: Count | None = None
    """The unseen operating points that the samples are spread over. If unset, one for every 20 samples, and
    at least 40; a local study takes 60."""
    timed_overloading: Count | None = None
    """Overloads that are run through time, in each mode of correction. If unset, one for every 40 samples,
    from 30 to 150, and fewer under 300 samples or with over 120 models."""
    timed_harmless: Count | None = None
    """Harmless outages that are run through time. If unset, three times the default for overloads, or more in
    a small study."""
    timed_near_limit: Count | None = None
    """The same for outages that end near a limit. If unset, about half the default for overloads."""
    timed_disturbances: Count | None = None
    """The same for each kind of disturbance. If unset, about a quarter of the default for overloads."""


@dataclass(frozen=True)
class Dynamics:
    """Trials in the time domain. They are part of the evaluation, and no dataset depends on them."""

    overloading: Annotated[int, Range(min=0, max=5000)] = 20
    """The number of curable overloads to try. A grid that has too few gives fewer."""
    harmless: Annotated[int, Range(min=0, max=5000)] = 20
    """The number of harmless outages to try."""
    fault_share: Share = 0.5
    """The share of each that follows a five-cycle fault at one end of the branch."""
    dyr: Path | None = None
    """A PSS/E `.dyr` file. Without it, typical machines are drawn anew for each trial."""
    modes: tuple[TrialMode, ...] = ("own", "peers")
    """The modes of correction to try. `no_action` shows how many overloads are none in the time domain."""
    ambient: Literal["none", "synthetic"] | Path = "none"
    """The ambient movement that is laid over the signals. A path names a recording."""
    ambient_size: Annotated[float, Range(above=0, max=10)] = 1.0
    """A factor on that movement."""
    meters_200ms_share: Share = 0.0
    """The share of the buses whose meters renew a mean every 200 ms. The other buses have PMUs."""
    meters_1s_share: Share = 0.0
    """The share of the buses whose meters renew a mean every second."""
    seed: Annotated[int, Range(min=0)] | None = None
    """Change it for other trials. If unset, it is `evaluation.seed`."""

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
    """Overloads relieved. One that no shedding can cure counts as not relieved."""
    worst_loading_pct_max: Positive | None = None
    """The worst line after the agents have acted."""
    shed_ratio_max: Positive | None = None
    """Shed ÷ optimum."""
    needless_shed_pct_max: Percent | None = None
    """Harmless outages with a shed."""
    collapsed_pct_max: Percent | None = None
    """Samples with no power flow after the outage."""
    other_needless_shed_pct_max: Percent | None = None
    """Harmless outages with a shed, in the worst of the other groups: islanding outages, generator outages
    and trained pairs."""
    unseen_needless_shed_pct_max: Percent | None = None
    """Unseen pairs with a shed."""
    no_action_shed_pct_max: Percent | None = None
    """Cases without an outage that end in a shed, for the worst kind. The kinds are the disturbances, and on
    the test samples reclosures, drift and the agents' own actions."""
    made_insecure_pct_max: Percent | None = None
    """Samples of any group that were within the limits until the agents acted."""
    quiet_sheds_max: CountOrZero | None = None
    """Sheds in the quiet hours. It is measured only if the agents were armed for 80% of that time."""
    alpha_error_pct_max: AtLeastZero | None = None
    """The error of α on the test samples."""
    shed_mae_mw_max: AtLeastZero | None = None
    """The mean absolute error of the shed on the test samples."""
    curable_relieved_pct_min: Percent | None = None
    """Curable overloads relieved."""
    untrained_needless_shed_pct_max: Percent | None = None
    """Harmless outages with a shed, among those never trained on: unseen pairs and unlisted outages."""
    disturbance_shed_pct_max: Percent | None = None
    """Disturbances that end in a shed, all kinds together."""
    generator_shed_ratio_max: Positive | None = None
    """After generator outages: the shed over that of the smallest common share off every load."""
    own_curable_relieved_pct_min: Percent | None = None
    """Curable overloads relieved, with that correction."""
    own_dead_relieved_pct_min: Percent | None = None
    """Curable overloads relieved while 5% of the agents are dead, with that correction."""
    own_shed_ratio_max: Positive | None = None
    """Shed ÷ optimum, with that correction."""
    own_needless_shed_pct_max: Percent | None = None
    """Harmless outages with a shed, with that correction."""
    own_made_insecure_pct_max: Percent | None = None
    """Samples made insecure, with that correction."""
    own_no_alarm_pct_max: Percent | None = None
    """Overloads left with no alarm, with that correction."""
    own_relief_s_max: Positive | None = None
    """The median time to relief, with that correction."""
    peers_curable_relieved_pct_min: Percent | None = None
    """Curable overloads relieved, with that correction."""
    peers_dead_relieved_pct_min: Percent | None = None
    """Curable overloads relieved while 5% of the agents are dead, with that correction."""
    peers_shed_ratio_max: Positive | None = None
    """Shed ÷ optimum, with that correction."""
    peers_needless_shed_pct_max: Percent | None = None
    """Harmless outages with a shed, with that correction."""
    peers_made_insecure_pct_max: Percent | None = None
    """Samples made insecure, with that correction."""
    peers_no_alarm_pct_max: Percent | None = None
    """Overloads left with no alarm, with that correction."""
    peers_relief_s_max: Positive | None = None
    """The median time to relief, with that correction."""
    dynamics_own_relieved_pct_min: Percent | None = None
    """Curable overloads relieved in the trials in the time domain."""
    dynamics_own_shed_ratio_max: Positive | None = None
    """The shed in those overloads ÷ the steady-state optimum."""
    dynamics_own_needless_shed_pct_max: Percent | None = None
    """Harmless outages with a shed in those trials."""
    dynamics_own_no_alarm_pct_max: Percent | None = None
    """Trials that end past a limit with no alarm, of the overloads and the harmless outages that end so."""
    dynamics_own_lost_max: CountOrZero | None = None
    """The number of grids that are lost only after an action."""
    dynamics_own_first_setpoint_s_max: Positive | None = None
    """The median time from the trip to the first setpoint."""
    dynamics_own_relief_s_max: Positive | None = None
    """The median time from the trip to relief."""
    dynamics_peers_relieved_pct_min: Percent | None = None
    """Curable overloads relieved in the trials in the time domain."""
    dynamics_peers_shed_ratio_max: Positive | None = None
    """The shed in those overloads ÷ the steady-state optimum."""
    dynamics_peers_needless_shed_pct_max: Percent | None = None
    """Harmless outages with a shed in those trials."""
    dynamics_peers_no_alarm_pct_max: Percent | None = None
    """Trials that end past a limit with no alarm, of the overloads and the harmless outages that end so."""
    dynamics_peers_lost_max: CountOrZero | None = None
    """The number of grids that are lost only after an action."""
    dynamics_peers_first_setpoint_s_max: Positive | None = None
    """The median time from the trip to the first setpoint."""
    dynamics_peers_relief_s_max: Positive | None = None
    """The median time from the trip to relief."""
    own_affordable_relieved_pct_min: Percent | None = None
    """In a local study: affordable overloads relieved, with that correction."""
    own_affordable_shed_ratio_max: Positive | None = None
    """In a local study: shed ÷ optimum in the affordable overloads, with that correction."""
    peers_affordable_relieved_pct_min: Percent | None = None
    """In a local study: affordable overloads relieved, with that correction."""
    peers_affordable_shed_ratio_max: Positive | None = None
    """In a local study: shed ÷ optimum in the affordable overloads, with that correction."""


@dataclass(frozen=True)
class StudySettings:
    case: str
    """The grid: `pglib:NAME`, `matpower:NAME` or a file."""
    name: str = ""
    """It is stored in each model. If unset, it is the name of the study's file."""
    formulation: Formulation = "deployable"
    """`deployable` frees only what agents can set. `paper` also frees the generators' voltages."""
    dispatch: Literal["optimal", "case"] | DispatchMargins = "optimal"
    """`optimal` solves an AC optimal power flow on the case's costs, and so does a section with other
    margins. `case` takes the file's own outputs and setpoints."""
    frequency_hz: Annotated[float, Range(min=10, max=400)] = 60.0
    """The nominal frequency."""
    limits: LimitSettings = field(default_factory=LimitSettings)
    """The ratings and voltages that must hold after an outage."""
    loads: LoadSettings = field(default_factory=LoadSettings)
    """How the loads vary from sample to sample."""
    costs: CostSettings = field(default_factory=CostSettings)
    """The prices and bounds of shed and reserve."""
    contingencies: tuple[ContingencyEntry, ...] = (ContingencyEntry(all="branches"),)
    """The outages to train on."""
    samples: Count = 2000
    """The number of samples of each outage. With `operating_points`, it is the number of visits to points."""
    no_action_share: Annotated[float, Range(min=0, max=10)] = 0.1
    """Further samples that call for no action, as a share of the outages' samples."""
    noise: Literal["none"] | Noise = field(default_factory=Noise)
    """The errors of the instruments. `none` sets them all to 0."""
    audit_share: Share = 0.002
    """The share of the fast solves that Ipopt solves again for comparison. Every run audits a few."""
    seed: Annotated[int, Range(min=0)] = 0
    """It sets every random draw."""
    training: Training = field(default_factory=Training)
    """The buses, the networks and the loss."""
    evaluation: Evaluation = field(default_factory=Evaluation)
    """How many fresh cases the models are tried on."""
    gate: Gate = field(default_factory=Gate)
    """The thresholds that the models must meet to be cleared."""
    valid_hours: Positive | None = None
    """How long the models stay valid. After that, their agents raise `model_expired`."""
    operating_points: PointSettings | None = None
    """The states of the grid to cover. Without it, the models are valid only close to one dispatch."""
    dynamics: Dynamics | None = None
    """Also try the models in the time domain."""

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
