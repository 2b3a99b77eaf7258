"""What makers' devices are reported to do, each played by a server that shares no code with the product."""

import contextlib
import struct

import pytest
from gridfleet.nodes.devices.sunspec.probe import probe
from gridfleet.nodes.framework.store import Store
from harness import cli, wait_for
from registers import Image, common, der, solar, storage
from sunspec_bench import attach, done, fresh, serve


@pytest.fixture
def stack():
    with contextlib.ExitStack() as started:
        yield started


def found(server):
    return probe("127.0.0.1", server.port, 1)


def names(server):
    return [name for name, _ in server.writes]


def offset(image, model, name):
    return image.places[model, name][0]


def drive(port, *powers):
    for power in powers:
        done(port, port.command, power)


def test_an_enable_register_that_its_owner_set_is_never_written_on_an_sma(stack):
    """victronenergy/dbus-fronius, sma_limiter.cpp."""
    image = Image(solar(m1={"Mn": "SMA"}, m123={"WMaxLim_Ena": 1, "WMaxLimPct_RvrtTms": None}))
    server, before = serve(stack, image), list(image.registers)
    port = attach(stack, server)
    done(port, port.release)
    drive(port, 0.002, 0.001)
    done(port, port.command, 0.001, insist=True)
    done(port, port.release)
    assert server.writes == [("WMaxLimPct", [percent]) for percent in (4000, 2000, 2000, 10000)]
    assert image.registers == before


def test_an_sma_that_reads_a_limit_of_zero_at_full_output_is_not_shut_down(stack):
    """As in nielsbasjes/modbus-schema's image of a Sunny Boy 3.6."""
    limit = {"WMaxLim_Ena": 1, "WMaxLimPct": 0, "WMaxLimPct_RvrtTms": None}
    server = serve(stack, Image(solar(m1={"Mn": "SMA"}, m123=limit)))
    server.ignores_writes = True
    port = attach(stack, server)
    drive(port, 0.002)
    done(port, port.release)
    assert server.writes == [("WMaxLimPct", [4000]), ("WMaxLimPct", [10000])]


@pytest.mark.parametrize(("maker", "insist", "count"), [("Maker", False, 1), ("Fronius", False, 3), ("Maker", True, 4)])
def test_the_switch_is_written_again_only_where_a_new_value_needs_it(stack, maker, insist, count):
    """callifo/fronius_modbus#58."""
    server = serve(stack, Image(solar(m1={"Mn": maker})))
    port = attach(stack, server)
    drive(port, 0.003)
    done(port, port.command, 0.002, insist=insist)
    drive(port, 0.001)
    assert (names(server).count("WMaxLim_Ena"), names(server).count("WMaxLimPct_RvrtTms")) == (count, 1)


def test_an_owners_own_limit_is_never_passed_and_comes_back(stack):
    image = Image(solar(m123={"WMaxLim_Ena": 1, "WMaxLimPct": 7000}))
    server, before = serve(stack, image), list(image.registers)
    port = attach(stack, server)
    done(port, port.release)
    assert server.writes == []
    drive(port, 0.001, 0.0045)
    assert image[123, "WMaxLimPct"] == 7000
    drive(port, 0.001)
    done(port, port.release)
    assert image.registers == before


def test_a_float_model_that_disagrees_with_the_integer_one_is_not_used(stack):
    """volkszaehler/mbmd#168. The two words of the float are swapped."""
    packed = struct.pack(">f", 2780.0)
    (swapped,) = struct.unpack(">f", packed[2:] + packed[:2])
    server = serve(stack, Image(solar(m103={"W": 2780}) | {113: {"W": swapped, "St": 4}}))
    assert swapped == pytest.approx(-2, abs=0.01)
    assert found(server)["power"] == pytest.approx(fresh(attach(stack, server)).power) == 0.00278


def test_a_kostal_gets_its_limit_by_function_6_and_100_percent_to_end_it(stack):
    """evcc-io/evcc#31487."""
    server = serve(stack, Image(solar(m123={"WMaxLim_Ena": 1, "WMaxLimPct_RvrtTms": None})))
    server.fault = lambda function, start, count: 2 if function == 16 else None
    port = attach(stack, server)
    drive(port, 0.002, 0.001)
    assert port.refusal == ""
    done(port, port.release)
    assert server.writes == [("WMaxLimPct", [percent]) for percent in (4000, 2000, 10000)]
    assert sum(request[0] == 16 for request in server.requests) == 1


@pytest.mark.parametrize("code", [4, 5, 6, 10, 11])
def test_a_passing_exception_during_the_walk_hides_no_model(stack, code):
    server = serve(stack, image := Image(solar() | storage()))
    codes = iter([code] * 3)
    server.fault = lambda function, start, count: next(codes, None) if start == offset(image, 123, "ID") else None
    assert found(server)["models"] == [1, 103, 121, 123, 124]


