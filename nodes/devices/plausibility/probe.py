"""A test of a meter: the batteries step to one side and back, whatever it says. Powers are in MW."""

from collections import Counter, deque

from .behind import Answer, answer_to

_STEPS = 8  # at most
_LEAD = 2  # by which one answer must outnumber the others, since a load may switch at the very moment of one step
_LATE = 3.0  # seconds by which a meter may be behind the devices
_LONGEST = 13.0  # seconds that one step may take; a meter that has not moved by then is not just late
_CALM = 0.35  # of a move: it is over once the devices have stayed within this for `_LATE`
_FLAT = 0.2  # of a move, within which a deaf meter stays


class Probe:
    def __init__(self, now: float, power: float, intake: float, *, may_be_held: bool) -> None:
        """It begins with the meter at `power`, and the devices taking `intake`.

        A meter that `may_be_held` by a battery's own loop is not deaf for standing still while that battery moves.
        """
        self._may_be_held = may_be_held
        self.step = 0  # the batteries stand aside in the odd ones
        self.verdict: Answer | None = None
        self.is_demand_negative = False  # which counts as one answer of a reversed meter
        self._answers: Counter[Answer] = Counter()
        self._intakes: deque[tuple[float, float]] = deque()  # over the last `_LATE` seconds
        self._idle_steps = 0  # in which nothing moved
        self._begin_step(now, power, intake)

    @property
    def has_moved(self) -> bool:
        """Whether any battery has answered it."""
        return self._idle_steps < _LEAD

    @property
    def is_over(self) -> bool:
        return self.verdict is not None or self.step > _STEPS or not self.has_moved

    def _begin_step(self, now: float, power: float, intake: float) -> None:
        self.step += 1
        self._began = now
        self._power = power
        self._intake = intake
        self._furthest = 0.0  # that the meter has been from where it began
        self._changes: list[float] = []  # of each of its readings, from there

    def look(self, now: float, power: float, intake: float, least: float, *, is_new: bool) -> None:
        """`is_new` says that the meter has just given this `power`. A move of less than `least` proves nothing."""
        self._intakes.append((now, intake))
        while len(self._intakes) > 1 and self._intakes[1][0] <= now - _LATE:
            self._intakes.popleft()
        if is_new:
            self._furthest = max(self._furthest, abs(power - self._power))
            self._changes.append(power - self._power)
        move = intake - self._intake
        waited = now - self._began
        if abs(move) < least:
            if waited >= _LONGEST:
                self._idle_steps += 1
                self._begin_step(now, power, intake)
        elif is_new and self._has_answered(move, waited):
            is_flat = self._furthest < _FLAT * abs(move)
            if not is_flat:
                self._count(self._answer_to(move))
            elif not self._may_be_held:
                self._count("deaf")
            self._begin_step(now, power, intake)
        elif waited >= 2 * _LONGEST:  # it reads too seldom to be tested
            self._idle_steps = _LEAD

    def _answer_to(self, move: float) -> Answer | None:
        """A meter that first went with the move is not reversed for ending against it: a load has switched."""
        answer = answer_to(move, self._changes[-1])
        if answer == "reversed" and any(answer_to(move, change) == "right" for change in self._changes):
            return None
        return answer

    def _has_answered(self, move: float, waited: float) -> bool:
        recent = [intake for _, intake in self._intakes]
        is_calm = waited >= _LATE and max(recent) - min(recent) <= _CALM * abs(move)
        return waited >= _LONGEST or (is_calm and self._furthest >= _FLAT * abs(move))

    def _count(self, answer: Answer | None) -> None:
        if answer:
            self._answers[answer] += 1
            lead = 2 * self._answers[answer] - self._answers.total()
            if answer == "reversed" and self.is_demand_negative:
                lead += 1
            if lead >= _LEAD:
                self.verdict = answer
