"""pandapower networks. Expected values come from pandapower's own solvers, or are worked out by hand."""

import copy
import importlib.util
import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest
from gridfleet.launch import TopologyError, from_pandapower, load, save, simulate, solve
from harness import cli, need

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


@pytest.fixture
def pp():
    need(importlib.util.find_spec("pandapower"), "pandapower is not installed")
    import pandapower
    import pandapower.networks

    return pandapower


def noted(topology, words):
    return any(words in note for note in topology.notes)


def mesh(pp):
    """A cheap source behind a full line, with most kinds of element, and gaps in the indices."""
    net = pp.create_empty_network(sn_mva=10)
    a, b, c, c2 = (pp.create_bus(net, 110, index=index) for index in (3, 5, 8, 20))
    mv, lv, dead = pp.create_bus(net, 20, index=11), pp.create_bus(net, 10, index=12), pp.create_bus(net, 110, index=30)
    rated = {"std_type": "149-AL1/24-ST1A 110.0", "max_loading_percent": 50}
    pp.create_line(net, a, b, 30, parallel=2, **rated)
    pp.create_line(net, a, c, 20, **rated)
    pp.create_line(net, b, c2, 25, **rated)
    pp.create_switch(net, c, c2, "b")
    pp.create_switch(net, c, pp.create_line(net, a, c, 5, **rated), "l", closed=False)
    pp.create_line(net, a, dead, 5, in_service=False, **rated)
    pp.create_transformer(net, c, mv, "63 MVA 110/20 kV", tap_pos=2, max_loading_percent=100)
    pp.create_transformer3w(net, b, mv, lv, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100)
    net.trafo.shift_degree, net.trafo3w.shift_mv_degree = 150.0, 151.0
    pp.create_load(net, c2, 70, 10)
    pp.create_load(net, mv, 40, 8, scaling=0.5)
    pp.create_load(net, lv, 9, 1)
    pp.create_load(net, dead, 1000)
    pp.create_sgen(net, lv, 4, 1, controllable=False)
    pp.create_shunt(net, mv, -3, p_mw=0.2)
    pp.create_ward(net, b, 2, 1, 0.5, 0.1)
    pp.create_motor(net, lv, 1.5, 0.9, efficiency_percent=90)
    pp.create_poly_cost(net, pp.create_ext_grid(net, a, 1.02, min_p_mw=0, max_p_mw=300), "ext_grid", 10, 7)
    pp.create_poly_cost(net, pp.create_gen(net, b, 0, 1.01, min_p_mw=0, max_p_mw=90), "gen", 30, cp2_eur_per_mw2=0.1)
    pp.create_poly_cost(net, pp.create_sgen(net, mv, 0, min_p_mw=0, max_p_mw=30, controllable=True), "sgen", 45)
    pp.create_poly_cost(net, pp.create_load(net, a, 0, min_p_mw=1, max_p_mw=6, controllable=True), "load", -25)
    return net


def test_cost_and_prices_are_those_of_rundcopp(pp):
    net = mesh(pp)
    before = pp.to_json(net)
    topology = from_pandapower(net, law={"name": "exact"})
    assert pp.to_json(net) == before
    pp.rundcopp(net)
    report = solve(topology)
    assert report["cost"] == pytest.approx(net.res_cost, rel=1e-6)
    assert np.ptp(net.res_bus.lam_p.dropna()[[3, 8]]) > 10
    for bus in (3, 5, 8, 11, 12):
        assert report["buses"][str(bus)]["lambda"] == pytest.approx(net.res_bus.lam_p[bus], rel=1e-4)
    assert noted(topology, "bus 30: no path") and noted(topology, "merge bus 20 into 8")
    assert simulate(topology).report["cost"] == pytest.approx(net.res_cost, rel=1e-4)


def test_voltages_are_those_of_runpp(pp):
    net = mesh(pp)
    net.trafo[["pfe_kw", "i0_percent"]] = net.trafo3w[["pfe_kw", "i0_percent"]] = 0.0
    report = solve(from_pandapower(net), ac=True)
    net.gen.p_mw = report["buses"]["5"]["outputs"][0]
    net.sgen.loc[1, "p_mw"] = report["buses"]["11"]["outputs"][0]
    net.load.loc[4, "p_mw"] = -report["buses"]["3"]["outputs"][1]
    pp.runpp(net, calculate_voltage_angles=True, init="dc", numba=False)
    for bus in (3, 5, 8, 11, 12):
        assert report["ac"]["voltages"][str(bus)] == pytest.approx(net.res_bus.vm_pu[bus], abs=1e-6)


