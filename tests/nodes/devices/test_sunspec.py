"""SunSpec against pysunspec2's definitions, and against devices with the faults that are seen in the field."""

import contextlib
import time

import pytest
import registers
from gridfleet.launch import load
from gridfleet.nodes.devices.plausibility.bounds import Bounds
from gridfleet.nodes.devices.specs import Device, Wired
from gridfleet.nodes.devices.sunspec.modbus import TIMEOUT
from gridfleet.nodes.devices.sunspec.points import MODULE_LENGTH, MODULE_POINTS, MODULE_START, POINTS
from gridfleet.nodes.devices.sunspec.probe import probe
from harness import cli, report_of, wait_for, write
from registers import Image, common, der, solar, storage
from sunspec_bench import attach, done, fresh, read_back, serve


@pytest.fixture
def stack():
    with contextlib.ExitStack() as started:
        yield started


@pytest.mark.parametrize("model", POINTS)
def test_our_points_are_those_of_the_model_definitions(model):
    theirs, groups = registers.definition(model)
    pairs = (
        [(POINTS[model], theirs), *[(MODULE_POINTS, groups[0])] * (model == 160)]
        if groups
        else [(POINTS[model], theirs)]
    )
    for ours, right in pairs:
        assert {name: tuple(point) for name, point in ours.items()} == {
            name: (right[name]["offset"], right[name]["type"], right[name].get("sf"), right[name]["size"])
            for name in ours
        }
    if model == 160:
        assert tuple(sum(p["size"] for p in each.values()) for each in (theirs, groups[0])) == (
            MODULE_START,
            MODULE_LENGTH,
        )


FLOAT = {113: {"W": 1004.04, "St": 4}}
ODDITIES = {
    "plain": (Image(solar()), {"power": 0.00432, "rating": 0.005, "stored": None, "controls": ["limit"]}),
    "base 0": (Image(solar(), base=0), {"power": 0.00432}),
    "base 50000, with no end marker": (Image(solar(), base=50000, end=False), {"models": [1, 103, 121, 123]}),
    "a short common model": (Image(solar(m1={"length": 65})), {"manufacturer": "Maker", "power": 0.00432}),
    "a large one": (
        Image(solar(m103={"W": 14138, "W_SF": 1}, m121={"WMax": 18500})),
        {"power": 0.14138, "rating": 0.185},
    ),
    "124 with no battery": (Image(solar() | {124: {"StorCtl_Mod": 0}}), {"stored": None, "controls": ["limit"]}),
    "no revert timer": (Image(solar(m123={"WMaxLimPct_RvrtTms": None})), {"controls": ["limit"], "revert_timers": []}),
    "night as a sentinel": (Image(solar(m103={"W": None, "St": None})), {"power": None, "asleep": True}),
    "night as zero": (Image(solar(m103={"W": 0, "St": 2})), {"power": 0, "asleep": True}),
    "no scale factor": (Image(solar(m103={"W_SF": None})), {"power": None}),
    "both encodings, and a maker's model": (
        Image(solar(m103={"W": 100, "W_SF": 1}) | {64204: {}} | FLOAT),
        {"power": pytest.approx(0.00100404), "models": [1, 103, 121, 123, 64204, 113]},
    ),
    "the 700 series": (Image(der()), {"power": 0.0098, "rating": 0.01, "stored": 0, "controls": ["limit", "setpoint"]}),
    "a battery": (Image(solar() | storage()), {"stored": 55, "controls": ["limit", "battery"]}),
    "a meter": (Image(common() | {203: {"W": -1234, "W_SF": -1}}), {"power": pytest.approx(-1.234e-4), "rating": None}),
    "a meter in floats": (Image(common() | {213: {"W": 250.0}}), {"power": 0.00025, "controls": []}),
}


@pytest.mark.parametrize("name", ODDITIES)
def test_probe_reads_each_kind_of_image_and_never_writes(stack, name):
    image, right = ODDITIES[name]
    server = serve(stack, image)
    found = probe("127.0.0.1", server.port, 1)
    assert {key: found[key] for key in right} == right
    assert {(function, unit) for function, unit, _, _ in server.requests} == {(3, 1)}


def test_probes_lines_make_a_topology_and_a_devices_name_stays_text(stack):
    models = solar(m1={"Md": "\x1b[2J{x}\n"}) | storage() | {713: {"WHRtg": 96, "WH_SF": 2}, 203: {"W": 5, "W_SF": 0}}
    server = serve(stack, {126: Image(models)})
    text = cli("probe", server.address, "--unit-id", 126).stdout
    assert "\x1b" not in text and "power: 4.32 kW" in text and "charge: 55%" in text
    lines = text.partition("topology:\n")[2]
    grid = load(write(f"horizon: {{step: 1 h, intervals: 2}}\nbuses:\n  house:{lines}", "grid.yaml"))
    assert [(kind, device.unit_id) for kind, _, device in grid.wiring.buses["house"].each()] == [
        (kind, 126) for kind in ("meter", "generator", "battery")
    ]
    assert grid.buses["house"].day.batteries[0].energy == pytest.approx(0.0096)
    assert report_of("probe", server.address, "--unit-id", 126)["model"] == "\x1b[2J{x}"


