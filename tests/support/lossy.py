"""Random grids whose lines lose power, and their optimum by scipy's SLSQP, with none of gridfleet's code.

The variables are the outputs, the angles and the links' flows, and each line's loss is written out by itself.
"""

import numpy as np
from oracle import cost_of
from scipy.optimize import minimize


def random_grid(rng, *, negative):
    """With parallel lines, shifts and a lossy link. With `negative`, some buses' power is paid for, and not bought."""
    count = rng.randint(3, 7)
    edges = {(rng.randrange(n), n) for n in range(1, count)} | {(0, count - 1)}
    buses = {str(n): {"demand": rng.uniform(5, 40), "generators": []} for n in range(count)}
    for n, bus in enumerate(buses.values()):
        if n == 0 or rng.random() < 0.6:
            linear = rng.uniform(-30, -15) if negative and n == 0 else rng.uniform(5, 30)
            cost = {"linear": linear, "quadratic": rng.uniform(0.02, 0.06)}
            bus["generators"].append({"min": 0, "max": 400 if n == 0 else rng.uniform(30, 120), "cost": cost})
    lines = [
        {
            "from": str(a),
            "to": str(b),
            "reactance": (x := rng.uniform(0.02, 0.3)),
            "resistance": x * rng.uniform(0, 0.4),
        }
        | rng.choice([{}, {}, {"tap": rng.uniform(0.9, 1.1)}, {"shift": rng.uniform(-3, 3)}, {"limit": 70}])
        for a, b in (rng.sample(edge, 2) for edge in [*sorted(edges), *rng.sample(sorted(edges), 2)])
    ]
    buses["far"] = {"demand": rng.uniform(5, 20)}
    lines += [{"from": "far", "to": end, "resistance": rng.uniform(0.02, 0.2), "limit": 15} for end in "01"]
    return {"name": "lossy", "network": "dc-losses", "period": 0.02, "buses": buses, "lines": lines}


def is_local_optimum(grid, report):
    """Whether a search that starts at a report's dispatch finds it feasible, and nothing better near it."""
    found = optimum(grid, near=report)
    return found is not None and abs(found[0] - report["cost"]) <= 1e-4 * abs(found[0])


def optimum(grid, near=None):
    """The cost, each line's flow and each line's loss, or None where it finds no dispatch."""
    names, lines = list(grid["buses"]), grid["lines"]
    units = [(names.index(name), unit) for name, bus in grid["buses"].items() for unit in bus.get("generators", [])]
    links = [n for n, line in enumerate(lines) if "reactance" not in line]
    ends = [(names.index(line["from"]), names.index(line["to"])) for line in lines]
    resistances = np.array([line["resistance"] for line in lines])
    limits = np.array([line.get("limit", 1e4) for line in lines])

    def flows(x):
        angles, chosen = x[len(units) : len(units) + len(names)] / 1000, x[len(units) + len(names) :]
        return np.array(
            [
                chosen[links.index(n)]
                if n in links
                else 100
                * (angles[a] - angles[b] - np.radians(line.get("shift", 0)))
                / line["reactance"]
                / line.get("tap", 1)
                for n, (line, (a, b)) in enumerate(zip(lines, ends, strict=True))
            ]
        )

    def balance(x):
        rest = -np.array([bus.get("demand", 0.0) for bus in grid["buses"].values()])
        for (bus, _), output in zip(units, x, strict=False):
            rest[bus] += output
        for (a, b), flow, resistance in zip(ends, flows(x), resistances, strict=True):
            rest[a] -= flow + resistance * flow**2 / 200
            rest[b] += flow - resistance * flow**2 / 200
        return rest

    def cost(x):
        return sum(cost_of(unit, output) for (_, unit), output in zip(units, x, strict=False))

    bounds = [(unit["min"], unit["max"]) for _, unit in units] + [(None, None)] * (len(names) + len(links))
    constraints = [
        {"type": "eq", "fun": balance},
        {"type": "ineq", "fun": lambda x: np.r_[limits - flows(x), limits + flows(x)]},
    ]
    options = {"ftol": 1e-12, "maxiter": 1000}
    start = np.zeros(len(bounds))
    if near:
        slopes = np.array([flows(step) - flows(start) for step in np.eye(len(start))]).T
        start = np.linalg.lstsq(slopes, [line["flow"] for line in near["lines"]] - flows(start), rcond=None)[0]
        start[: len(units)] = [output for bus in near["buses"].values() for output in bus["outputs"] or ()]
    x = minimize(lambda x: cost(x) / 100, start, bounds=bounds, constraints=constraints, options=options).x
    if np.abs(balance(x)).max() > 1e-6 or (np.abs(flows(x)) > limits + 1e-6).any():
        return None
    return cost(x), flows(x), resistances * flows(x) ** 2 / 100


def radial(**keys):
    """A line of resistance 0.1 loses f²/1000. With 100 MW at its middle, 105 go in and 95 come out.

    One more MW at the town takes 1/0.9 more at the middle and 1.1/0.9 at the plant, so its price is 10 × 1.1/0.9.
    """
    return {
        "name": "radial",
        "network": "dc-losses",
        "period": 0.01,
        "buses": {"plant": {"generators": [{"max": 200, "cost": {"linear": 10}}]}, "town": {"demand": 95}},
        "lines": [{"from": "plant", "to": "town", "reactance": 0.2, "resistance": 0.1}],
    } | keys