def test_reactive_limits_and_held_voltages_come_in(pp):
    net = mesh(pp)
    net.gen[["controllable", "min_q_mvar", "max_q_mvar"]] = False, -5.0, 20.0
    net.load.loc[4, ["min_q_mvar", "max_q_mvar"]] = 1.0, 2.0
    net.ext_grid["controllable"] = True
    ac = from_pandapower(net).ac
    assert (ac["5"].min_voltage, ac["5"].max_voltage, ac["5"].reactive_limits) == (1.01, 1.01, ((-5.0, 20.0),))
    assert ac["3"].adjustable and ac["3"].reactive_limits == ((None, None), (-2.0, -1.0))


def test_a_feeder_under_ac_costs_what_runopp_finds(pp):
    net = pp.networks.case33bw()
    topology = from_pandapower(net, network="ac")
    pp.runopp(net, init="pf", numba=False)
    assert solve(topology)["cost"] == pytest.approx(net.res_cost, rel=1e-6) and noted(topology, "limits its current")


@pytest.mark.parametrize("name", ["case30", "example_multivoltage", "create_cigre_network_lv"])
def test_a_bundled_network_and_its_saved_file(pp, name):
    net = getattr(pp.networks, name)()
    pp.to_json(net, "net.json")
    topology = from_pandapower(net)
    assert noted(topology, "has no costs") == (name != "case30")
    pp.rundcopp(net)
    save(topology, "net.yaml")
    for source in (topology, "net.json", "net.yaml"):
        assert solve(source)["cost"] == pytest.approx(net.res_cost, rel=1e-5)


def test_piecewise_costs_and_a_dc_line(pp):
    net = pp.create_empty_network()
    a, b = pp.create_bus(net, 110), pp.create_bus(net, 110)
    pp.create_line(net, a, b, 10, "149-AL1/24-ST1A 110.0", max_loading_percent=20)
    pp.create_load(net, b, 60)
    pp.create_pwl_cost(net, pp.create_ext_grid(net, a, min_p_mw=0, max_p_mw=99), "ext_grid", [[0, 20, 5], [20, 99, 8]])
    pp.create_poly_cost(net, pp.create_gen(net, b, 0, min_p_mw=0, max_p_mw=99), "gen", 40)
    pp.create_dcline(net, a, b, 1, 0, 0, 1, 1, max_p_mw=12)
    line = 0.2 * 0.47 * 110 * math.sqrt(3)
    for direction, imported in ((1, line + 12), (-1, line)):
        net.dcline.p_mw = direction
        by_hand = 20 * 5 + max(imported - 20, 0) * 8 - max(20 - imported, 0) * 5 + (60 - imported) * 40
        assert solve(from_pandapower(net))["cost"] == pytest.approx(by_hand, rel=1e-6)
    net.dcline.loss_percent = 2.0
    with pytest.raises(TopologyError, match="dcline 0 has a loss_percent"):
        from_pandapower(net)


def test_unbalanced_loads_count_as_in_a_power_flow(pp):
    net = pp.networks.simple_four_bus_system()
    pp.create_asymmetric_load(net, 3, 0.01, 0.02, 0.005)
    pp.create_asymmetric_sgen(net, 2, 0.004)
    topology = from_pandapower(net)
    pp.runpp(net, numba=False)
    lost = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
    assert solve(topology)["cost"] == pytest.approx(net.res_ext_grid.p_mw[0] - lost, rel=1e-5)
    assert noted(topology, "sum of its phases")


def feeder(pp):
    """A house with panels and a store. Buying costs 300, and selling earns nothing."""
    net = pp.create_empty_network()
    grid, house = pp.create_bus(net, 0.4), pp.create_bus(net, 0.4)
    pp.create_line(net, grid, house, 0.1, "NAYY 4x150 SE")
    pp.create_pwl_cost(net, pp.create_ext_grid(net, grid), "ext_grid", [[-1, 0, 0], [0, 1, 300]])
    pp.create_load(net, house, 0.004, profile="H0")
    pp.create_sgen(net, house, 0.01, profile="PV")
    pp.create_storage(net, house, 0.0, 0.012, sn_mva=0.005, soc_percent=0, efficiency_percent=0.9)
    net.storage = net.storage.drop(columns="controllable", errors="ignore")
    return net


