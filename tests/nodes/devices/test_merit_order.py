"""The merit order, by rows that can be worked out on paper, in kW."""

import math

import pytest
from gridfleet.nodes.bus.messages import BusPlan
from gridfleet.nodes.devices.balancing.merit_order import (
    Limits,
    Load,
    Span,
    Storage,
    merit_order,
    shared_limit,
    window_for,
)
from gridfleet.nodes.devices.balancing.ties import ties_in

ROOM, FULL, EMPTY = Span(-5, 5), Span(0, 5), Span(-5, 0)
NONE = math.inf


@pytest.mark.parametrize(
    ("demand", "sun", "planned_import", "planned", "room", "limits", "battery", "sun_limit"),
    [
        (2.5, 0, 0, 0.5, ROOM, Limits(), 2.5, NONE),  # idle: it takes the kettle
        (0.5, 7, 0, 0.5, ROOM, Limits(), -5, NONE),
        (2.5, 0, 3.5, -3, ROOM, Limits(), -3, NONE),  # importing: the grid takes it
        (0.5, 5, 3.5, -3, ROOM, Limits(), -4.5, NONE),  # but nothing is exported
        (2.5, 0, -3.5, 4, ROOM, Limits(), 4, NONE),  # exporting: the grid takes it
        (4.5, 0, -3.5, 4, ROOM, Limits(), 4.5, NONE),  # but nothing is imported
        (6, 0, 3.5, -3, ROOM, Limits(7, 9), -1, 20),  # the import limit: it charges less
        (9, 0, 3.5, -3, ROOM, Limits(7, 9), 2, 23),  # and then discharges
        (9, 0, 3.5, -3, EMPTY, Limits(7, 9), 0, 23),
        (0.5, 3, -3.5, 4, ROOM, Limits(7, 1), -1.5, 6.5),  # the export limit: it charges
        (0.5, 3, -3.5, 4, FULL, Limits(7, 1), 0, 1.5),  # and then the panels are limited
    ],
)
def test_one_battery(demand, sun, planned_import, planned, room, limits, battery, sun_limit):
    targets = merit_order(demand, sun, window_for(planned_import, planned), limits, [Storage(planned, room)])
    assert (targets.batteries, targets.sun_limit) == ([battery], sun_limit)


@pytest.mark.parametrize(
    ("demand", "room", "battery", "loads"),
    [(1, ROOM, 3, [7, 2]), (4, ROOM, 5, [7, 1]), (1, EMPTY, 0, [6, 0]), (6, EMPTY, 0, [0, 1]), (8, EMPTY, 0, [0, 0])],
)
def test_loads_take_less_only_after_the_battery_has_done_all_it_can(demand, room, battery, loads):
    targets = merit_order(demand, 0, window_for(7, -2), Limits(7), [Storage(-2, room)], [Load(7, 1.4), Load(2)])
    assert (targets.batteries, targets.loads) == ([battery], loads)


@pytest.mark.parametrize(("net", "powers"), [(1, [1, 0]), (5, [4, 1]), (-4, [-1.5, -2.5]), (0, [0, 0]), (9, [6, 2])])
def test_batteries_share_by_plan_and_room_and_never_oppose(net, powers):
    batteries = [Storage(2, Span(-3, 6)), Storage(-1, Span(-4, 2))]
    assert merit_order(net, 0, window_for(0, 1), Limits(), batteries).batteries == pytest.approx(powers)


def test_what_one_array_does_not_need_of_a_limit_goes_to_the_other():
    assert shared_limit(6, [4, 8], [4, 8]) == [2, 4] and shared_limit(6, [4, 8], [4, 2]) == [4, 2]


@pytest.mark.parametrize(
    ("prices", "battery", "ties"),
    [
        ([50, 50, 300], [0, -2, 2], (True, False)),
        ([50, 20, 300], [0, -2, 2], (False, False)),  # it is cheaper later
        ([300, 300, 50], [0, 2, -2], (False, True)),
        ([300, 400, 300], [0, 2, 0], (False, False)),  # it is worth more later
        ([50, 300, 50], [0, 2, -2], (False, False)),  # it may be full now
    ],
)
def test_a_buss_prices_show_its_ties(prices, battery, ties):
    assert ties_in(BusPlan(0, prices, battery=battery)) == ties
