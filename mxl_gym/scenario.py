"""A simulated network. The defaults are the paper's parameter table."""

import math
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, Field

from mxl_gym.errors import InputError
from mxl_gym.radio.cells import WRAPPED_RINGS
from mxl_gym.radio.channel_model import ChannelModel
from mxl_gym.radio.path_loss import MODELS, URBAN_MODELS
from mxl_gym.radio.profiles import NOMINAL_DELAY_SPREAD_S, OWN, TDL_PROFILES, Profile, named_profile
from mxl_gym.settings import Antennas, Frames, Settings
from mxl_gym.support.limits import MAX_CONNECTIONS, MAX_DELAY_S, MAX_SUBCARRIERS, MAX_TAPS
from mxl_gym.support.validation import Name, OneOrEach, Validated, canonical_name, setting_names

# The table's four connections, repeated in turn where there are more.
TABLE_MAX_POWER_W = tuple(10 ** (dbm / 10 - 3) for dbm in (40.40, 41.10, 42.85, 45.58))
TABLE_TARGET_NATS = tuple(bps * math.log(2) / 10_937.5 for bps in (764_600, 113_700, 909_300, 1_081_300))
TABLE_MODES = 16  # K x min(M, N), in proportion to which default targets grow
TABLE_SPEED_KMH = (2.0, 2.0, 30.0, 130.0)
TABLE_PROFILE = ("epa", "epa", "eva", "etu")
TABLE_CELLS = 19
TABLE_BAND_SUBCARRIERS = 1024
_SHARING = ("users_per_cell", "station_power_w", "decoding", "sectors")

_T = TypeVar("_T")
_Decibels = Annotated[float, Field(ge=0, le=200)]
_Cells = Annotated[
    Annotated[int, Field(ge=1, le=10_000)] | None,
    Field(description="hexagonal cells; unset: 19, or one per connection if that is more"),
]
_Sectors = Annotated[
    int, Field(ge=1, le=3, description="stations at each site: 1, or 3 with the antenna pattern of TR 38.901")
]
_Users = Annotated[
    Annotated[int, Field(ge=1, le=MAX_CONNECTIONS)] | None,
    Field(description="each station serves this many, for whom it is the strongest; sets connections"),
]
_Distance = Annotated[float, Field(ge=1, le=1e6)]
_ProfileName = Literal["epa", "eva", "etu", "tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e", "own"]
_Taps = Annotated[
    tuple[_T, ...],
    BeforeValidator(lambda value: [value] if isinstance(value, int | float) else value),
    Field(min_length=1, max_length=MAX_TAPS),
]


def _on_the_ground(points: Any) -> Any:
    is_table = isinstance(points, list) and all(isinstance(point, list) for point in points)
    if is_table and any(len(point) != 2 for point in points):
        raise ValueError("must have a row [x, y] for each handset; a height goes in handset_height_m")
    return points


def defaults_of(path_loss: object) -> dict[str, float | None]:
    """Those that depend on the path loss. Without a `shadowing_db`, each state of sight has its own."""
    name = canonical_name(path_loss)
    if name not in URBAN_MODELS:
        return {"mast_height_m": MODELS["hata"].mast_height_m, "shadowing_db": MODELS["hata"].shadowing_db}
    return {"mast_height_m": MODELS[name].mast_height_m, "shadowing_db": None}


class _Grid(Validated):
    """The settings that `connections` may follow from."""

    cells: _Cells = None
    sectors: _Sectors = 1
    users_per_cell: _Users = None


def _with_connections(values: dict[str, Any]) -> dict[str, Any]:
    if values.get("users_per_cell") is None or values.get("connections") is not None:
        return values
    grid = _Grid(**{name: values[name] for name in _Grid.model_fields if name in values})
    count = (grid.cells or TABLE_CELLS) * grid.sectors * (grid.users_per_cell or 1)
    if count > MAX_CONNECTIONS:
        raise InputError(
            f"cells x sectors x users_per_cell is {count:,}, and the limit is {MAX_CONNECTIONS:,}"
        )
    return values | {"connections": count}


