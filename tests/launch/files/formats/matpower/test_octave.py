"""Seeded random programs, read by gridfleet and run by GNU Octave: the same tables, or a refusal."""

import random
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from gridfleet.launch.files.formats.matpower.script import READ, CaseScript
from gridfleet.launch.files.syntax.faults import Log, TopologyError
from harness import need

START = """\
mpc.bus = [1 3 0 2 0 0 1; 2 2 40 5 1 0 2; 3 1 60 7 0 0 2; 4 1 20 0 0 0 1];
mpc.gen = [1 110 0 50 -50 1 100 1 150 0; 2 10 0 50 -50 1 100 1 200 5];
a = 2; b = 0; v = [4; 0; -1; 2.5]; k = v > 1; r = [1 3]; s.x = 3; t.x = 5; t.y = 1;
"""
BINARY = ["+", "-", "*", ".*", "/", "./", "^", ".^", "==", "~=", "<", ">=", "&", "|", "&&", "||"]
# gridfleet does not know the last four.
UNARY = ["abs", "round", "ceil", "fix", "sqrt", "sign", "logical", "isnan", "cumsum", "sort", "tanh", "flipud"]


class Writer(random.Random):
    def pick(self, *forms):
        """Each {} in a form is filled by the method of that name."""
        form = self.choice(forms)
        while "{" in form:
            before, _, rest = form.partition("{")
            name, _, after = rest.partition("}")
            form = before + getattr(self, name)() + after
        return form

    def op(self):
        return self.choice(BINARY)

    def f(self):
        return self.choice(UNARY)

    def n(self):
        return str(self.randint(1, 4))

    def c(self):
        return str(self.randint(2, 7))

    def x(self):
        if self.random() < 0.55:
            return self.pick("a", "b", "{n}", "0.5", "s.x", "v({n})", "mpc.bus({n}, {c})", "mpc.gen(end)", "k(end)")
        return self.pick(
            *["{x} {op} {x}"] * 5,
            *("({x})", "-{x}", "~{x}", "{f}({x})", "sum({v})", "max({v})", "any({v})", "numel(find({v}))"),
            *("size(mpc.bus, 1)", "length({rows})", "isempty(v(k))", "mod({x}, {n})", "{v}' * v", "all({v})"),
        )

    def v(self):
        if self.random() < 0.55:
            return self.pick("v", "k", "mpc.bus(:, {c})", "mpc.bus(1:4, {c})", "ones(4, 1)", "(1:4)'")
        return self.pick(
            *("{v} {op} {x}", "{x} {op} {v}", "({v} {op} {v})", "{f}({v})", "~{v}", "min({v}, {x})", "v(end:-1:1)"),
            *(
                "[{x}; {x}\n a; b]",
                "[a -b, a - b ({x})]'",
                "[v(r); zeros(2, 1)]",
                "repmat({x}, 4, 1)",
                "ismember(v, r)",
            ),
        )

    def rows(self):
        return self.pick("{n}", "k", "r", "{v} > {x}", "find({v})", "1:2:4", "[1 3]", "2:{n}", "~k")

    def statement(self):
        return self.pick(
            *("a = {x};", "b = {x};", "v = {v};", "k = {v} > {x};", "k({n}, 1) = {x};", "v({rows}) = {x};"),
            *("r = {rows};", "s = t;", "s.x = {x};", "t = struct('x', {n});", "clear b", "r(end + 1) = {n};"),
            *["mpc.bus({rows}, {c}) = {x};", "mpc.bus(:, {c}) = {v};", "mpc.bus(k, 3) = mpc.bus(k, {c}) * {x};"] * 2,
            *("mpc.bus({n} + 8) = {x};", "mpc.gen(end + 1, :) = mpc.gen(1, :) * {x};", "mpc.gen(:, end + 1) = {x};"),
            *("mpc.gen = [mpc.gen; mpc.gen];", "mpc.gen = [mpc.gen mpc.gen(:, r)];", "mpc.gen(1, :) = [];"),
            *("mpc.bus(:, 6) = [];", "old = mpc; mpc.bus(1, 3) = {x}; mpc = old;", "mpc.bus(r, [3 5]) = {x};"),
            *(
                "if {x}\n{statement}\nelseif {v}\n{statement}\nelse\n{statement}\nend",
                "for a = 1:{n}\n{statement}\nend",
            ),
        )

    def program(self):
        return START + "\n".join(self.statement() for _ in range(self.randint(1, 6))) + "\n"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_same_tables_or_a_refusal(seed):
    need(shutil.which("octave-cli"), "GNU Octave is not installed")
    writer, count = Writer(seed), 1500
    programs = [f"function mpc = p{n}\n{writer.program()}" for n in range(count)]
    for n, program in enumerate(programs):
        Path(f"p{n}.m").write_text(program)
    show = "printf('%d %d ', n, isreal(T{1}), size(T{1})); printf('%.17g ', real(T{1})); printf('\\n');"
    script = f"""warning('off', 'all');
        for n = 0:{count - 1}, try, c = feval(sprintf('p%d', n)); for T = {{c.bus, c.gen}}, {show} end, end, end"""
    theirs = {}
    for line in subprocess.run(["octave-cli", "-qf", "--eval", script], capture_output=True, text=True).stdout.split(
        "\n"
    ):
        if line:
            n, _, rows, columns, *cells = line.replace("NA ", "NaN ").split()
            table = np.array(cells, float).reshape((int(rows), int(columns)), order="F")
            theirs.setdefault(int(n), []).append(table)
    same = 0
    for n, tables in theirs.items():
        log = Log()
        try:
            ours = CaseScript("case.m", log, lambda name: None).read(programs[n]).tables
            log.check()
        except TopologyError:
            continue
        for name, table in zip(("bus", "gen"), tables, strict=True):
            assert ours[name].rows.shape == table.shape, programs[n]
            read = [column for column in READ[name] if column < table.shape[1]]
            np.testing.assert_allclose(ours[name].rows[:, read], table[:, read], 1e-9, 1e-9, err_msg=programs[n])
        same += 1
    assert len(theirs) > count / 2 and same > 0.7 * len(theirs), (len(theirs), same)
