"""The time zone of this computer."""

import os

from ....nodes.dispatch.model.local_time import zone_named


def host_zone_name() -> str:
    """Its IANA name, from TZ or else from /etc/localtime. UTC where neither gives one."""
    for name in (os.environ.get("TZ", "").lstrip(":"), os.path.realpath("/etc/localtime")):
        name = name.rpartition("zoneinfo/")[2]
        try:
            zone_named(name)
        except ValueError:
            continue
        return name
    return "UTC"
