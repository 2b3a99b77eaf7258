"""What headings mean, for each kind of table. A name is a heading's letters and digits, in lower case.

Only names that mean one thing wherever they are seen are taken. The others are doubts, which the user settles.
"""

from collections.abc import Mapping
from typing import NamedTuple

IGNORE = "ignore"
UNSAID = "?"  # in a line to paste, where only the user can tell; it is refused until it is filled in
METERINGS = ("counter", "usage")  # a column of energy holds a meter's readings, or what each row used
TERMS = ("cost_constant", "cost_linear", "cost_quadratic", "cost_cubic")


class Doubt(NamedTuple):
    """`guess` goes into the line to paste. A column that holds only `harmless` values is passed over."""

    why: str
    guess: str = IGNORE
    harmless: tuple[str, ...] = ("0", "false", "no")


class Vocabulary(NamedTuple):
    keys: Mapping[str, tuple[str, ...]]  # with the kinds of unit that each takes
    names: Mapping[str, str | Doubt]
    required: tuple[str, ...] = ()


def _names(*groups: tuple[str | Doubt, str]) -> dict[str, str | Doubt]:
    return {name: meaning for meaning, names in groups for name in names.split()}


# The earlier of two names for a bus is its id, and the later only describes it.
BUS_NAMES = (
    "bus busi busid busno busnr busnum busnumber genbus connectedtobus connnode atbus node nodeid nodeno nodenumber "
    "busname nodename location"
)
_OWN_NAMES = "name id uid no nr number index idx label unnamed0 sno slno"
LETTERS = {"a": 0, "b": 1, "c": 2, "alpha": 0, "beta": 1, "gamma": 2, "α": 0, "β": 1, "γ": 2, "ai": 0, "bi": 1, "ci": 2}
REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_ONE = ("1", "100%")
_COMMON = _names(
    ("name", _OWN_NAMES),
    ("status", "status inservice active genstatus brstatus"),
    (IGNORE, " ".join(REMARKS)),
    (IGNORE, "type bustype area busarea subarea zone subzone region country owner category carrier technology tech"),
    (IGNORE, "fuel fueltype unittype unitgroup control lat latitude lon lng long longitude coordinates color colour"),
    (IGNORE, "v vm va vg vn vnom vmin vmax vmag vangle vset vsetpoint vmagpuset vmagpumin vmagpumax basekv voltage"),
    (IGNORE, "q qd qg ql qmin qmax qgmin qgmax qset qload qgen minq maxq bs reactivepower powerfactor subnetwork"),
)

BUSES = Vocabulary(
    {"bus": (), "name": (), "demand": ("power",), "shunt": ("power",), "period": ("time",)}
    | dict.fromkeys(("gain", "initial_lambda", "online"), ())
    | {"import": ("power",), "export": ("power",), "buy": ("money",), "sell": ("money",)},
    _COMMON
    | _names(
        ("bus", BUS_NAMES),
        ("name", "loadname loadid loadno"),
        ("online", "status inservice active"),
        ("demand", "pd pl pload load power pset p activepower activeload realpower loaddemand pdemand"),
        ("shunt", "gs shuntg"),
        (IGNORE, "x y pg pgen angle shuntb"),
        (Doubt("it turns a load into a source", UNSAID, ("-1",)), "sign"),
        (Doubt("it scales the demand; multiply it in", UNSAID, _ONE), "scaling"),
    ),
    ("bus",),
)