def test_probe_says_what_to_try(stack):
    assert "unit 126" in cli("probe", serve(stack, {126: Image(solar())}).address, code=1).stderr
    assert "refused" in cli("probe", serve(stack, {}, listening=False).address, code=1).stderr
    for address in ("127.0.0.0/30", "127.0.0.1,127.0.0.2", "127.0.0.1:99999", "127.0.0.*"):
        assert "one device's address" in cli("probe", address, code=2).stderr


def test_a_device_that_needs_a_pause_after_connecting_is_read(stack):
    server = serve(stack, Image(solar()))
    server.deaf_for = 0.5
    assert probe("127.0.0.1", server.port, 1)["power"] == 0.00432


def test_a_late_reply_is_never_taken_for_the_next(stack):
    server = serve(stack, image := Image(solar() | storage()))
    port = attach(stack, server, "battery")
    fresh(port)
    server.late = TIMEOUT + 0.5
    wait_for(lambda: not server.late)
    image[103, "W"] = 1234
    assert fresh(port)[1:3] == pytest.approx((0.001234, 0.55)) and server.connections > 1


def test_a_scale_factor_that_changes_at_every_request_never_shows(stack):
    server = serve(stack, image := Image(solar()))

    def rescale():
        image[103, "W"], image[103, "W_SF"] = (432, 1) if len(server.requests) % 2 else (4320, 0)

    server.on_request = rescale
    port = attach(stack, server)
    assert [fresh(port).power for _ in range(3)] == pytest.approx([0.00432] * 3)


def test_a_value_far_over_the_rating_is_no_reading(stack):
    port = attach(stack, serve(stack, Image(solar(m103={"W_SF": 1}))))
    bounds = Bounds(Wired("generator", 0, Device(), size=0.0))  # so the rating is the inverter's own

    def believed():
        return bounds.believed(time.monotonic(), 0.0, fresh(port))

    assert believed().power is None
    wait_for(lambda: "far over its rating" in believed().doubt)


def test_it_starts_without_the_device_and_finds_its_models_again_after_each_break(stack):
    server = serve(stack, Image(solar()), listening=False)
    port = attach(stack, server)
    wait_for(lambda: "refused" in port.silence)
    server.listen()
    assert fresh(port).power == pytest.approx(0.00432)
    server.fails = True
    wait_for(lambda: "exception 4" in port.silence)
    server.units[1], server.fails = Image(common() | FLOAT), False
    assert fresh(port).power == pytest.approx(0.00100404)
    server.units[1] = Image(common(length=65) | {103: {"W": 7, "W_SF": 0}})  # it moves with no break at all
    assert fresh(port).power == pytest.approx(7e-6) and port.take_doubt()


@pytest.mark.parametrize("night", [{"W": None, "St": None, "W_SF": None}, {"W": 0, "St": 2}], ids=["sentinel", "zero"])
def test_night_is_no_power_and_no_fault_and_polling_goes_on(stack, night):
    server = serve(stack, Image(solar(m103=night)))
    port = attach(stack, server)
    assert (fresh(port).power, fresh(port).asleep) == (0, True)
    server.units[1] = Image(solar())
    assert (fresh(port).power, fresh(port).asleep) == (pytest.approx(0.00432), False)


def test_units_at_one_address_share_one_connection_and_a_meter_has_the_users_sign(stack):
    server = serve(stack, {1: Image(solar()), 200: Image(common() | {203: {"W": 700, "W_SF": 0}})})
    ports = attach(stack, server), attach(stack, server, "meter", unit_id=200, positive="export")
    missing = attach(stack, server, "meter", unit_id=9, positive="import")
    assert [fresh(port).power for port in ports] == pytest.approx([0.00432, -0.0007])
    assert server.connections == 1 and "200 or 240" in missing.silence


