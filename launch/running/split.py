"""One file for each bus, with logins and broker rules under which a bus can speak only as itself."""

import dataclasses
import os
import secrets
from pathlib import Path
from typing import Literal

import msgspec

from ...broker.config import Account, Listener, write_mosquitto, write_nats
from ...broker.endpoint import Credentials, write_private
from ...broker.topics import escape
from ...nodes.framework.store import file_name
from ..files.topology.writer import to_yaml
from ..model.ac_grid import decided
from ..model.topology import Topology
from ..study.tuning import Plan
from .forecast_nodes import rights as feed_rights
from .ledgers import rights as ledger_rights


class _Accounts(msgspec.Struct):
    version: Literal[1]
    accounts: list[Account]


def accounts(topology: Topology) -> list[Account]:
    """The operator, the observer, and then each bus."""
    root = escape(topology.name)
    # Users' own nodes command buses, so they log in as the operator, and it may host them.
    commands = [
        f"{root}/{t}" for t in ("bus/+/set/#", "bus/+/get", "bus/+/meter", "clock", "node/#", "service/#", "process/#")
    ]
    rights: dict[str, tuple[list[str], list[str]]] = {
        "operator": (commands, [f"{root}/#"]),
        "observer": ([], [f"{root}/#"]),
    }
    for bus in topology.buses:
        me, process = escape(bus), f"{root}/process/{escape(f'bus-{bus}')}"
        base = f"{root}/bus/{me}"
        rights[f"bus-{file_name(bus)}"] = (
            [
                f"{root}/edge/{me}/+",
                f"{root}/round/{me}/+",
                *(f"{base}/{t}" for t in ("state", "status", "setpoint", "reply", "claim")),
                f"{process}/+",
            ],
            [
                f"{root}/edge/+/{me}",
                f"{root}/round/+/{me}",
                *(f"{base}/{t}" for t in ("set/#", "get", "meter", "claim")),
                f"{process}/echo",
                f"{root}/clock",
            ],
        )
        if topology.wiring:
            from .drivers import rights as device_rights

            for own, more in zip(rights[f"bus-{file_name(bus)}"], device_rights(topology, bus), strict=True):
                own += more
        for own, more in zip(rights[f"bus-{file_name(bus)}"], feed_rights(topology, bus), strict=True):
            own += more
        for own, more in zip(rights[f"bus-{file_name(bus)}"], ledger_rights(topology, bus), strict=True):
            own += [topic for topic in more if topic not in own]
    return [Account(user, secrets.token_hex(16), tuple(write), tuple(read)) for user, (write, read) in rights.items()]


def read_accounts(folder: Path) -> tuple[Account, ...]:
    path = folder / "credentials" / "broker.json"
    try:
        return tuple(msgspec.json.decode(path.read_bytes(), type=_Accounts).accounts)
    except (OSError, msgspec.DecodeError):
        raise ValueError(f"cannot read {path}; --accounts takes a folder that `gridfleet split` wrote") from None


def split(planned: Plan, folder: Path, listener: Listener, *, overwrite: bool = False) -> None:
    """`listener` says where the generated configurations listen."""
    topology, folder = planned.topology, Path(os.path.abspath(folder))
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; name a folder")
    if folder.exists() and any(folder.iterdir()) and not overwrite:
        raise ValueError(f"{folder} is not empty; choose another, or give --force to replace its files and passwords")
    logins = accounts(topology)
    listener = dataclasses.replace(listener, accounts=tuple(logins))
    (folder / "credentials").mkdir(mode=0o700, parents=True, exist_ok=True)
    ac = decided(topology)
    for name in topology.buses:
        own = planned.assignment(name)
        alone = Topology(
            topology.name,
            {name: own.data},
            own.law,
            telemetry=topology.telemetry,
            network=topology.network,
            agreement=topology.agreement,
            ac={name: ac[name]} if ac else {},
            wiring=topology.wiring,
            origins={name: topology.origins.get(name, {})},
            communication=planned.communication_of(name),
        )
        write_private(folder / f"{file_name(name)}.yaml", to_yaml(alone, folder))
    for account in logins:
        login = msgspec.to_builtins(Credentials(1, account.username, account.password)) | {"version": 1}
        write_private(folder / "credentials" / f"{account.username}.json", msgspec.json.encode(login) + b"\n")
    write_private(folder / "credentials" / "broker.json", msgspec.json.encode(_Accounts(1, logins)))
    write_mosquitto(listener, folder)
    write_nats(listener, folder)
