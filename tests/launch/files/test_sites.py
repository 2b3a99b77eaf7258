"""Which buses are behind a connection's meter, and the layouts that get a note or a refusal."""

import pytest
from gridfleet.launch import load
from gridfleet.launch.files.topology.writer import to_yaml
from gridfleet.launch.running.drivers import driver_spec
from gridfleet.launch.running.split import accounts
from harness import cli, write
from houses import battery, evening, spread

OTHER_METER = {"mqtt": "barn/power", "unit": "W", "positive": "import"}


def farm(**keys):
    grid = spread(evening(**keys), barn="batteries")
    grid["buses"] |= {"shed": {"demand": "1 kW", "neighbours": ["barn"]}, "apart": {"demand": 0}}
    return grid


def with_own_meter(grid):
    bus = grid["buses"]["house"]
    bus["meter"] = bus["connection"].pop("meter")
    return grid


def test_a_site_is_all_that_is_joined_to_its_connection_and_survives_being_written(tmp_path):
    topology = load(write(farm()))
    assert topology.wiring.sites == {"house": ("barn", "shed")} and driver_spec(topology, "apart").site is None
    (tmp_path / "again.yaml").write_text(to_yaml(topology))
    assert load(tmp_path / "again.yaml").wiring == topology.wiring


def test_a_lone_buss_own_meter_is_its_connections_and_among_several_it_gets_a_note():
    assert load(write(with_own_meter(evening()))).wiring.sites == {"house": ()}
    topology = load(write(with_own_meter(farm(batteries=[battery(self_consumption=True)]))))
    assert topology.wiring.sites == {}
    assert all(words in "".join(topology.notes) for words in ("move it to `connection.meter`", "has no effect"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda buses: buses["house"].update(meter=OTHER_METER), "needs no meter beside its connection's"),
        (lambda buses: buses["house"]["connection"]["meter"].update(positive="demand"), "measures a flow"),
        (lambda buses: buses["shed"].update(connection={"import": 1, "buy": 9}), "bus shed has a connection too"),
        (lambda buses: buses["barn"].update(meter=buses["house"]["connection"]["meter"]), "is the same device as"),
    ],
)
def test_a_layout_that_cannot_be_right_is_refused(change, words):
    grid = farm()
    change(grid["buses"])
    with pytest.raises(ValueError, match=words):
        load(write(grid))


@pytest.mark.parametrize(
    ("behind", "words"),
    [({"barn": ["house"]}, "bus barn, which has no `connection.meter`"), ({"huose": ["barn"]}, "both huose and house")],
)
def test_a_wrong_meter_under_behind_is_refused(behind, words):
    with pytest.raises(ValueError, match=words):
        load(write(farm() | {"balancing": {"behind": behind}}))


def test_a_bus_that_behind_leaves_out_gets_a_note():
    notes = "".join(load(write(farm() | {"balancing": {"behind": {"house": ["shed", "apart"]}}})).notes)
    assert "bus barn is joined to bus house, but `behind` leaves it out" in notes and "bus shed" not in notes
    assert "bus apart is `behind` the meter of bus house, but no edge or line leads to it" in notes


def test_a_split_bus_knows_its_site_and_may_speak_only_for_itself():
    cli("split", write(farm()), "fleet")
    for name in ("house", "barn", "shed"):
        site = driver_spec(load(f"fleet/{name}.yaml"), name).site
        assert (site.bus, site.others) == ("house", ("barn", "shed"))
    logins = {account.username: account for account in accounts(load("grid.json"))}
    writes, reads = logins["bus-barn"].publish, logins["bus-barn"].subscribe
    assert "site/bus/barn/measured" in writes and "site/bus/house/balance" in set(reads) - set(writes)
    for topic in ("house/measured", "shed/measured", "shed/setpoint"):  # to give way for released batteries
        assert f"site/bus/{topic}" in set(reads) - set(writes)