GENERATORS = Vocabulary(
    {"bus": (), "name": (), "status": (), "min": ("power",), "max": ("power",)}
    | {"min_share": ("share",), "max_share": ("share",), "cost_curve": ("money", "power")}
    | dict.fromkeys((*TERMS, "cost_om", "fuel_price"), ("money",))
    | {"heat_rate": ()}
    | {"loss_constant": ("power",), "loss_linear": ("share",), "loss_quadratic": ()},
    _COMMON
    | _names(
        ("bus", BUS_NAMES),
        ("name", "gen genno genid genuid genname gennumber generator generatorid generatorno generatorname"),
        ("name", "unit unitno unitid unitname unitnumber plant plantname resource"),
        ("min", "pmin pgmin minp minpg minoutput minpower mingen minimum minimumoutput minimumpower mingeneration"),
        ("max", "pmax pgmax maxp maxpg maxoutput maxpower maxgen maximum maximumoutput maximumpower maxgeneration"),
        ("max", "capacity maxcapacity installedcapacity ratedactivepower ratedpower pnom"),
        ("min_share", "pminpu"),
        ("max_share", "pmaxpu"),
        ("cost_constant", "c0 cfix cfixed fixedcost noloadcost constantcost"),
        ("cost_linear", "c1 cost marginalcost cvar varcost variablecost linearcost marginalcostlinear"),
        ("cost_quadratic", "c2 marginalcostquadratic quadraticcost"),
        ("cost_cubic", "c3 cubiccost"),
        ("cost_curve", "costcurveequation costfunction costequation"),
        (IGNORE, "pg mbase inj x y pnommin pnommax ncost apf pc1 pc2 qc1min qc1max qc2min qc2max rampq buildyear"),
        ("heat_rate", "hr avgheatrate averageheatrate hravg"),
        ("fuel_price", "fuelcost"),
        ("cost_om", "vom varom variableom om omcost vomcost varomcost variableomcost"),
        (
            Doubt("gridfleet does not switch units on and off, so it keeps each one running"),
            "startup startupcost startcost shutdown shutdowncost committable minon minoff minup mindown minuptime "
            "mindowntime standbycost",
        ),
        (Doubt("gridfleet does not choose capacities"), "pnomextendable capitalcost"),
        (Doubt("it may fix the output, which takes an equal min and max", UNSAID), "pset"),
        (Doubt("it may be a part of the cost, or a loss", UNSAID, _ONE), "efficiency sign"),
        (Doubt("model 1 is a piecewise cost, which a table cannot hold", UNSAID, ("2",)), "model"),
        (Doubt("a demand belongs to a bus; give it there, or with --demand"), "demand load pd"),
    ),
)

_RAMPS = "rampup rampdown ramplimitup ramplimitdown rampagc ramp10 ramp30 rampuprate rampdownrate"
_RAMP_NAMES = _names(("ramp", "ramprate ramplimit maxramp"), ("initial_output", "p0 pinit pinitial initialpower"))
PLANNED_GENERATORS = Vocabulary(
    {**GENERATORS.keys, "ramp": ("ramp", "share"), "initial_output": ("power",)},
    {**GENERATORS.names, **_RAMP_NAMES}
    | _names((Doubt("a ramp here is one limit for both ways, in MW for each hour", "ramp"), _RAMPS)),
)
# With no horizon, there is no earlier output to ramp from.
STEADY_GENERATORS = GENERATORS._replace(
    names={**GENERATORS.names, **dict.fromkeys([*_RAMP_NAMES, *_RAMPS.split(), "ramp", "initialoutput"], IGNORE)}
)

BATTERIES = Vocabulary(
    {"bus": (), "name": (), "status": (), "power": ("power",), "energy": ("energy",), "hours": ("time",)}
    | dict.fromkeys(("min_energy", "max_energy", "initial", "final"), ("energy", "share"))
    | {"charge_power": ("power",), "wear": ("money",)}
    | dict.fromkeys(("charge_efficiency", "discharge_efficiency", "round_trip_efficiency"), ("share",)),
    _COMMON
    | _names(
        ("bus", BUS_NAMES),
        ("name", "battery batteryid storage storageid unit"),
        ("power", "pmax pnom maxp maxpower ratedpower ratedactivepower"),
        ("energy", "emax enom maxe maxenergy capacity energycapacity storagecapacity size"),
        ("hours", "maxhours duration"),
        ("charge_power", "maxcharge maxchargepower pchargemax chargingpower"),
        ("max_energy", "maxsoc socmax"),
        ("wear", "wearcost degradationcost cyclecost"),
        ("min_energy", "emin mine minsoc socmin"),
        ("initial", "e0 einit einitial initialenergy stateofchargeinitial soc0 socinit socinitial initialsoc"),
        ("final", "efinal finalenergy socfinal finalsoc"),
        ("charge_efficiency", "chargeff chargeeff chargingefficiency efficiencystore etac etach etacharge"),
        ("discharge_efficiency", "discheff dischargeeff dischargingefficiency efficiencydispatch etad etadis"),
        ("round_trip_efficiency", "roundtrip roundtripeff rte"),
        (Doubt("it may be for one way, or for the round trip", "round_trip_efficiency", _ONE), "efficiency eff eta"),
        (Doubt("gridfleet does not model it"), "standingloss marginalcost inflow cyclicstateofcharge pnomextendable"),
    ),
)

