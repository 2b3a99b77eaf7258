"""The whole loop, live: a bus, its driver, and emulators or the test's own devices."""

import contextlib
import json
import re
import signal
import time
from pathlib import Path

import pytest
import yaml
from gridfleet.broker.config import Account, Listener
from gridfleet.broker.server import Server, find_program
from gridfleet.launch import read_recording
from gridfleet.nodes.devices.sunspec.probe import probe
from harness import ROOT, cli, kinds, need, report_of, wait_for, write
from mcap.reader import make_reader
from registers import Image, solar, storage
from registers import Server as Modbus
from sites import KW, METER, MQTT_BATTERY, MQTT_SUN, Site, house
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

slow = pytest.mark.slow
BY_MQTT = {"sun": MQTT_SUN, "battery": MQTT_BATTERY}
HYBRID = dict.fromkeys(("sun", "battery"), {"sunspec": "a.invalid", "revert": 3, "patience": 4})  # noqa: RUF024
BY_SUNSPEC = {"meter": {"sunspec": "sun.invalid", "unit_id": 200, "positive": "export"}}


def emulate(processes, grid, *arguments):
    up = processes.start("up", write(grid), "--emulate", "--port", 0, *arguments)
    site = Site(processes, up.url)
    site.truth(lambda state: True)
    site.set("node/emulator-house", "surprises", False)
    return up, site


def released(state):
    return state["battery 1"]["command"] is None and state["generator 1"]["command"] is None


@slow
@pytest.mark.parametrize("keys", [BY_SUNSPEC, BY_MQTT, HYBRID], ids=["sunspec", "mqtt", "hybrid"])
def test_the_meter_shows_the_planned_import_and_sun_is_curtailed_only_when_it_must_be(processes, keys):
    grid = house(**keys, demand=["4 kW", "9 kW"])  # so that what the battery takes now is of use next
    grid["buses"]["house"]["generators"][0]["max"] = ["1 kW", "5 kW"]
    up, site = emulate(processes, grid)
    site.powers(imported=1, sun=1, battery=2)
    site.set("node/emulator-house", "sun", 1.6)  # above its forecast
    state = site.powers(imported=0.4, sun=1.6, battery=2)
    assert (state["generator 1"]["command"] or 7 * KW) > 6.5 * KW  # any limit is all that the site could use
    site.until("bus/house/setpoint", lambda setpoint: abs(setpoint["outputs"][1] / KW - 0.4) < 0.08)
    site.set("node/emulator-house", "sun", 9)  # more than the house, the battery and the grid can take
    site.powers(imported=-1, sun=7, battery=-2)
    site.set("node/emulator-house", "sun", 1)
    assert site.powers(imported=1, sun=1, battery=2)
    assert up.stop() == 0 and re.findall(".*(?:unfollowed|unreachable|error).*", up.text) == []


@slow
def test_at_rest_a_device_gets_only_its_renewals(processes):
    _, site = emulate(processes, house(battery=MQTT_BATTERY))
    first = site.powers(imported=1, sun=1, battery=2)
    started = time.monotonic()
    last = site.truth(lambda state: state["battery 1"]["writes"] >= first["battery 1"]["writes"] + 12)
    assert time.monotonic() - started >= 10  # it is renewed once a second, and a slow host only makes that longer
    assert last["generator 1"]["writes"] == first["generator 1"]["writes"]


