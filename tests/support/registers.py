"""SunSpec devices for tests, laid out from pysunspec2's model definitions and served from a plain socket.

They share no code with the product, and each fault that is seen in the field is a switch on `Server`.
"""

import json
import socket
import struct
import threading
import time
from pathlib import Path

import sunspec2

_FORMATS = {"int16": "h", "sunssf": "h", "int32": "i", "int64": "q", "float32": "f"}
_MISSING = {"h": -0x8000, "i": -0x80000000, "q": -(2**63), "f": float("nan")}


def definition(model):
    """Its points by name, each with its `offset`. Those of a repeating group are under `group`."""
    group = json.loads((Path(sunspec2.__file__).parent / f"models/json/model_{model}.json").read_text())["group"]

    def placed(points):
        offsets = [sum(point["size"] for point in points[:n]) for n in range(len(points))]
        return {point["name"]: point | {"offset": offset} for point, offset in zip(points, offsets, strict=True)}

    return placed(group["points"]), [placed(each["points"]) for each in group.get("groups", ())]


def _format(point):
    return _FORMATS.get(point["type"]) or {1: "H", 2: "I", 4: "Q", 8: "16s"}[point["size"]]


def words(point, value):
    """A point's registers for a raw value. None is its sentinel."""
    size = point["size"]
    if point["type"] == "string":
        packed = (value or "").encode().ljust(2 * size, b"\0")
    else:
        unsigned = 0 if point["type"].startswith("acc") else 2 ** (16 * size) - 1
        packed = struct.pack(f">{_format(point)}", _MISSING.get(_format(point), unsigned) if value is None else value)
    return list(struct.unpack(f">{size}H", packed))


class Image:
    """`models` gives raw values by point, and every other point is not implemented. `length` cuts a model short."""

    def __init__(self, models, base=40000, end=True):
        """`models` may be a list of pairs, for a chain in which some come twice."""
        self.base, self.registers, self.places = base, [0x5375, 0x6E53], {}
        self.insides = set()  # the registers at which no point begins
        for model, values in models.items() if isinstance(models, dict) else models:
            start = len(self.registers)
            if model >= 64000:  # a maker's own
                self.registers += [model, 7, *[0x1234] * 7]
                continue
            points, groups = definition(model)
            body = [word for name, point in points.items() for word in words(point, values.get(name))]
            self._mark(start, points)
            for group, own in zip(groups * 20, values.get("modules", [{}] * len(groups)), strict=False):
                self._mark(start + len(body), group)
                body += [word for name, point in group.items() for word in words(point, own.get(name))]
            body = body[: values.get("length", len(body) - 2) + 2]
            self.registers += [model, len(body) - 2, *body[2:]]
            self.places |= {(model, name): (start + point["offset"], point) for name, point in points.items()}
        self.registers += [0xFFFF, 0] * end

    def _mark(self, start, points):
        self.insides |= {start + point["offset"] + n for point in points.values() for n in range(1, point["size"])}

    def __setitem__(self, key, value):
        start, point = self.places[key]
        self.registers[start : start + point["size"]] = words(point, value)

    def __getitem__(self, key):
        start, point = self.places[key]
        packed = struct.pack(f">{point['size']}H", *self.registers[start : start + point["size"]])
        return struct.unpack(f">{_format(point)}", packed)[0]

    def name_at(self, address):
        return next(name for (_, name), (start, _) in self.places.items() if start == address - self.base)


def common(model="Sunny", **more):
    return {1: {"Mn": "Maker", "Md": model, "Vr": "1.0", **more}}


def solar(**changes):
    """A 5 kW inverter that is giving 4,320 W."""
    limit = {"WMaxLimPct": 10000, "WMaxLimPct_SF": -2, "WMaxLim_Ena": 0, "WMaxLimPct_RvrtTms": 0}
    models = common() | {103: {"W": 4320, "W_SF": 0, "St": 4}, 121: {"WMax": 500, "WMax_SF": 1}, 123: limit}
    return {model: values | changes.get(f"m{model}", {}) for model, values in models.items()}