DEFERRABLE = Vocabulary(
    {"bus": (), "name": (), "status": (), "energy": ("energy",), "power": ("power",), "from": (), "by": ()}
    | {"min_power": ("power",)},
    _COMMON
    | _names(("min_power", "pmin minpower"))
    | _names(("bus", BUS_NAMES), ("power", "pmax maxpower"), ("from", "arrival start"), ("by", "departure until end")),
)

_ENDS = _names(
    ("from", "fbus frombus fromnode busfrom nodefrom bus0 sendingbus frombusno frombusid"),
    ("to", "tbus tobus tonode busto nodeto bus1 receivingbus tobusno tobusid"),
    ("name", "line lineid lineno linename branch branchid branchno"),
    (IGNORE, "r brr resistance b brb charging g halfb rateb ratec lterating sterating length"),
)
_ELECTRICAL = _names(
    ("reactance", "x brx"),
    ("limit", "ratea contrating capacity snom thermallimit pmax rating flowlimit linelimit maxflow"),
    ("limit_share", "smaxpu"),
    ("tap", "ratio tapratio trratio"),
    ("shift", "angle phaseshift"),
    ("angle_min", "angmin"),
    ("angle_max", "angmax"),
)
LINES = Vocabulary(
    {"from": (), "to": (), "name": (), "status": (), "reactance": ("share", "ohm"), "limit": ("power", "apparent")}
    | {"limit_share": ("share",), "tap": ("share",), "base": ("apparent",), "number": ()}
    | dict.fromkeys(("shift", "angle_min", "angle_max"), ("angle",)),
    _COMMON
    | _ENDS
    | _ELECTRICAL
    | _names(
        (Doubt("write a row for each of the parallel lines", harmless=_ONE), "numparallel parallel"),
        (Doubt("gridfleet does not choose capacities"), "snomextendable capitalcost"),
    ),
    ("from", "to"),
)
_A_LINES = Doubt("an edge has no reactance or limit; for those, name this table under `lines`", harmless=())
EDGES = Vocabulary(
    dict.fromkeys(("from", "to", "name", "status"), ()),
    _COMMON | _ENDS | dict.fromkeys([*_ELECTRICAL, "reactance", "limit", "tap", "shift"], _A_LINES),
    ("from", "to"),
)

CLOCKS = _names(
    ("time", "at t"),
    ("hour", "hours hr h hourofday hourending hourbeginning he"),
    ("timestamp", "datetime snapshot snapshots utc localtime starttime timeofday clock"),
    ("period", "timestep step interval timeperiod settlementperiod tradingperiod"),
    ("minute", "minutes"),
)
CLOCK_KEYS = ("time", "hour", "minute", "timestamp", "period", "date", "year", "month", "day")
FORECAST = Vocabulary(
    {**dict.fromkeys(CLOCK_KEYS, ("time",)), "name": ()},
    CLOCKS,
)
# What a forecast's column may be taken as.
SERIES = {"total": ("power", "share", "energy"), "factor": ("share",), "cost_linear": ("money",)}
PROFILE = Vocabulary(
    {**dict.fromkeys(CLOCK_KEYS, ("time",)), "total": ("power",), "factor": ("share",), "name": ()},
    CLOCKS
    | _names(
        ("total", "demand load pd systemdemand systemload totaldemand totalload loaddemand power"),
        ("factor", "loadfactor demandfactor multiplier loadmultiplier"),
        ("name", "index unnamed0"),
        (IGNORE, " ".join(REMARKS)),
    ),
)
