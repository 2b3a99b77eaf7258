import itertools
import random

import pytest
from gridfleet.broker import Endpoint, escape, unescape
from gridfleet.broker.filters import WireFilters
from gridfleet.broker.topics import FilterTree, check_topic, widen
from paho.mqtt.client import topic_matches_sub

TOPICS = ["/".join(levels) for size in (1, 2, 3, 4) for levels in itertools.product("abc", repeat=size)]


def random_filter(rng):
    return "/".join([*(rng.choice("ab+") for _ in range(rng.randint(1, 3))), *["#"] * (rng.random() < 0.3)])


@pytest.mark.parametrize(
    ("name", "level"),
    [("007", "007"), ("Zürich", "Zürich"), ("Glen Lyn", "Glen%20Lyn"), ("a/+#", "a%2F%2B%23"), ("1.5", "1.5"),
     ("..", "%2E%2E"), ("%20", "%2520"), ("\x1b", "%1B"), ("$*>", "%24%2A%3E")],
)  # fmt: skip
def test_a_name_is_one_level_and_comes_back(name, level):
    assert escape(name) == level
    assert unescape(level) == name


@pytest.mark.parametrize("pattern", ["", "a b", "a/#/b", "a+", "a\0"])
def test_a_filter_that_would_drop_the_connection_is_refused(pattern):
    with pytest.raises(ValueError):
        check_topic(pattern, wildcards=True)


def test_the_tree_matches_as_paho_does():
    rng, tree = random.Random(0), FilterTree()
    filters = {random_filter(rng) for _ in range(60)}
    for pattern in filters:
        tree.add(pattern, pattern)
    for topic in TOPICS:
        assert sorted(tree.find(topic)) == sorted(f for f in filters if topic_matches_sub(f, topic))


def test_each_wanted_topic_matches_exactly_one_filter_on_the_wire():
    assert widen("a/+/c", "a/b/+") == "a/+/+"
    for seed in range(100):
        rng, filters, wire = random.Random(seed), WireFilters(), set()
        wanted = [random_filter(rng) for _ in range(5)]
        for pattern in wanted:
            filters.add(pattern, 0, True)
            add, remove = filters.take_changes()
            wire = (wire | {pattern for pattern, _ in add}) - set(remove)
        for topic in TOPICS:
            if any(topic_matches_sub(pattern, topic) for pattern in wanted):
                assert sum(topic_matches_sub(pattern, topic) for pattern in wire) == 1
        for pattern in wanted:
            filters.remove(pattern)
        assert set(filters.take_changes()[1]) == wire


def test_urls():
    assert str(Endpoint.parse("lab, mqtts://[::1]")) == "mqtt://lab:1883,mqtts://[::1]:8883"
    assert Endpoint.parse("mqtt://ann@lab:1").credentials.username == "ann"


@pytest.mark.parametrize("url", ["mqtt://ann:hunter2@lab", "ann:hunter2@lab", "mqtt://ann:hunter2,x@lab", "http://lab"])
def test_a_bad_url_is_refused_without_repeating_its_password(url):
    with pytest.raises(ValueError) as caught:
        Endpoint.parse(url)
    assert "hunter2" not in str(caught.value)