@slow
def test_pysunspec2_reads_the_emulators_and_what_the_driver_wrote(processes):
    _, site = emulate(processes, house(**BY_SUNSPEC, battery={"sunspec": "b.invalid"}))
    site.set("node/emulator-house", "noise", 0)
    state = site.powers(imported=1, sun=1, battery=2)
    site.until("bus/house/devices", lambda driver: driver["devices"][2]["power"] > 1.995 * KW)  # its registers are late

    def scanned(name, unit=1):
        device = SunSpecModbusClientDeviceTCP(unit, "127.0.0.1", int(state[name]["sunspec"].partition(":")[2]))
        device.scan()
        return {model.model_id: model for model in device.model_list}

    battery, sun, meter = scanned("battery 1"), scanned("generator 1"), scanned("meter", 200)
    assert (battery[1].Mn.value, battery[124].WChaMax.cvalue, battery[802].WHRtg.cvalue) == ("gridfleet", 2000, 100_000)
    told = [getattr(battery[124], name).cvalue for name in ("OutWRte", "InWRte", "StorCtl_Mod", "InOutWRte_RvrtTms")]
    assert told == pytest.approx([100, -100, 3, 60], abs=0.1)
    powers = [battery[802].W.cvalue, sun[103].W.cvalue, meter[203].W.cvalue]
    assert powers == pytest.approx([2000, 1000, -1000], abs=80) and battery[124].ChaState.cvalue == pytest.approx(
        50, abs=1
    )
    assert probe("127.0.0.1", int(state["battery 1"]["sunspec"].partition(":")[2]), 1)["controls"] == ["battery"]


@slow
@pytest.mark.parametrize("keys", [{}, BY_MQTT], ids=["sunspec", "mqtt"])
def test_after_a_kill_of_the_driver_the_bus_or_the_broker_a_device_is_released_and_taken_up_again(processes, keys):
    """The launcher is stopped while each is dead, or it would start it again before any timer had run out."""
    up, site = emulate(processes, house(**keys, agreement={"every": 2, "hold": 4}))
    for victim in ("node-driver-house", "bus-house"):
        site.powers(imported=1, sun=1, battery=2)
        process = up.child(victim)
        up.popen.send_signal(signal.SIGSTOP)
        process.kill()
        site.truth(lambda state: released(state) and abs(state["battery 1"]["power"]) < 0.1 * KW)
        up.popen.send_signal(signal.SIGCONT)
    site.powers(imported=1, sun=1, battery=2)
    port = site.truth(lambda state: True)["battery 1"].get("sunspec", ":0").partition(":")[2]
    broker = up.child("nats-server")
    up.popen.send_signal(signal.SIGSTOP)
    broker.kill()
    if not keys:
        wait_for(lambda: abs(probe("127.0.0.1", int(port), 1)["power"]) < 0.1 * KW, "the battery to be released")
    up.popen.send_signal(signal.SIGCONT)
    wait_for(lambda: site.client.connections > 1)
    site.powers(imported=1, sun=1, battery=2)


@slow
def test_after_a_kill_of_the_balancer_a_battery_that_followed_the_house_is_released(processes):
    grid = house(**BY_MQTT, demand="2 kW")
    grid["buses"]["house"]["connection"]["sell"] = 5  # so that the plan has the connection idle
    up, site = emulate(processes, grid)
    site.powers(imported=0, sun=1, battery=1)
    balancer = up.child("node-balancer-house")
    up.popen.send_signal(signal.SIGSTOP)
    balancer.kill()
    site.until(
        "bus/house/devices", lambda state: "balancer of bus house is silent" in state["balancing"].get("trouble", "")
    )
    site.powers(imported=1, sun=1, battery=0)
    up.popen.send_signal(signal.SIGCONT)
    up.expect("follow the connection's meter again")
    site.powers(imported=0, sun=1, battery=1)


@slow
def test_a_device_that_ignores_its_command_gets_an_event_and_is_planned_around_and_tried_again(processes):
    up, site = emulate(processes, house(), "--record", "run.mcap")
    site.powers(imported=1, sun=1, battery=2)
    site.set("node/emulator-house", "deaf", "battery 1")
    up.expect("battery 1 of bus house does not follow: it is at .* under a setpoint of (2|1.9.) kW")
    site.until("bus/house/setpoint", lambda s: s["batteries"] == [0] and abs(s["outputs"][1] / KW - 3) < 0.08)
    site.set("node/emulator-house", "deaf", "")
    site.powers(imported=1, sun=1, battery=2)
    up.expect("restored")
    up.stop()
    assert {"unfollowed", "restored"} <= set(kinds(read_recording("run.mcap").report))


def real_devices(processes, **changes):
    """The test's own inverter at 1 kW, and its battery at rest."""
    sun = Modbus(Image(solar(m103={"W": 1000}, **changes)))
    battery = Modbus(Image(solar(m103={"W": 0}) | storage()))
    for server in (sun, battery):
        processes.enter_context(contextlib.closing(server))
    return sun, battery, house(None, {"sunspec": sun.address}, {"sunspec": battery.address})


