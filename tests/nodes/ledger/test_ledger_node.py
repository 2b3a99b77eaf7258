"""The ledger of a site in closed loop, against the simulated plant's own books."""

import json
import sqlite3
from datetime import datetime
from pathlib import Path

import pytest
from gridfleet.launch.files import load
from gridfleet.launch.running.closed_loop import ClosedLoop, with_devices
from gridfleet.launch.running.device_guests import device_guest
from gridfleet.launch.running.ledgers import ledger_nodes
from gridfleet.nodes.devices.emulators.machine import Delays
from gridfleet.nodes.devices.emulators.truth import Truth
from gridfleet.nodes.framework.store import Store
from gridfleet.nodes.ledger import store
from gridfleet.nodes.ledger.reading import read_ledger
from harness import write

KW = 1e-3
WH = 1e-6
FILE = Path("kept/ledger-house.sqlite")


def kettles(bus, time):
    return KW * (0.5 + 2.0 * (time % 200 > 130)) * (bus == "house")


def clouds(bus, place, time):
    return KW * (3.0 if time % 330 < 150 else 0.2)


def grid(start="2031-05-06 12:00", buy=(100, 400, 200, 300), sell=50, exports="9 kW", **house):
    connection = {"import": "9 kW", "export": exports, "buy": list(buy), "sell": sell}
    battery = {"power": "1.5 kW", "energy": "1 kWh", "wear": 20, "round_trip_efficiency": "90%"}
    assets = {"generators": [{"max": [KW, KW, KW, 2 * KW], "cost": {"linear": 0}}], "batteries": [battery]}
    return {
        "name": "site",
        "period": 0.2,
        "horizon": {"step": "5 min", "intervals": 4, "start": start, "timezone": "Europe/Berlin"},
        "agreement": {"tolerance": "5%", "every": "120 s"},
        "buses": {"house": {"demand": "1 kW", "connection": connection} | assets | house},
    }


class Site(ClosedLoop):
    """With its ledger. `bill` is the plant's energy at the prices that the test gave, and `twin_bill` its twin's."""

    def __init__(self, given, truth=None, prices=None):
        self.topology = with_devices(load(write(given)))
        truth = truth or Truth(kettles, clouds)
        super().__init__(self.topology, truth, delays=Delays(0, 0, 1, 0), step=1.0, tick=1.0)
        self.observer.detach()
        self.runtime.store = Store(Path("kept"), durable=False)
        self.today = []
        self.broker.subscribe("site/bus/house/ledger", lambda _, data, __: data and self.today.append(json.loads(data)))
        self.unmetered = 0  # of the driver's reports, one in each second, those with no power at the meter
        self.broker.subscribe("site/bus/house/devices", self._on_devices)
        self.start_ledger()

    def _on_devices(self, topic, payload, retained):
        self.unmetered += bool(payload) and "power" not in json.loads(payload)["devices"][0]

    def start_ledger(self):
        self.runtime.instance += "+"  # as in a new process, whose commands are no repeats of the last one's
        (node,) = ledger_nodes(self.topology, ["house"], emulate=False)
        self._attach(device_guest(node))

    def read(self, until):
        """After an orderly stop."""
        self.advance(until)
        self.running.pop("ledger-house").detach()
        assert self.runtime.errors == 0
        return read_ledger("kept", intervals=True)

    def bus(self):
        return self.nodes[0].data


def bill(books, buy, sell=50):
    return books.imported * buy - books.exported * sell + books.discharged * 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "starts"),
    [
        ("2031-03-30T01:50+01:00", ["01:50:00+01:00", "01:55:00+01:00", "03:00:00+02:00", "03:05:00+02:00"]),
        ("2031-10-26T02:50+02:00", ["02:50:00+02:00", "02:55:00+02:00", "02:00:00+01:00", "02:05:00+01:00"]),
    ],
)
def test_each_interval_is_the_plants_own_through_a_change_of_the_clocks(start, starts):
    site = Site(grid(start))
    plant, twin = site.plant, site.plant.twin
    truths = []
    for end in 300, 600, 900, 1200:
        site.advance(end)
        truths.append((plant.books, twin.books))
        plant.books, twin.books = type(plant.books)(), type(plant.books)()
    report = site.read(1200)
    assert [row["start"][11:] for row in report["intervals"]] == starts
    assert len(report["days"]) == 1 and report["missing"] == site.unmetered < 10
    for row, (books, twins), buy in zip(report["intervals"], truths, (100, 400, 200, 300), strict=True):
        slack = 2 * WH  # three seconds of a kettle, for the age of a reading at the interval's two ends
        assert (row["buy"], row["sell"]) == (buy, 50)
        assert (row["import"], row["export"]) == pytest.approx((books.imported, books.exported), abs=slack)
        assert row["assets"]["house/battery/1"]["given"] == pytest.approx(books.discharged, abs=slack)
        assert row["cost"] == pytest.approx(bill(books, buy), abs=slack * buy)
        assert row["self_consumption"] == pytest.approx(bill(twins, buy), abs=slack * buy)
    assert report["import"] > 30 * WH and abs(report["saving"]) > 5 * WH * 400
    assert site.today[-1]["cost"] == pytest.approx(report["cost"], abs=10 * WH * 400)
    assert site.today[-1]["saving"] == pytest.approx(report["saving"], abs=10 * WH * 400)