def storage():
    """Model 124 of a 4 kW battery that is 55% full."""
    rates = {"OutWRte": 1000, "InWRte": 1000, "InOutWRte_SF": -1, "InOutWRte_RvrtTms": 0, "ChaGriSet": 0}
    return {124: {"WChaMax": 4000, "WChaMax_SF": 0, "StorCtl_Mod": 0, "ChaState": 5500, "ChaState_SF": -2, **rates}}


def der():
    """The 700 series: 10 kW, with a limit and a setpoint in tenths of a watt."""
    limit = {
        "WMaxLimPctEna": 0,
        "WMaxLimPct": 1000,
        "WMaxLimPct_SF": -1,
        "WMaxLimPctRvrtTms": 0,
        "WMaxLimPctEnaRvrt": 1,
    }
    setpoint = {"WSetEna": 0, "WSetMod": 0, "WSet": 0, "WSet_SF": -1, "WSetRvrtTms": 0, "WSetEnaRvrt": 1}
    return common() | {
        701: {"W": 980, "W_SF": 1, "InvSt": 3},
        702: {"WMaxRtg": 10000, "W_SF": 0},
        704: limit | setpoint,
        713: {"WHRtg": 200, "WH_SF": 2, "SoC": 0, "Pct_SF": -1},
    }


class Server:
    """On loopback. `units` are images by unit id, and `writes` lists (point, registers) as they came."""

    def __init__(self, units, port=0, *, listening=True):
        self.units = units if isinstance(units, dict) else {1: units}
        self.writes, self.requests = [], []
        self.connections = self.open = self.most_open = 0
        self.late = 0.0  # the next reply comes after this many seconds
        self.deaf_for = 0.0  # after a connection, requests are dropped for this long
        self.ignores_writes = self.rejects_writes = self.fails = False
        self.on_request = lambda: None
        self.fault = lambda function, start, count: None  # an exception code, or "silence"; `start` is from the base
        self._sockets = [socket.socket()]
        self._sockets[0].setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._sockets[0].bind(("127.0.0.1", port))
        self.port = self._sockets[0].getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        if listening:
            self.listen()

    def listen(self):
        self._sockets[0].listen()
        threading.Thread(target=self._accept, daemon=True).start()

    def hang_up(self, first=1):
        for each in self._sockets[first:]:
            try:
                each.shutdown(socket.SHUT_RDWR)
            except OSError:
                continue

    def close(self):
        self.hang_up(0)
        for each in self._sockets:
            each.close()

    def _accept(self):
        while True:
            try:
                client, _ = self._sockets[0].accept()
            except OSError:
                return
            self._sockets.append(client)
            threading.Thread(target=self._talk, args=(client,), daemon=True).start()

    def _talk(self, client):
        self.connections += 1
        self.open += 1
        self.most_open = max(self.most_open, self.open)
        connected = time.monotonic()
        try:
            while len(head := client.recv(7, socket.MSG_WAITALL)) == 7:
                transaction, _, length, unit = struct.unpack(">HHHB", head)
                request = client.recv(length - 1, socket.MSG_WAITALL)
                if time.monotonic() - connected < self.deaf_for:
                    continue
                reply = self._answer(unit, request)
                if reply is None:
                    continue
                late, self.late = self.late, 0.0
                time.sleep(late)
                client.sendall(struct.pack(">HHHB", transaction, 0, len(reply) + 1, unit) + reply)
        except OSError:
            pass
        self.open -= 1

    def _answer(self, unit, request):
        function, address, count = struct.unpack(">BHH", request[:5])
        self.requests.append((function, unit, address, count))
        self.on_request()
        image = self.units.get(unit)
        if image is None or self.fails:
            return bytes([function | 0x80, 4 if image else 11])
        start = address - image.base
        count = 1 if function == 6 else count
        if fault := self.fault(function, start, count):
            return None if fault == "silence" else bytes([function | 0x80, fault])
        if start < 0 or start + count > len(image.registers) or count > 125 or function not in (3, 6, 16):
            return bytes([function | 0x80, 2])
        if function == 3:
            return struct.pack(f">BB{count}H", 3, 2 * count, *image.registers[start : start + count])
        if self.rejects_writes:
            return bytes([function | 0x80, 3])
        values = list(struct.unpack(f">{count}H", request[-2 * count :]))
        self.writes.append((image.name_at(address), values))
        if not self.ignores_writes:
            image.registers[start : start + count] = values
        return request[:5]