def test_nothing_is_written_without_drive_and_a_device_with_no_timer_is_named(processes):
    sun, battery, grid = real_devices(processes, m123={"WMaxLimPct_RvrtTms": None})
    up = processes.start("up", write(grid), "--port", 0)
    up.expect("dry run: would set battery 1 of bus house to 2 kW")
    up.expect("generator 1 of bus house has no revert timer")
    assert Site(processes, up.url).newest("bus/house/meter")["stored"] == [pytest.approx(0.055)]
    assert up.stop() == 0 and "battery 1 of bus house has no revert timer" not in up.text
    assert {request[0] for server in (sun, battery) for request in server.requests} == {3}


@pytest.mark.parametrize("how", ["interrupt", pytest.param("leave", marks=slow), pytest.param("kill", marks=slow)])
def test_a_driven_device_is_released_when_its_bus_leaves_or_the_launcher_ends(processes, how):
    _, battery, grid = real_devices(processes)
    up = processes.start("up", write(grid), "--port", 0, "--drive")
    image, site = battery.units[1], Site(processes, up.url)
    wait_for(lambda: (image[124, "StorCtl_Mod"], image[124, "OutWRte"]) == (3, 500))
    if how == "leave":
        site.set("bus/house", "online", False)
    else:
        up.stop(signal.SIGINT if how == "interrupt" else signal.SIGKILL)
        assert how == "kill" or image[124, "StorCtl_Mod"] == 0
    wait_for(lambda: image[124, "StorCtl_Mod"] == 0)


@slow
def test_a_dead_device_never_delays_its_bus_under_node_and_is_planned_around(processes, nats):
    _, battery, grid = real_devices(processes)
    battery.deaf_for = 1e9
    url = str(nats.listener.address)
    node = processes.start("node", write(grid), "--broker", url, "--drive")
    site = Site(processes, url)
    node.expect("battery 1 of bus house does not answer")
    site.until("bus/house/setpoint", lambda setpoint: setpoint["batteries"] == [0])
    assert battery.most_open == 1 and "silent" not in node.text
    battery.deaf_for = 0
    node.expect("answers again")
    wait_for(lambda: battery.units[1][124, "OutWRte"] == 500)


def publishing(client, site, topic, payload, condition):
    """Publish again and again until the driver's reading meets a condition."""

    def holds(reading):
        for each, text in zip(topic, payload, strict=True):
            client.publish(each, text)
        return condition(reading)

    return site.until("bus/house/meter", holds)


@slow
def test_a_retained_or_null_reading_is_none(processes, nats):
    url = str(nats.listener.address)
    grid = house(METER | {"positive": "demand", "max_age": 2}, sun=False, battery=False)
    client = processes.client(url)
    client.publish(METER["mqtt"], '{"total_act_power": 9000}', retain=True)
    up = processes.start("up", write(grid), "--broker", url)
    site = Site(processes, url)
    up.expect("the meter of bus house does not answer: .* has only a retained message")
    assert not any(b"demand" in payload for topic, payload in site.client.messages if topic.endswith("/meter"))
    reading = publishing(client, site, [METER["mqtt"]], ['{"total_act_power": 1500}'], lambda r: "demand" in r)
    assert reading["demand"] == pytest.approx(1.5 * KW)
    client.publish(METER["mqtt"], '{"total_act_power": null}')
    up.expect("says that it has no reading")


def recipe(name):
    """One of the manual's, as the keys of the house."""
    blocks = re.findall(r"(?ms)^```text\n# (\w+)[^\n]*\n(.*?)^```", (ROOT / "docs/device-keys.md").read_text())
    return yaml.load(dict(blocks)[name], yaml.BaseLoader)


SHELLY = '{"id":0,"a_act_power":700.1,"b_act_power":800,"c_act_power":-0.1,"total_act_power":1500.0}'
TASMOTA = '{"Time":"2031-05-06T12:00:00","ENERGY":{"Total":12.5,"Power":1500,"Voltage":230}}'