class Scenario(Settings):
    """Frozen, validated settings of `MXLPowerControl-v0`. Every field is a keyword of `gym.make` too.

    Args:
        **values: any of the fields, which the manual's page on scenarios lists with units and defaults.
    """

    connections: int = Field(
        default=4, ge=1, le=MAX_CONNECTIONS, description="how many connections share the subcarriers"
    )
    layout: Name[Literal["uplink", "downlink", "pairs", "symmetric"]] = Field(
        default="uplink",
        description="uplink or downlink in cells, pairs in a square, or symmetric (equal mean gains)",
    )
    subcarriers: int = Field(
        default=8, ge=1, le=MAX_SUBCARRIERS, description="K, drawn at random from the band"
    )
    tx_antennas: OneOrEach[Antennas] = Field(default=2, description="M, antennas of the transmitter")
    rx_antennas: OneOrEach[Antennas] = Field(default=2, description="N, antennas of the receiver")
    episode_frames: Frames = Field(default=200, description="frames in an episode")
    frame_duration_s: float = Field(default=5e-3, ge=1e-6, le=0.5, description="length of a frame in s")
    speed_kmh: OneOrEach[Annotated[float, Field(ge=0, le=1000)]] | None = Field(
        default=None, description="handset speed in km/h; unset: 2, 2, 30, 130 in turn"
    )
    random_speeds: bool = Field(
        default=False, description="in each episode, draw each speed uniformly from 0 to speed_kmh"
    )
    moving: bool = Field(
        default=False, description="handsets change their positions, and in a downlink their stations"
    )
    handover_margin_db: _Decibels = Field(
        default=3.0, description="in a moving downlink: by how many dB another station must be stronger"
    )
    handover_time_s: float = Field(
        default=0.16, ge=0, le=3600, description="in a moving downlink: for how long it must be so, in s"
    )
    fading: Name[Literal["jakes", "first-order", "independent"]] = Field(
        default="jakes",
        description="jakes: tapped delay lines; first-order: Gauss-Markov; independent: new in each frame",
    )
    profile: OneOrEach[Name[_ProfileName]] | None = Field(
        default=None,
        description="delay profile: epa, eva, etu, tdl-a to tdl-e, or own; unset: epa, epa, eva, etu in turn",
    )
    delay_spread_s: OneOrEach[Annotated[float, Field(ge=0, le=MAX_DELAY_S)]] | None = Field(
        default=None, description="rms delay spread of a tdl profile, in s; unset: 100e-9"
    )
    tap_delays_s: _Taps[Annotated[float, Field(ge=0, le=MAX_DELAY_S)]] | None = Field(
        default=None, description="your own profile: each tap's delay in s"
    )
    tap_powers_db: _Taps[Annotated[float, Field(ge=-300, le=300)]] | None = Field(
        default=None, description="your own profile: each tap's relative power in dB"
    )
    correlation: Name[Literal["low", "medium", "high"]] = Field(
        default="low", description="antenna correlation: low, medium or high"
    )
    carrier_hz: float = Field(default=2.5e9, ge=1e8, le=1e11, description="carrier frequency in Hz")
    band_subcarriers: Annotated[int, Field(ge=1, le=1 << 20)] | Name[Literal["same"]] | None = Field(
        default=None,
        description="subcarriers in the whole band, or same for just the K; unset: 1024, or K if more",
    )
    cells: _Cells = None
    sectors: _Sectors = 1
    users_per_cell: _Users = None
    wrap_around: bool = Field(
        default=False, description="7 or 19 cells repeat all around, and have no border"
    )
    cell_radius_m: float = Field(
        default=1000.0, ge=50, le=50_000, description="base station to cell corner, in m"
    )
    area_side_m: float = Field(
        default=1000.0, ge=1, le=1e6, description="for pairs: the side of the square in m"
    )
    pair_distance_m: tuple[_Distance, _Distance] = Field(
        default=(2.0, 65.0), description="for pairs: the least and greatest distance between the ends, in m"
    )
    mast_height_m: float = Field(
        default=32.0,
        ge=1,
        le=500,
        description="base station antenna height in m; unset: 32, for uma 25, for umi 10",
    )
    handset_height_m: float = Field(default=1.5, ge=0.1, le=22.5, description="handset antenna height in m")
    path_loss: Name[Literal["hata", "uma", "umi", "macro", "p1411"]] = Field(
        default="hata",
        description="path loss model: hata, uma or umi (3GPP TR 38.901), macro (TR 25.814) or p1411 (ITU-R)",
    )
    line_of_sight: bool | None = Field(
        default=None, description="for uma and umi: true or false for all links; unset: drawn by distance"
    )
    shadowing_db: Annotated[float, Field(ge=0, le=30)] | None = Field(
        default=8.9, description="standard deviation of shadowing in dB; unset: 8.9, or that of uma or umi"
    )
    antenna_gain_db: float = Field(
        default=0.0, ge=-150, le=150, description="gain added to every link, in dB"
    )
    direct_gain_db: float = Field(
        default=0.0, ge=-150, le=150, description="for pairs or symmetric: gain added to direct links, in dB"
    )
    noise_density_dbm_hz: float = Field(
        default=-174.0, ge=-330, le=-20, description="thermal noise in dBm/Hz"
    )
    noise_figure_db: float = Field(default=7.0, ge=0, le=150, description="receiver noise figure in dB")
    calibration: Name[Literal["nominal", "equilibrium"]] = Field(
        default="nominal",
        description="how needed powers and water levels are estimated: nominal or equilibrium",
    )
    admission: bool = Field(default=True, description="keep only drops whose needed powers fit headroom_db")
    headroom_db: tuple[_Decibels, _Decibels] = Field(
        default=(3.0, 20.0), description="least and most dB by which a needed power lies below its limit"
    )
    positions_m: Annotated[tuple[tuple[float, float], ...], BeforeValidator(_on_the_ground)] | None = Field(
        default=None,
        description="[x, y] of each handset in m from the central base station; turns admission off",
    )
    channel_model: ChannelModel | None = Field(
        default=None, description="in Python, your own fading: an object with start(link, rng)"
    )

    def __init__(self, **values: Any) -> None:
        values = setting_names(values)
        defaults = defaults_of((values | self.typical_among(values)).get("path_loss"))
        unset = {name: usual for name, usual in defaults.items() if values.get(name) is None}
        super().__init__(**_with_connections(values) | unset)
        drawn = self.episode_settings or ()
        self._as_given |= {name: getattr(self, name) for name in defaults.keys() - unset if name not in drawn}
        self._as_given |= {name: None for name in unset if name in drawn}

    def changed(self) -> dict[str, Any]:
        """The fields that differ from their defaults. Height and shadowing default by `path_loss`."""
        defaults = {name: field.default for name, field in Scenario.model_fields.items()}
        defaults |= defaults_of(self.path_loss)
        return {name: value for name, value in self if value != defaults[name]}

    def chosen(self) -> dict[str, Any]:
        """The changed settings as keywords, in the units that they were given in, less any derived one."""
        return {
            name: value
            for name, value in super().chosen().items()
            if name != "connections" or not self.users_per_cell
        }

    def _check_stations(self) -> None:
        changed = self.changed()
        asked = [name for name in (*_SHARING, "wrap_around") if name in changed]
        if asked and not self.has_cells:
            raise InputError(f"{asked[0]} needs cells, and layout='{self.layout}' has none")
        if self.sectors == 2:
            raise InputError("sectors = 2: a site has 1 or 3")
        if self.wrap_around and self.cell_count not in WRAPPED_RINGS:
            raise InputError(
                f"wrap_around needs 7 or 19 cells, not {self.cell_count}; set cells, or wrap_around=False"
            )
        if self.shares_stations and (self.users_per_cell is None) == (self.positions_m is None):
            raise InputError(
                "give users_per_cell or positions_m, not both"
                if self.users_per_cell
                else f"{asked[0]} needs to know whom each station serves; give users_per_cell or positions_m"
            )
        count = self.cell_count * self.sectors * (self.users_per_cell or 0)
        if count not in (0, self.connections):
            raise InputError(
                f"connections = {self.connections}, but cells x sectors x users_per_cell is {count}; "
                "leave it out"
            )
        if self.shares_stations:
            self.stations_with([0], 1, self.layout == "uplink")  # which refuses those of the other direction

    def _check_radio(self) -> None:
        names, delays_s, powers_db = self._profile_names, self.tap_delays_s or (), self.tap_powers_db or ()
        if len(delays_s) != len(powers_db) or (OWN in names and not delays_s):
            raise InputError(
                "your own profile needs tap_delays_s and tap_powers_db, with a value for each tap; "
                f"they have {len(delays_s)} and {len(powers_db)}"
            )
        if delays_s and OWN not in names:
            raise InputError(f"tap_delays_s is not used by profile = {self.profile!r}; set profile='own'")
        if self.delay_spread_s is not None and not TDL_PROFILES.keys() & names:
            raise InputError(
                "delay_spread_s scales only the profiles tdl-a to tdl-e; choose one, or unset it with None"
            )
        if self.line_of_sight is not None and self.path_loss not in URBAN_MODELS:
            raise InputError("line_of_sight needs path_loss='uma' or 'umi'")

    def _check_layout(self) -> None:
        if self.has_cells and self.direct_gain_db:
            raise InputError(
                "direct_gain_db needs layout='pairs' or 'symmetric'; in cells, use antenna_gain_db"
            )
        if not self.has_cells and self.positions_m is not None:
            raise InputError(
                f"positions_m needs cells, and layout='{self.layout}' has none; pin a drop instead"
            )
        least_m, most_m = self.pair_distance_m
        if self.layout == "pairs" and not least_m <= most_m <= self.area_side_m / 2:
            raise InputError(
                f"pair_distance_m = {self.pair_distance_m}: give the smaller first, and neither over half of "
                f"area_side_m = {self.area_side_m:g}"
            )

    def _check_motion(self) -> None:
        if self.moving and self.layout == "symmetric":
            raise InputError("moving needs positions, and layout='symmetric' has none")
        if self.hands_over and len(set(self.each("tx_antennas", self.connections))) > 1:
            raise InputError("in a moving downlink, tx_antennas are those of every station; give one number")

    def _check(self) -> None:
        super()._check()
        self._check_stations()
        self.check_sizes(self.connections, self.subcarriers)
        self._check_radio()
        self._check_layout()
        self._check_motion()
        if self.headroom_db[0] >= self.headroom_db[1]:
            raise InputError(f"headroom_db = {self.headroom_db}: give the smaller number of dB first")
        if self.subcarriers > self.band_size:
            raise InputError(
                f"subcarriers = {self.subcarriers} is more than band_subcarriers = {self.band_size}"
            )
        is_one_a_cell = self.layout == "uplink" and self.positions_m is None and not self.users_per_cell
        if is_one_a_cell and self.connections > self.cell_count:
            raise InputError(
                f"cells = {self.cells} is too few: each of {self.connections} connections needs one, "
                "unless they share stations by users_per_cell"
            )
        if self.positions_m is not None and len(self.positions_m) != self.connections:
            raise InputError(
                f"positions_m has {len(self.positions_m)} points for {self.connections} connections"
            )

    @property
    def band_size(self) -> int:
        """The number of subcarriers that the K are drawn from."""
        if isinstance(self.band_subcarriers, str):
            return self.subcarriers
        return self.band_subcarriers or max(TABLE_BAND_SUBCARRIERS, self.subcarriers)

    @property
    def has_cells(self) -> bool:
        """Whether its `layout` has base stations in hexagonal cells."""
        return self.layout in ("uplink", "downlink")

    @property
    def hands_over(self) -> bool:
        """Whether handsets change their stations, as they do in a moving downlink."""
        return self.moving and self.layout == "downlink"

    @property
    def cell_count(self) -> int:
        """The number of hexagonal cells."""
        return self.cells or (TABLE_CELLS if self.users_per_cell else max(TABLE_CELLS, self.connections))

    @property
    def shares_stations(self) -> bool:
        """Whether its links run between handsets and stations, and not between connections."""
        return any(getattr(self, name) != Scenario.model_fields[name].default for name in _SHARING)

    @property
    def has_every_station(self) -> bool:
        """Whether each handset has a link to every station, and not just to each connection's own."""
        return self.shares_stations or self.hands_over

    @property
    def speeds_kmh(self) -> list[float]:
        """The speed of each connection's handset; with `random_speeds`, the highest."""
        return self.each("speed_kmh", self.connections, TABLE_SPEED_KMH)

    @property
    def _profile_names(self) -> list[str]:
        return self.each("profile", self.connections, [OWN] if self.tap_delays_s else TABLE_PROFILE)

    @property
    def profiles(self) -> list[Profile]:
        """Each connection's delay line, with `delays_ns`, `powers_db` and for a direct ray `direct_db`."""
        own = Profile(tuple(1e9 * delay_s for delay_s in self.tap_delays_s or ()), self.tap_powers_db or ())
        spreads_s = self.each("delay_spread_s", self.connections, [NOMINAL_DELAY_SPREAD_S])
        return [
            own if name == OWN else named_profile(name, spread_s)
            for name, spread_s in zip(self._profile_names, spreads_s, strict=True)
        ]

    @property
    def noise_dbm(self) -> float:
        """Noise power on one subcarrier."""
        return self.noise_density_dbm_hz + 10 * math.log10(self.subcarrier_spacing_hz) + self.noise_figure_db