def idle(start="2031-05-06 12:00", **keys):
    """A steady 3.6 kW from the grid, which is 1 Wh in each second."""
    given = grid(start, **{"buy": [250] * 4} | keys)
    given["buses"]["house"] |= {"generators": [], "batteries": []}
    return Site(given, Truth(lambda bus, time: 3.6 * KW, clouds))


def test_a_kill_loses_under_a_minute_which_is_marked_and_not_made_up():
    site = idle()
    site.advance(119)
    site.kill("ledger-house")
    killed = read_ledger("kept")
    assert 119 - 60 < killed["metered"] < 119
    site.advance(700)
    site.start_ledger()
    report = site.read(800)
    assert report["metered"] == pytest.approx(killed["metered"] + 100, abs=3)
    assert report["metered"] + report["missing"] == pytest.approx(800, abs=1)
    assert report["import"] == pytest.approx(report["metered"] * WH, rel=0.002)
    unmetered = report["intervals"][1]
    assert (unmetered["missing"], unmetered["import"], unmetered["cost"]) == (300, None, None)
    assert site.today[-1]["import"] == pytest.approx(report["import"], abs=11 * WH)
    assert site.today[-1]["missing"] == pytest.approx(report["missing"], abs=2)


@pytest.mark.slow
def test_time_in_which_the_driver_is_dead_is_missing():
    site = idle()
    site.advance(50)
    site.kill("driver-house")
    site.advance(150)
    site.start("driver-house")
    report = site.read(200)
    assert 95 <= report["missing"] <= 100
    assert report["import"] == pytest.approx(report["metered"] * WH, rel=0.002)


@pytest.mark.slow
def test_today_begins_anew_at_local_midnight():
    site = idle("2031-05-06 23:58")
    report = site.read(185)
    assert [(day["day"], round(day["import"] / WH, -1)) for day in report["days"]] == [
        ("2031-05-06", 120),
        ("2031-05-07", pytest.approx(65, abs=5)),
    ]
    assert (site.today[-1]["day"], round(site.today[-1]["import"] / WH, -1)) == ("2031-05-07", 60)
    assert read_ledger("kept", start="2031-05-07")["import"] == report["days"][1]["import"]


@pytest.mark.slow
def test_a_full_disk_stops_nothing_and_loses_nothing(monkeypatch, caplog):
    site = Site(grid())
    site.advance(40)
    connect = sqlite3.connect

    def full(*arguments, **options):
        database = connect(*arguments, **options)
        database.execute("PRAGMA query_only = 1")
        return database

    with monkeypatch.context() as patch:
        patch.setattr(store.sqlite3, "connect", full)
        writes = site.machine("house", "battery 1").writes
        site.advance(400)
        assert read_ledger("kept")["metered"] < 40
        assert site.machine("house", "battery 1").writes > writes
    report = site.read(450)
    assert report["missing"] == site.unmetered < 10
    assert report["import"] == pytest.approx(site.plant.books.imported, abs=2 * WH)
    assert caplog.text.count("cannot write the ledger") == caplog.text.count("being written again") == 1


@pytest.mark.parametrize("damage", ["garbage", "newer"])
def test_a_file_that_cannot_be_read_is_left_as_it_is(damage, caplog):
    idle().read(5)
    if damage == "garbage":
        FILE.write_bytes(b"not a database" * 100)
    else:
        with sqlite3.connect(FILE) as database:
            database.execute("PRAGMA user_version = 2")
        database.close()
    before = FILE.read_bytes()
    site = idle()
    with pytest.raises(ValueError, match="not a database" if damage == "garbage" else "version 2"):
        site.read(70)
    assert FILE.read_bytes() == before
    assert site.today[-1]["import"] > 50 * WH
    assert caplog.text.count("the site runs on") == 1


def test_a_sale_is_booked_at_the_true_price_where_that_is_above_the_buying_price():
    given = grid(buy=[100] * 4, sell=300, batteries=[])
    report = Site(given, Truth(lambda bus, time: 0.0, lambda bus, place, time: 1.8 * KW)).read(100)
    assert report["export"] == pytest.approx(50 * WH, rel=0.05)
    assert report["cost"] == pytest.approx(-300 * report["export"], rel=0.02)


