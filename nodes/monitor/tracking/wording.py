"""A fleet's state in words. What it says of the lines serves `solve` too."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ...dispatch.model.ac_flows import voltage_remark
from ...dispatch.model.lines import LOSSY, Network
from ...dispatch.model.power_flow import Loading
from ...dispatch.model.problem import Solution
from ...dispatch.model.units import imbalance, in_interval, megawatts
from ...framework.text import percent, printable
from .fleet import FleetView
from .island import Island
from .plans import mismatches

_AT_THE_OPTIMUM = 1e-4  # a cost gap below this share goes unmentioned
_MINOR = 1e-3  # of the worst interval's shortfall
_NEGLIGIBLE = 5e-4  # MW, or that share of a fleet smaller than 1 MW


def headline(fleet: FleetView) -> str:
    """One line, which starts with Waiting, Unstable, Infeasible, Settling or Settled and a colon."""
    if not fleet.connected:
        return "Waiting: cut off from the broker, and trying again"
    if not fleet.islands:
        return f"Waiting: no bus of {printable(fleet.fleet)} is online"
    if fleet.verdict == "unstable":
        return "Unstable: prices swing without settling; shorten the period or lower the gain"
    if fleet.verdict == "infeasible":
        return printable(f"Infeasible: {_infeasible_fleet(fleet)}")

    if fleet.without_losses:
        return printable(f"Settling: {mixed_networks(fleet.without_losses, fleet.network)}")

    islands = f", in {len(fleet.islands)} islands" if len(fleet.islands) > 1 else ""
    plan = fleet.plan()
    if plan and plan["mismatch"]:
        cost, best, mismatch = plan["cost"], plan["optimal_cost"], max(plan["mismatch"], key=abs)
    else:
        cost, best, mismatch = fleet.cost, fleet.optimal_cost, fleet.mismatch
    if fleet.verdict == "settling":
        negligible = _NEGLIGIBLE * min(fleet.demand or 1.0, 1.0)
        state = "prices are still moving" if mismatch is None or abs(mismatch) < negligible else imbalance(mismatch)
        lines = _lines(fleet) if fleet.network == "none" else ""  # under `dc`, overloads on the way are no news
        return f"Settling: {state}{islands}{lines}{_mesh_remark(fleet, cost, best)}"
    if cost is None or best is None:
        return f"Settled: prices have stopped moving{islands}{_lines(fleet)}"
    gap = (cost - best) / abs(best) if best else 0.0
    against = "the optimum" if gap < _AT_THE_OPTIMUM else f"{percent(gap)} above the optimum of {best:,.2f}"
    what = plan_cost(plan) if plan else f"cost {cost:z,.2f}"
    remark = printable(plan_remarks(plan)) if plan else ""
    planned = {name: bus.plan.ac for name, bus in fleet.buses.items() if bus.live and bus.plan}
    remark += printable(voltage_remark(fleet.profile, planned))
    remark += local_remark(island.target.solution for island in fleet.islands)
    return f"Settled: balanced at {what}, {against}{islands}{_lines(fleet)}{remark}"


def _mesh_remark(fleet: FleetView, cost: float | None, best: float | None) -> str:
    """Under `ac` the law is not sure to reach the optimum of a meshed grid, so say how far off it is."""
    if fleet.network != "ac" or not any(len(island.grid.edges) >= len(island.buses) for island in fleet.islands):
        return ""
    remark = "; under ac a meshed grid may take long to settle, or never do so"
    if cost is None or not best:
        return remark
    return f"{remark}, and the cost is {percent(abs(cost / best - 1))} from the {best:,.2f} that solve finds"


def mixed_networks(buses: Sequence[str], network: Network = "dc-losses") -> str:
    """Of the buses that run a simpler network model than a fleet that counts its lines' losses."""
    who = f"bus {buses[0]} does" if len(buses) == 1 else f"bus {buses[0]} and {len(buses) - 1} more do"
    what = "hold voltages" if network == "ac" else "count the lines' losses"
    return f"{who} not {what}; run every bus with this gridfleet and network: {network}"


def local_remark(solutions: Iterable[Solution | None]) -> str:
    """The end of a summary, or nothing where the optimum is known to be the best."""
    local = [solution for solution in solutions if solution and solution.local]
    if any(schedule.ac for solution in local for schedule in solution.buses.values()):
        return "; under ac an optimum is local"
    if local:
        return "; a price is negative, so with losses this may be only a local optimum"
    return ""


def _infeasible_fleet(fleet: FleetView) -> str:
    first, *others = [island for island in fleet.islands if island.verdict == "infeasible"]
    if len(fleet.islands) == 1:
        return _infeasible_island(first)
    more = f" and {len(others)} more" if others else ""
    return f"{_infeasible_island(first)} (island of bus {first.buses[0].id}{more})"