def with_profiles(net):
    import pandas as pd

    times = pd.date_range("2016-01-01", periods=8, freq="6h").strftime("%d.%m.%Y %H:%M")
    net["profiles"] = {
        "load": pd.DataFrame({"time": times, "H0_pload": [0.5, 0.5, 0.5, 1] + [1] * 4, "H0_qload": 0.0}),
        "renewables": pd.DataFrame({"time": times, "PV": [0, 0, 1, 0] + [0] * 4}),
    }
    return net


def test_simbench_profiles_become_a_horizon(pp):
    net = with_profiles(feeder(pp))
    topology = from_pandapower(net)
    assert (topology.horizon.step, topology.horizon.intervals) == (6 * 3600, 4) and noted(topology, "the 4 from")
    kwh = 6 * (2 + 2 + 4) - 12 * 0.9
    assert solve(topology)["plan"]["cost"] == pytest.approx(0.3 * kwh, rel=1e-5)
    assert solve(from_pandapower(net, start="2016-01-02", intervals=3))["plan"]["cost"] == pytest.approx(0.3 * 72)
    assert from_pandapower(net, intervals=0).horizon is None

    pp.to_json(net, "day.json")
    assert json.loads(cli("solve", "day.json", "--start", "2016-01-02 00:00", "--json").stdout)["plan"][
        "cost"
    ] == pytest.approx(0.3 * 96)
    net.storage["controllable"] = False
    assert solve(from_pandapower(net))["plan"]["cost"] == pytest.approx(0.3 * 48, rel=1e-5)
    with pytest.raises(ValueError, match="outside the series"):
        from_pandapower(net, start="2017-01-01")
    net.load.profile = "H1"
    with pytest.raises(TopologyError, match=r"load 0 has the profile .H1_pload"):
        from_pandapower(net)


def test_a_controllers_series_becomes_a_horizon(pp):
    import pandas as pd
    from pandapower.control import ConstControl
    from pandapower.timeseries import DFData

    net = feeder(pp)
    net.sgen.in_service = False
    ConstControl(net, "load", "p_mw", [0], ["kW"], DFData(pd.DataFrame({"kW": [1.0, 2.0, 7.0]})), scale_factor=1e-3)
    with pytest.raises(ValueError, match="how long a row lasts"):
        from_pandapower(net)
    assert solve(from_pandapower(net, step="30 min"))["plan"]["cost"] == pytest.approx(0.3 * 5, rel=1e-5)
    pp.to_json(net, "net.json")
    assert noted(load("net.json"), "controller 0: not run")


def test_all_that_cannot_be_carried_over_is_named(pp):
    net = mesh(pp)
    with_capacitor = copy.deepcopy(net)
    pp.create_tcsc(with_capacitor, 3, 5, 1, -10, 20, 140)
    with pytest.raises(TopologyError, match=r"series capacitors are not modelled \(tcsc 0\)"):
        from_pandapower(with_capacitor)
    net.poly_cost.loc[3, "cp2_eur_per_mw2"] = 1.0
    net.load.loc[0, "p_mw"] = math.nan
    with pytest.raises(TopologyError, match=r"(?s)load 0 has no p_mw.*load 4 is concave"):
        from_pandapower(net)
    with pytest.raises(ValueError, match="not a pandapower network"):
        from_pandapower("net.json")


def test_a_saved_file_imports_nothing_that_it_names(pp, monkeypatch):
    Path("planted.py").write_text("class Thing: pass\n")
    monkeypatch.syspath_prepend(".")
    saved = json.loads(pp.to_json(pp.networks.simple_four_bus_system()))
    saved["_object"]["extra"] = {"_module": "planted", "_class": "Thing", "_object": "1"}
    Path("net.json").write_text(json.dumps(saved))
    assert solve("net.json")["cost"] == pytest.approx(0.025) and "planted" not in sys.modules
    Path("cut.json").write_text(json.dumps(saved)[:5000])
    with pytest.raises(TopologyError, match="not whole JSON"):
        load("cut.json")


def test_without_the_library_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    Path("net.json").write_text('{"_module": "pandapower.auxiliary", "_class": "pandapowerNet"}')
    with pytest.raises(TopologyError, match="pip install pandapower"):
        load("net.json")