@pytest.mark.slow
def test_the_assets_of_other_buses_behind_the_meter_are_in_the_books():
    given = grid()
    given["buses"]["barn"] = {"demand": 0, "batteries": [given["buses"]["house"].pop("batteries")[0] | {"name": "big"}]}
    site = Site(given | {"edges": [["house", "barn"]]})
    report = site.read(330)
    assert report["names"] == {"barn/battery/1": "big"}
    assert site.plant.books.discharged > 10 * WH
    assert report["assets"]["barn/battery/1"]["given"] == pytest.approx(site.plant.books.discharged, abs=2 * WH)


def learning(**house):
    """Days of four intervals, which pass in two minutes."""
    sun = {"max": {"learned": [KW, KW, KW, 2 * KW]}, "cost": {"linear": 0}}
    given = grid("2031-01-06 00:00", demand={"learned": "0.1 kW"}, generators=[sun], batteries=[], **house)
    given["horizon"] |= {"step": "6 h", "pace": 60, "timezone": "UTC"}
    given["agreement"]["every"] = "10 s"
    return given


def by_quarter(*kilowatts):
    return lambda *arguments: KW * kilowatts[int(arguments[-1] // 60) % 4]


def test_a_bus_learns_its_demand_without_its_car_and_its_sun_without_the_curtailed_hours():
    car = {"energy": "12 kWh", "power": "2 kW", "from": "18:00", "by": "24:00"}
    site = Site(learning(exports="1 kW", deferrable=[car]), Truth(by_quarter(1, 2, 1, 3), by_quarter(0, 1.5, 6, 0.5)))
    site.advance(4 * 60 + 30)
    assert site.plant.books.curtailed > 20 * KW
    assert read_ledger("kept")["assets"]["house/deferrable/1"]["taken"] > 5 * KW
    day = site.bus().day
    assert day.demand[1:5] == pytest.approx([2 * KW, KW, 3 * KW, KW], rel=0.1)
    sun = day.outlooks[0].max
    assert (sun[1], sun[3]) == pytest.approx((1.5 * KW, 0.5 * KW), rel=0.15)
    assert sun[2] == KW  # its stand-in, and not the 2 kW that it was held to


@pytest.mark.slow
def test_what_was_learned_outlives_a_restart():
    site = Site(learning(), Truth(by_quarter(1, 2, 1, 3), by_quarter(0, 1, 2, 0)))
    site.read(4 * 60 + 10)
    site.broker.sender("site/bus/house/set/demand")(b"[0.009, 0.009, 0.009, 0.009]")
    site.advance(4 * 60 + 15)
    assert site.bus().day.demand[1] == 0.009
    site.start_ledger()
    site.advance(4 * 60 + 20)
    assert site.bus().day.demand[1:4] == pytest.approx([2 * KW, KW, 3 * KW], rel=0.1)


def test_a_table_of_history_seeds_it():
    first = datetime.fromisoformat("2030-06-01T00:00Z").timestamp()
    rows = [f"{first + n * 6 * 3600:.0f},{(1 + n % 4) * (9 if n == 41 else 1)}" for n in range(44)]
    Path("old.csv").write_text("\n".join(["time,load (kW)", *rows, ""]))
    given = learning()
    given["horizon"]["forecast"] = "old.csv"
    given["buses"]["house"]["demand"] = {"learned": {"column": "load"}}
    site = Site(given)
    site.advance(10)
    demand = site.bus().day.demand
    assert demand[2:4] == pytest.approx([3 * KW, 4 * KW], rel=0.01)
    assert 2 * KW < demand[1] < 6 * KW  # a mean of the days, where the last day alone had 18 kW


def test_one_number_that_stands_in_for_the_sun_is_not_taken_for_the_panels_rating():
    given = learning()
    given["buses"]["house"]["generators"][0]["max"] = {"learned": "1 kW"}
    site = Site(given, Truth(by_quarter(1, 1, 1, 1), by_quarter(4, 4, 4, 4)))
    site.advance(40)
    assert site.machine("house", "generator 1").power == pytest.approx(4 * KW)


@pytest.mark.slow
def test_sun_that_was_held_back_for_a_battery_filled_from_the_grid_is_a_loss_and_no_saving():
    """The forecast has no sun, so it buys. Then the sun comes, which the battery left alone would have stored."""
    battery = {"power": "1.8 kW", "energy": "0.2 kWh", "initial": 0, "wear": 20}
    panels = {"max": [0, 0, 0, 0.1 * KW], "cost": {"linear": 0}}
    given = grid(buy=(100, 400, 400, 400), exports="0 kW", batteries=[battery], generators=[panels])
    site = Site(given, Truth(lambda bus, time: KW, lambda bus, place, time: 2.5 * KW * (300 < time < 600)))
    report = site.read(1100)
    books, twins = site.plant.books, site.plant.twin.books
    assert books.curtailed > twins.curtailed + 50 * WH
    first_interval = 1 * KW * 300 / 3600  # which the twin buys at 100, and the rest at 400
    assert report["self_consumption"] == pytest.approx(bill(twins, 400) - 300 * first_interval, abs=5 * WH * 400)