def _infeasible_island(island: Island) -> str:
    target = island.target
    if target.why_infeasible:
        return _shortfall_of_plans(island) or target.why_infeasible
    if island.mismatch is None:
        return _infeasible_by_prices(island)
    amount = imbalance(island.plan_movement.worst_mismatch or island.mismatch)
    if island.grid.horizon:
        return f"{amount} at the price cap; raise price_cap" if target.solution else amount
    if not any(bus.status.generators for bus in island.buses):
        return f"{amount}, with no generator"
    if target.single_price and target.single_price.feasible and not target.pending:
        return f"{amount} at the price cap; raise price_cap"
    if island.at_limit:
        return f"{amount}, every generator at its {'maximum' if island.shortage else 'minimum'}"
    return amount


def _shortfall_of_plans(island: Island) -> str | None:
    """The solver's cause with the fleet's own shortfall, once its plans have stopped moving.

    Batteries can move a shortage between intervals, so the fleet may share it out otherwise than the solver does.
    """
    solution = island.target.solution
    plans = island.grid.plans()
    if not (solution and solution.cause is not None and solution.interval is not None and plans and island.still):
        return None
    short = mismatches(plans, len(plans[0].price))
    t = solution.interval - plans[0].interval
    if not 0 <= t < len(short) or abs(short[t]) < _MINOR * abs(short).max():
        t = int(abs(short).argmax())
    assert island.grid.horizon
    return in_interval(island.grid.horizon.name(plans[0].interval + t), imbalance(float(short[t])), solution.cause)


def _infeasible_by_prices(island: Island) -> str:
    what = "a shortage" if island.shortage else "a surplus"
    for bus in island.buses:
        if bus.latest and bus.latest.runaway:
            return f"{what}, with the price at bus {bus.id} far past every cost"
    if island.bounded:
        return f"{what}, with prices at their cap"
    return f"{what}, with prices {'rising' if island.shortage else 'falling'} steadily"


def plan_cost(plan: Mapping[str, Any]) -> str:
    """Of a report's `plan`."""
    hours = (plan["intervals"] * plan["step"] - plan.get("elapsed", 0)) / 3600
    return f"cost {plan['cost'] or 0.0:,.2f} over {round(hours, 4 if hours < 1 else 2):g} h"


def lacking_remark(plan: Mapping[str, Any]) -> str:
    """The end of a summary, or nothing where every deferrable load of a report's `plan` gets its energy."""
    lacking = plan["lacking"]
    if not lacking:
        return ""
    bus = max(lacking, key=lacking.get)
    others = f", as will those of {len(lacking) - 1} more" if len(lacking) > 1 else ""
    return f"; the deferrable load at bus {bus} gets all that it can, and will lack {megawatts(lacking[bus])}h{others}"


def plan_remarks(plan: Mapping[str, Any]) -> str:
    """What a summary adds about a report's `plan`."""
    return lacking_remark(plan) + burning_remark(plan)


def burning_remark(plan: Mapping[str, Any]) -> str:
    """The end of a summary, or nothing where no battery of a report's `plan` has reason to burn energy."""
    burning = plan["burning_needed"]
    if not burning:
        return ""
    bus = max(burning, key=burning.get)
    return (
        f"; the battery of bus {bus} charges and discharges by turns within an interval, up to "
        f"{megawatts(burning[bus])}, to burn energy"
    )


def _lines(fleet: FleetView) -> str:
    loading = fleet.loading
    if loading is None:
        return ""
    if fleet.network == "none" and fleet.cost is None:
        return "; line limits are ignored, and only --network dc keeps within them"
    buses = [bus for bus in fleet.buses.values() if bus.live]
    takes_lines = not buses or buses[0].takes_lines
    return printable(line_remarks(loading, fleet.network, [bus.state.price for bus in buses], takes_lines))


def line_remarks(loading: Loading, network: Network, prices: Sequence[float | None], takes_lines: bool = True) -> str:
    """The end of a summary, or nothing where no line matters. `takes_lines` is the trait of the fleet's law."""
    if complaint := loading.complaint():
        if network != "none":
            return f"; but it {complaint}"
        return f"; but it {complaint}; use {'--network dc' if takes_lines else '--law exact --network dc'}"
    known = [price for price in prices if price is not None]
    lost = float(loading.losses.sum()) if network in LOSSY else 0.0
    losses = f"; the lines lose {megawatts(lost)}" if lost > 0 else ""
    if network == "none" or not loading.full or not known:
        return losses
    count = "1 line is at its limit" if loading.full == 1 else f"{loading.full} lines are at their limits"
    return f"{losses}; {count}, and prices run from {min(known):z,.2f} to {max(known):z,.2f}"
