"""A fleet's state in words. What it says of the lines serves `solve` too."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ...dispatch.model.lines import Network
from ...dispatch.model.power_flow import Loading
from ...dispatch.model.units import imbalance, megawatts
from ...framework.text import percent, printable

if TYPE_CHECKING:
    from .tracker import Tracker


def headline(tracker: "Tracker") -> str:
    if not tracker.connected:
        return "Waiting: cut off from the broker, and trying again"
    if not tracker.islands:
        return f"Waiting: no bus of {printable(tracker.fleet)} is online"
    if tracker.verdict == "unstable":
        return "Unstable: prices swing without settling; shorten the period or lower the gain"
    count = len(tracker.islands)
    if tracker.verdict == "infeasible":
        failing = [island for island in tracker.islands if island.verdict == "infeasible"]
        where = f" (island of bus {failing[0].buses[0].id}" if count > 1 else ""
        more = f" and {len(failing) - 1} more)" if len(failing) > 1 else ")" if where else ""
        return printable(f"Infeasible: {failing[0].describe()}{where}{more}")
    islands = f", in {count} islands" if count > 1 else ""
    cost, best, mismatch = tracker.cost, tracker.optimal_cost, tracker.mismatch
    plan = tracker.plan()
    if plan and plan["mismatch"]:
        cost, best, mismatch = plan["cost"], plan["optimal_cost"], max(plan["mismatch"], key=abs)
    if tracker.verdict == "settling":
        state = "prices are still moving" if mismatch is None or abs(mismatch) < 5e-4 else imbalance(mismatch)
        return f"Settling: {state}{islands}{_lines(tracker) if tracker.network == 'none' else ''}"
    if cost is None or best is None:
        return f"Settled: prices have stopped moving{islands}{_lines(tracker)}"
    gap = (cost - best) / abs(best) if best else 0.0
    against = "the optimum" if gap < 1e-4 else f"{percent(gap)} above the optimum of {best:,.2f}"
    what, remark = (plan_cost(plan), printable(burning_remark(plan))) if plan else (f"cost {cost:,.2f}", "")
    return f"Settled: balanced at {what}, {against}{islands}{_lines(tracker)}{remark}"


def plan_cost(plan: Mapping[str, Any]) -> str:
    return f"cost {plan['cost'] or 0.0:,.2f} over {plan['intervals'] * plan['step'] / 3600:g} h"


def burning_remark(plan: Mapping[str, Any]) -> str:
    if not (burning := plan["burning"]):
        return ""
    bus = max(burning, key=burning.get)
    return (
        f"; the battery of bus {bus} charges and discharges by turns within an interval, up to "
        f"{megawatts(burning[bus])}, to burn energy"
    )


def _lines(tracker: "Tracker") -> str:
    if (loading := tracker.loading) is None:
        return ""
    buses = [bus for bus in tracker.buses.values() if bus.live]
    if tracker.network == "none" and tracker.cost is None:
        return "; line limits are ignored, and only --network dc keeps within them"
    fix = "--network dc" if all(bus.takes_lines for bus in buses[:1]) else "--law exact --network dc"
    return printable(line_remarks(loading, tracker.network, [bus.state.price for bus in buses], fix))


def line_remarks(loading: Loading, network: Network, prices: Sequence[float | None], fix: str = "--network dc") -> str:
    """The end of a summary, or nothing where no line matters."""
    if complaint := loading.complaint():
        return f"; but it {complaint}" + (f"; use {fix}" if network == "none" else "")
    known = [price for price in prices if price is not None]
    if network == "none" or not loading.full or not known:
        return ""
    count = "1 line is at its limit" if loading.full == 1 else f"{loading.full} lines are at their limits"
    return f"; {count}, and prices run from {min(known):,.2f} to {max(known):,.2f}"