def test_a_walk_that_a_long_fault_cut_short_is_made_again(stack, monkeypatch):
    monkeypatch.setattr("gridfleet.nodes.devices.sunspec.port._WALK_AGAIN", 0.0)
    server = serve(stack, image := Image(solar()))
    server.fault = lambda function, start, count: 11 if start == offset(image, 123, "ID") else None
    assert "probe it again" in cli("probe", server.address).stdout
    port = attach(stack, server)
    assert fresh(port).power == pytest.approx(0.00432) and port.has_timer is None
    server.fault = lambda function, start, count: None
    wait_for(lambda: port.has_timer)


def test_a_release_that_meets_a_busy_device_is_sent_again(stack):
    server = serve(stack, image := Image(solar()))
    port = attach(stack, server)
    drive(port, 0.002)
    server.fault = lambda function, start, count: 6 if function != 3 else None
    port.release()
    wait_for(lambda: "busy" in port.refusal)
    assert fresh(port).power == pytest.approx(0.00432)
    server.fault = lambda function, start, count: None
    wait_for(lambda: image[123, "WMaxLim_Ena"] == 0)


def solaredge(*options):
    """An inverter, a meter of the 2,780 W that it gives, and one of 400 W of import. Export is positive."""
    chain = list(solar(m1={"Mn": "SolarEdge", "length": 65}).items())
    for option, watts in zip(options, (2780, -400), strict=True):
        chain += [*common("WND-3Y", Opt=option, length=65).items(), (203, {"W": watts, "W_SF": 0})]
    return Image(chain)


def test_of_chained_meters_the_one_at_the_grid_is_read_or_the_one_that_is_named(stack):
    """tjko/sunspec-monitor#4; evcc numbers them alike."""
    server = serve(stack, solaredge("Production", "Export+Import"))
    ports = [attach(stack, server, "meter", positive="export", subdevice=number) for number in (None, 1, 2)]
    assert [fresh(port).power for port in ports] == pytest.approx([0.0004, -0.00278, 0.0004])
    assert fresh(attach(stack, server)).power == pytest.approx(0.00432)
    text = cli("probe", server.address).stdout
    assert "subdevice 1: a meter (WND-3Y, Production), 2.78 kW" in text and "subdevice: 2, positive" in text


def test_chained_meters_that_do_not_say_which_is_which_are_not_guessed_at(stack):
    server = serve(stack, solaredge(None, None))
    unnamed, missing = (attach(stack, server, "meter", positive="export", subdevice=number) for number in (None, 3))
    wait_for(lambda: "2 meters, so add `subdevice` with one of: 1 (WND-3Y), 2 (WND-3Y)" in unnamed.silence)
    wait_for(lambda: "no subdevice 3; its last is 2" in missing.silence)


@pytest.mark.parametrize("refused", [["OutPFSet"], ["Conn", "WMaxLimPct", "WMaxLim_Ena", "WMaxLimPct_RvrtTms"]])
def test_an_inverter_that_refuses_parts_of_model_123_is_read_and_limited(stack, refused):
    """victronenergy/dbus-fronius, sunspec_detector.cpp."""
    server = serve(stack, image := Image(solar(m123={"WMaxLim_Ena": 1})))
    holes = [offset(image, 123, name) for name in refused]
    server.fault = lambda function, start, count: 2 * any(function == 3 and 0 <= at - start < count for at in holes)
    before = list(image.registers)
    port = attach(stack, server)
    assert fresh(port).power == pytest.approx(0.00432)
    drive(port, 0.002)
    assert (image[123, "WMaxLimPct"], port.refusal) == (4000, "")
    done(port, port.release)
    assert image.registers == before


@pytest.mark.parametrize("strings", [4, 10])
def test_no_read_begins_or_ends_inside_a_point(stack, strings):
    """sunspec/pysunspec2#16. With four strings model 160 has a length of 128, and the battery's inputs come last."""
    inputs = [(f"MPPT {n}", 500) for n in range(strings)] + [("StCha", 1000), ("StDisCha", 0)]
    modules = [{"IDStr": name, "DCW": power} for name, power in inputs]
    image = Image(solar() | storage() | {160: {"DCW_SF": 0, "N": len(modules), "modules": modules}})
    server = serve(stack, image)
    server.fault = lambda function, start, count: 2 * bool({start, start + count} & image.insides)
    assert fresh(attach(stack, server, "battery", hybrid=True)).power == pytest.approx(-0.001)
    assert not {at - image.base + n for _, _, at, count in server.requests for n in (0, count)} & image.insides


