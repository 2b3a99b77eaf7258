"""The ways in which a request to a SunSpec device fails."""

_MEANINGS = {
    1: "no such function",
    2: "no such register",
    3: "a bad value",
    4: "a failure of its own",
    5: "it is still at work",
    6: "it is busy",
    10: "its gateway has no path to that unit",
    11: "no such unit, or its gateway had no answer",
}
_UNSUPPORTED = (1, 2, 3)
_BUSY = (5, 6)


class NoAnswer(Exception):
    """The connection failed, or a reply did not come in time."""


class Rejected(Exception):
    """The device answered with a Modbus exception."""

    def __init__(self, code: int) -> None:
        super().__init__(f"Modbus exception {code} ({_MEANINGS.get(code, 'not in the standard')})")
        self.code = code
        self.is_unsupported = code in _UNSUPPORTED  # so the same request will never work
        self.is_busy = code in _BUSY


class NotSunSpec(Exception):
    """It answers, but not as a SunSpec device, or no longer as it did."""