@slow
@pytest.mark.parametrize(
    ("name", "topic", "payload"),
    [("Shelly", "shellypro3em/status/em:0", SHELLY), ("Tasmota", "tele/plug/SENSOR", TASMOTA)],
)
def test_a_meters_recipe(processes, name, topic, payload):
    up = processes.start("up", write(house(recipe(name)["meter"], False, False)), "--port", 0)
    client, site = processes.client(up.url), Site(processes, up.url)
    assert publishing(client, site, [topic], [payload], lambda r: "demand" in r)["demand"] == pytest.approx(1.5 * KW)
    client.publish(*{"Shelly": ("shellypro3em/online", "false"), "Tasmota": ("tele/plug/LWT", "Offline")}[name])
    up.expect("says that it is offline")


@slow
def test_the_recipe_for_opendtu(processes):
    grid = house(None, recipe("OpenDTU")["device"], False, demand="100 W")
    grid["buses"]["house"] |= {
        "batteries": [],
        "connection": {"import": "9 kW", "export": "400 W", "buy": 9, "sell": 1},
    }
    up = processes.start("up", write(grid), "--port", 0, "--drive")
    client, site = processes.client(up.url, "solar/+/cmd/#"), Site(processes, up.url)
    publishing(
        client, site, ["solar/114100000001/0/power"], ["750.3"], lambda _: b"500" in dict(client.messages).values()
    )
    up.expect("has no revert timer")
    up.stop()
    assert client.messages[-1] == ("solar/114100000001/cmd/limit_nonpersistent_absolute", b"800")


@slow
def test_the_recipe_for_victron_on_its_own_broker_with_tls_and_a_login_that_stays_secret(processes, pki):
    need(find_program("mosquitto"), "no Mosquitto")
    login = {"username": "victor", "password": "hunter2-secret"}
    listener = Listener(port=0, accounts=(Account(**login),), cert=pki["server"], key=pki["server_key"])
    venus = processes.enter_context(Server("mosquitto", listener))
    Path(write({"version": 1, "ca": pki["ca"], **login}, "venus.json")).chmod(0o600)
    keys, url = recipe("Victron"), str(venus.listener.address)
    grid = house(keys["meter"], False, keys["device"], device_broker={"url": url, "credentials": "venus.json"})
    client = processes.client(url, "R/#", "W/#", login=login, ca=pki["ca"])
    up = processes.start("up", write(grid), "--port", 0, "--drive", "--record", "run.mcap")
    everything, site = processes.client(up.url, "#"), Site(processes, up.url)
    values = {f"Ac/Grid/L{n}/Power": 1500 for n in (1, 2, 3)} | {"Dc/Battery/Power": 500, "Dc/Battery/Soc": 60}
    topics = [f"N/c0619ab00001/system/0/{path}" for path in values]
    payloads = [json.dumps({"value": value}) for value in values.values()]

    def commanded(reading):  # 4.5 kW come in and 0.5 go to the battery, so of a demand of 4 the battery can meet 2
        asked = dict(client.messages).get("W/c0619ab00001/hub4/0/Overrides/Setpoint", b'{"value": 0}')
        return "demand" in reading and abs((json.loads(asked)["value"] or 0) - 2000) <= 1

    reading = publishing(client, site, topics, payloads, commanded)
    assert (reading["demand"], reading["stored"]) == (pytest.approx(4 * KW), [pytest.approx(0.06)])
    assert client.messages[0] == ("R/c0619ab00001/keepalive", b"")
    commands = [" ".join(child.cmdline()) for child in up.children()]
    up.stop()
    wait_for(lambda: client.messages[-1][1] == b'{"value": null}', "the release")
    with open("run.mcap", "rb") as file:
        reader = make_reader(file)
        recorded = [each.data for each in reader.iter_attachments()] + [m.data for _, _, m in reader.iter_messages()]
        recorded += [repr(each).encode() for each in reader.iter_metadata()]
    public = repr([up.text, commands, everything.messages, recorded])
    assert "device_broker" in public and not re.search("hunter2|victor|venus.json", public)