@pytest.mark.parametrize("factor", [-1, -2])
def test_a_limit_follows_its_timer_in_the_devices_own_scale_and_is_enabled_last(stack, factor):
    server = serve(stack, Image(solar(m123={"WMaxLimPct_SF": factor})))
    port = attach(stack, server, revert=30.0)
    done(port, port.command, 0.002)
    assert [name for name, _ in server.writes] == ["WMaxLimPct_RvrtTms", "WMaxLimPct", "WMaxLim_Ena"]
    seen = read_back(server, 123)
    assert (seen["WMaxLimPct"], seen["WMaxLim_Ena"], seen["WMaxLimPct_RvrtTms"]) == (40, 1, 30)
    assert (port.renewal, port.has_timer, port.refusal, port.writes) == (10, True, "", 3)
    for power, percent in ((0.009, 100), (-0.001, 0)):
        done(port, port.command, power)
        assert read_back(server, 123)["WMaxLimPct"] == percent
    done(port, port.command, 0.002, insist=True)
    assert server.writes[-2:] == [("WMaxLim_Ena", [0]), ("WMaxLim_Ena", [1])]
    done(port, port.release)
    assert read_back(server, 123)["WMaxLim_Ena"] == 0


@pytest.mark.parametrize(("timer", "revert"), [(None, 60.0), (0, 0.0)], ids=["it has none", "switched off"])
def test_with_no_timer_it_says_so_and_writes_none(stack, timer, revert):
    server = serve(stack, Image(solar(m123={"WMaxLimPct_RvrtTms": timer})))
    port = attach(stack, server, revert=revert)
    fresh(port)
    assert port.has_timer is False
    done(port, port.command, 0.002)
    assert ([name for name, _ in server.writes], port.renewal) == (["WMaxLimPct", "WMaxLim_Ena"], None)


def test_someone_elses_timer_is_renewed_inside(stack):
    port = attach(stack, serve(stack, Image(solar(m123={"WMaxLimPct_RvrtTms": 300}))), revert=0.0)
    done(port, port.command, 0.002)
    assert (port.has_timer, port.renewal) == (True, 100)


def test_a_battery_gets_both_rates_in_one_write_and_is_left_as_it_was_found(stack):
    server = serve(stack, Image(solar() | storage()))
    before = read_back(server, 124)
    port = attach(stack, server, "battery")
    done(port, port.command, -0.001)
    assert [name for name, _ in server.writes] == ["InOutWRte_RvrtTms", "ChaGriSet", "OutWRte", "StorCtl_Mod"]
    seen = read_back(server, 124)
    assert [seen[key] for key in ("OutWRte", "InWRte", "StorCtl_Mod", "ChaGriSet")] == [-25, 25, 3, 1]
    done(port, port.command, 0.005)
    assert read_back(server, 124)["OutWRte"] == 100
    done(port, port.release)
    assert read_back(server, 124) == before


def test_the_700_series_takes_a_limit_and_a_setpoint_that_revert_to_off(stack):
    server = serve(stack, Image(der() | {123: solar()[123]}))
    sun, battery = attach(stack, server), attach(stack, server, "battery")
    done(sun, sun.command, 0.0025)
    done(battery, battery.command, -0.0012345)
    seen = read_back(server, 704)
    assert [seen[f"WMaxLimPct{key}"] for key in ("", "Ena", "RvrtTms", "EnaRvrt")] == [25, 1, 60, 0]
    assert [seen[f"WSet{key}"] for key in ("", "Mod", "Ena", "RvrtTms", "EnaRvrt")] == [-1234.5, 1, 1, 60, 0]
    assert read_back(server, 123)["WMaxLim_Ena"] == 0


def test_a_hybrids_sun_and_battery_are_told_apart(stack):
    inputs = [{"IDStr": name, "DCW": power} for name, power in (("MPPT 1", 5500), ("StCha 3", 1000), ("StDisCha 4", 0))]
    server = serve(stack, Image(solar() | storage() | {160: {"DCW_SF": 0, "N": 3, "modules": inputs}}))
    sun, battery = (attach(stack, server, kind, hybrid=True) for kind in ("generator", "battery"))
    assert (fresh(sun).power, fresh(battery).power) == pytest.approx((0.00532, -0.001))
    server.units[1] = Image(solar() | storage())
    server.hang_up()
    wait_for(lambda: fresh(sun).shared and fresh(battery).shared)
    assert fresh(sun).power + fresh(battery).power == pytest.approx(0.00432)


def test_a_write_that_is_ignored_or_refused_is_noticed_and_no_command_follows_a_refused_timer(stack):
    server = serve(stack, Image(solar()))
    port = attach(stack, server)
    server.ignores_writes = True
    done(port, port.command, 0.002)
    assert "does not read back" in port.refusal
    server.rejects_writes = True
    server.requests.clear()
    done(port, port.command, 0.001)
    assert "refused a write" in port.refusal and {request[0] for request in server.requests} == {3, 6, 16}
    assert {address for function, _, address, _ in server.requests if function != 3} == {
        server.units[1].base + server.units[1].places[123, "WMaxLimPct_RvrtTms"][0]
    }