@pytest.mark.slow
def test_silence_past_the_end_of_the_map_is_its_end_for_two_units_on_one_line(stack):
    """matfroh/sax_battery_ha#128."""
    image = Image(solar(), end=False)
    server = serve(stack, {1: image, 2: image})
    server.fault = lambda function, start, count: "silence" * (start >= len(image.registers))
    assert found(server)["models"] == [1, 103, 121, 123]
    ports = [attach(stack, server, unit_id=unit) for unit in (1, 2)]
    assert [fresh(port).power for port in ports] == pytest.approx([0.00432] * 2)
    connections = server.connections
    assert [fresh(port).power for port in ports] == pytest.approx([0.00432] * 2)
    assert server.connections == connections


def test_one_lost_reply_is_not_the_end_of_the_map(stack):
    server = serve(stack, image := Image(solar()))
    faults = iter(["silence"])
    server.fault = lambda function, start, count: next(faults, None) if start == offset(image, 121, "ID") else None
    assert found(server)["models"] == [1, 103, 121, 123]


DRIVEN = {
    "a battery": (lambda: solar() | storage(), "battery", -0.001),
    "a limit": (solar, "generator", 0.001),
    "a limit with no timer": (lambda: solar(m123={"WMaxLim_Ena": 1, "WMaxLimPct_RvrtTms": None}), "generator", 0.001),
    "704's limit": (der, "generator", 0.001),
    "704's setpoint": (der, "battery", -0.001),
}


@pytest.mark.parametrize("has_state", [False, True])
@pytest.mark.parametrize("name", DRIVEN)
def test_after_a_kill_and_a_restart_a_device_is_left_as_it_was_found(stack, tmp_path, name, has_state):
    """Model 124's timer covers only the rates. A port that is closed with no release leaves what a kill does."""
    models, kind, power = DRIVEN[name]
    image = Image(models())
    server, before = serve(stack, image), list(image.registers)
    store = Store(tmp_path / "kept", durable=True) if has_state else None
    for _ in range(2):
        killed = attach(stack, server, kind, store=store)
        drive(killed, power)
        killed.close()
        assert image.registers != before
    port = attach(stack, server, kind, store=store)
    done(port, port.release)
    assert image.registers == before and not list(tmp_path.rglob("found*"))


def test_a_note_is_not_put_back_into_another_device_at_the_same_address(stack):
    server = serve(stack, Image(solar(m1={"SN": "1"}, m123={"WMaxLimPct_RvrtTms": 300})))
    killed = attach(stack, server)
    drive(killed, 0.001)
    killed.close()
    server.units[1] = Image(solar(m1={"SN": "2"}))
    server.writes.clear()
    port = attach(stack, server)
    done(port, port.release)
    assert server.writes == []


def test_with_no_note_a_command_under_a_timer_is_ended(stack):
    left = {"OutWRte": -250, "InWRte": 250, "StorCtl_Mod": 3, "InOutWRte_RvrtTms": 60}
    image = Image(solar(m123={"WMaxLim_Ena": 1, "WMaxLimPct": 2000, "WMaxLimPct_RvrtTms": 60}) | storage())
    for name, value in left.items():
        image[124, name] = value
    server = serve(stack, image)
    for port in (attach(stack, server, kind, hybrid=True) for kind in ("generator", "battery")):
        done(port, port.release)
    assert [image[123, "WMaxLim_Ena"], image[123, "WMaxLimPct"]] == [0, 10000]
    assert [image[124, name] for name in ("StorCtl_Mod", "OutWRte", "InWRte")] == [0, 1000, 1000]


def test_a_disk_that_takes_no_note_stops_neither_a_command_nor_a_release(stack, tmp_path, caplog):
    store = Store(tmp_path / "kept", durable=True)
    (tmp_path / "kept").rmdir()
    server = serve(stack, image := Image(solar()))
    before = list(image.registers)
    port = attach(stack, server, store=store)
    drive(port, 0.002)
    assert image[123, "WMaxLimPct"] == 4000 and "a kill would leave it changed" in caplog.text
    done(port, port.release)
    assert image.registers == before


def test_a_charge_of_zero_with_no_batterys_size_is_no_battery(stack):
    """Model 713's definition fixes SoC at 0 where there is no storage."""
    server = serve(stack, Image(der() | {713: {"SoC": 0, "Pct_SF": -1}}))
    assert found(server)["stored"] is None and "batteries" not in cli("probe", server.address).stdout


def test_probe_names_the_ports_and_units_that_makers_use(stack):
    assert "Kostal and SolarEdge usually listen on port 1502" in (
        cli("probe", serve(stack, {}, listening=False).address, code=1).stderr
    )
    assert "Kostal's 71" in cli("probe", serve(stack, {71: Image(solar())}).address, code=1).stderr
