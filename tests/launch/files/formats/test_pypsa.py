"""PyPSA networks, against the objective of PyPSA's own optimiser."""

import importlib.util
import json
from pathlib import Path

import numpy as np
import pytest
from gridfleet.launch import TopologyError, from_pypsa, load, save, simulate, solve
from harness import cli, need
from pypsa_days import day, objective

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


@pytest.fixture
def pypsa():
    need(importlib.util.find_spec("pypsa"), "PyPSA is not installed")
    import pypsa

    return pypsa


@pytest.mark.parametrize(("seed", "hours", "cyclic"), [(0, 1.0, False), (1, 0.5, False), (2, 2.0, True)])
def test_a_day_costs_what_pypsa_finds(pypsa, seed, hours, cyclic):
    network = day(pypsa, seed, hours, cyclic)
    topology = from_pypsa(network)
    assert not network.is_solved
    assert solve(topology)["plan"]["cost"] == pytest.approx(objective(network), rel=1e-6)
    assert any("cyclic" in note for note in topology.notes) == cyclic
    assert any("lines off: not active" in note for note in topology.notes)


def test_a_fleet_keeps_to_one_way_links(pypsa):
    n = pypsa.Network()
    n.add("Bus", ["a", "b", "c"])
    n.add("Line", "ab", bus0="a", bus1="b", x=0.001, s_nom=20)
    n.add("Link", "ab", bus0="a", bus1="b", p_nom=15)
    n.add("Link", "ca", bus0="c", bus1="a", p_nom=50)
    n.add("Load", ["b", "c"], bus=["b", "c"], p_set=[60, 10])
    n.add("Generator", ["a", "b", "c"], bus=["a", "b", "c"], p_nom=100, marginal_cost=[10, 30, 50])
    n.generators.loc["b", "marginal_cost_quadratic"] = 0.2
    by_hand = 35 * 10 + 25 * 30 + 0.2 * 25**2 + 10 * 50
    assert n.optimize(output_flag=False, log_to_console=False)[0] == "ok" and n.objective == pytest.approx(by_hand)
    report = simulate(from_pypsa(n)).report
    assert report["state"] == "settled" and report["cost"] == pytest.approx(by_hand, rel=1e-4)
    assert from_pypsa(n, network="none").network == "none"


def test_saved_networks_and_some_of_their_snapshots(pypsa):
    network = day(pypsa)
    network.export_to_netcdf("day.nc")
    network.export_to_csv_folder("day")
    save(load("day"), "day.yaml")
    expected = pytest.approx(objective(network), rel=1e-6)
    assert solve("day.yaml")["plan"]["cost"] == expected
    assert json.loads(cli("solve", "day.nc", "--json").stdout)["plan"]["cost"] == expected
    evening = objective(network.copy(snapshots=network.snapshots[18:]))
    assert solve(from_pypsa(network, start="2031-05-06 18:00"))["plan"]["cost"] == pytest.approx(evening, rel=1e-6)
    assert solve("day.nc", start="2031-05-06 18:00")["plan"]["cost"] == pytest.approx(evening, rel=1e-6)
    Path("day/generators.csv").write_text("bus,name,p_nom\nnorth,coal,400\n")
    with pytest.raises(TopologyError, match="check the headings"):
        load("day")
    Path("cut.nc").write_bytes(Path("day.nc").read_bytes()[:999])
    with pytest.raises(TopologyError, match="PyPSA cannot read it"):
        load("cut.nc")


def test_all_that_cannot_be_carried_over_is_named_at_once(pypsa):
    network = day(pypsa)
    network.links.loc["cable", "efficiency"] = 0.95
    network.generators.loc["gas", ["committable", "p_nom_extendable"]] = True
    network.storage_units.loc["pumped", "standing_loss"] = 0.01
    network.storage_units_t.inflow["pumped"] = np.arange(24.0)
    network.add("GlobalConstraint", "co2", sense="<=", constant=10)
    with pytest.raises(TopologyError) as caught:
        from_pypsa(network)
    named = {fault.message.split()[0] for fault in caught.value.faults}
    assert named == {"efficiency", "committable", "p_nom_extendable", "standing_loss", "inflow", "global_constraints"}

    network = day(pypsa)
    network.generators.loc["coal", "ramp_limit_down"] = 0.5
    network.lines_t.s_max_pu["tw"] = np.linspace(0.5, 1, 24)
    with pytest.raises(TopologyError, match=r"(?s)ramps up and down at different.*s_max_pu of line .tw. changes"):
        from_pypsa(network)
    network.snapshot_weightings.iloc[3] = 2.0
    with pytest.raises(TopologyError, match="snapshot_weightings differ"):
        from_pypsa(network)


def test_a_storage_unit_burns_energy_only_by_turns_and_a_note_says_so(pypsa):
    n = pypsa.Network()
    n.add("Bus", "a")
    n.add("Generator", "wind", bus="a", p_nom=100, marginal_cost=-10)
    n.add("StorageUnit", "full", bus="a", p_nom=30, max_hours=1, state_of_charge_initial=30, efficiency_store=0.5)
    topology = from_pypsa(n)
    # It takes 20 MW and gives 10, which together are its power. PyPSA would take 30 and give 15.
    assert solve(topology)["plan"]["cost"] == pytest.approx(-10 * (20 - 10))
    assert any("by turns" in note for note in topology.notes)