@slow
def test_a_device_broker_that_refuses_us_stops_nothing(processes):
    broker = processes.enter_context(Server("embedded", Listener(port=0, accounts=(Account("victor", "right"),))))
    Path(write({"version": 1, "username": "victor", "password": "wrong"}, "login.json")).chmod(0o600)
    grid = house(
        sun=False, battery=False, device_broker={"url": str(broker.listener.address), "credentials": "login.json"}
    )
    up = processes.start("up", write(grid), "--port", 0)
    up.expect("device_broker: .* refused its login")
    up.expect("agreed")
    assert "victor" not in up.text and "died" not in up.text


@slow
def test_on_a_broker_of_the_users_emulation_touches_no_real_topic(processes, nats):
    url = str(nats.listener.address)
    real = processes.client(url, "roof/#", "battery/#", "meter/#")
    processes.start("up", write(house(**BY_MQTT)), "--broker", url, "--emulate")
    Site(processes, url).powers(imported=1, sun=1, battery=2)
    assert real.messages == []


@slow
def test_a_split_bus_takes_its_devices_and_the_rights_for_them(processes, kind):
    cli("split", write(house(**BY_MQTT, home_assistant=True)), "fleet")
    url = processes.start("broker", kind, "--port", 0, "--accounts", "fleet").url
    login = "--broker", url, "--credentials", "fleet/credentials/bus-house.json"
    node = processes.start("node", "fleet/house.yaml", "--emulate", *login)
    site = Site(processes, url, login=json.loads(Path("fleet/credentials/observer.json").read_text()))
    site.powers(imported=1, sun=1, battery=2)
    site.until("bus/house/home-assistant", lambda state: state["agreed"] == "ON")
    assert "refused" not in node.text
    rules = Path("fleet/mosquitto.acl").read_text().partition("user bus-house")[2]
    assert "topic write battery/set" in rules and "topic read roof/power" in rules


@slow
def test_home_assistant_gets_entities_in_kilowatts_and_a_switch_and_names_stay_text(processes):
    name = 'a "b" {{ 7*7 }} +/#'
    up = processes.start("up", write(house(name=name, home_assistant={"every": 2})), "--emulate", "--port", 0)
    client = processes.client(up.url, "homeassistant/#", "site/bus/+/home-assistant", "site/node/+/state")
    topic, payload = wait_for(lambda: [each for each in client.messages if each[0].endswith("/config")])[0]
    config = json.loads(payload)
    assert re.fullmatch(r"homeassistant/device/[\w-]+/config", topic, re.ASCII) and name in config["device"]["name"]
    components = config["components"]
    assert all(re.fullmatch(r"\{\{ value_json\.\w+ }}", each["value_template"]) for each in components.values())

    def state():
        return json.loads(client.latest.get(config["state_topic"], (0, "{}"))[1])

    right = {"battery_1_power": 2, "battery_1_setpoint": 2, "meter_power": 1, "import_setpoint": 1, "price": 0.4}
    wait_for(lambda: {key: state().get(key) or 0 for key in right} == pytest.approx(right, rel=0.08), state)
    assert state().keys() == components.keys() and (state()["agreed"], state()["drive_devices"]) == ("ON", "ON")
    client.publish(components["drive_devices"]["command_topic"], "OFF")
    wait_for(lambda: state()["drive_devices"] == "OFF" and state()["battery_1_setpoint"] == 0, state)
    wait_for(lambda: abs(state()["battery_1_power"]) < 0.05, state)
    client.publish(components["drive_devices"]["command_topic"], "ON")
    wait_for(lambda: state()["battery_1_power"] > 1.9, state)
    count = sum(each[0] == topic for each in client.messages)
    client.publish("homeassistant/status", "online")
    wait_for(lambda: sum(each[0] == topic for each in client.messages) > count)


@slow
def test_the_example_runs_and_its_placeholders_are_never_looked_up(processes):
    report = report_of("up", "home", "--emulate", "--port", 0, "--duration", 15)
    assert [each["condition"] for each in report["buses"]["house"]["driver"]["devices"]] == ["ok"] * 4
    processes.start("up", "home", "--port", 0).expect("unreachable generator 1 .* its address is a placeholder")
