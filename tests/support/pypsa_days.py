"""A PyPSA network with most kinds of component, and PyPSA's own optimum."""

import numpy as np


def objective(network):
    network = network.copy()
    network.remove("Line", network.lines.index[~network.lines.active])  # or it would tie their ends' angles
    assert network.optimize(output_flag=False, log_to_console=False)[0] == "ok"
    return network.objective


def day(pypsa, seed=0, hours=1.0, cyclic=False):
    """Two voltage levels in a mesh and an island behind a link, with wind, storage and a slow generator."""
    import pandas as pd

    rng = np.random.default_rng(seed)
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2031-05-06", periods=24, freq=f"{hours}h"))
    n.snapshot_weightings.loc[:, :] = hours
    n.add("Bus", ["north", "east", "west"], v_nom=380)
    n.add("Bus", ["town", "works", "isle"], v_nom=110)
    n.add("Line", "ne", bus0="north", bus1="east", x=30, r=3, s_nom=200, s_max_pu=0.7)
    n.add("Line", "nw", bus0="north", bus1="west", type="Al/St 240/40 4-bundle 380.0", length=90, s_nom=120)
    n.add("Line", "off", bus0="east", bus1="west", x=10, s_nom=500, active=False)
    n.add("Line", "tw", bus0="town", bus1="works", x=8, s_nom=60)
    n.add("Transformer", "t1", bus0="east", bus1="town", x=0.12, s_nom=150, tap_ratio=1.05)
    n.add("Transformer", "t2", bus0="west", bus1="works", type="160 MVA 380/110 kV")
    n.add("Link", "cable", bus0="town", bus1="isle", p_nom=25, p_min_pu=-1)
    n.add("Link", "beside", bus0="north", bus1="east", p_nom=15, p_min_pu=-0.5)
    n.add("Link", "one way", bus0="works", bus1="north", p_nom=40)
    shape = 1 + 0.4 * np.sin(np.arange(24) / 24 * 2 * np.pi) + rng.uniform(-0.1, 0.1, 24)
    for bus, size in (("town", 130), ("works", 90), ("isle", 20)):
        n.add("Load", bus, bus=bus, p_set=size * shape)
    ramps = {"ramp_limit_up": 0.04, "ramp_limit_down": 0.04}
    n.add("Generator", "coal", bus="north", p_nom=400, p_min_pu=0.1, marginal_cost=20, **ramps)
    n.add("Generator", "gas", bus="town", p_nom=200, marginal_cost=rng.uniform(50, 90, 24))
    n.add("Generator", "wind", bus="isle", p_nom=70, p_max_pu=rng.uniform(0, 1, 24))
    n.add("Generator", "shed", bus="works", p_nom=1e5, sign=1e-3, marginal_cost=0.5)
    n.add(
        "StorageUnit",
        "pumped",
        bus="works",
        p_nom=30,
        p_min_pu=-0.8,
        max_hours=4,
        efficiency_store=0.9,
        efficiency_dispatch=0.85,
        marginal_cost=2,
        state_of_charge_initial=50,
        cyclic_state_of_charge=cyclic,
    )
    n.add("Store", "tank", bus="isle", e_nom=40, e_min_pu=0.1, e_initial=10, e_cyclic=cyclic)
    return n
