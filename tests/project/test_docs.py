"""The manual's commands and code, run as a reader would run them."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main
from gridfleet.launch import load
from gridfleet.launch.cli import app
from harness import PATIENCE, ROOT, cli, need

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK = ("README", "topology", "write-a-law", "write-a-node")
RUNNABLE = ("sh", "python", "yaml", "csv")


def blocks(page):
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page.read_text())


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem not in QUICK))
        for page in PAGES
        if any(language in RUNNABLE for language, _ in blocks(page))
    ],
)
def test_a_page_works_from_top_to_bottom(page, processes):
    port = None
    for language, text in blocks(page):
        if named := re.match(r"# (\S+\.\w+)\n", text):
            Path(named[1]).write_text(text[named.end() :])
        elif language == "yaml":
            Path("block.yaml").write_text(text)
            assert load("block.yaml").buses
        elif language == "python":
            subprocess.run([sys.executable, "-c", text], check=True, timeout=PATIENCE)
        for line in text.splitlines() if language == "sh" else ():
            program, *words = shlex.split(line, comments=True)
            if program == "mosquitto_pub":
                need(shutil.which(program), "Mosquitto's clients are not installed")
                subprocess.run([program, "-h", "127.0.0.1", "-p", port, *words], check=True, timeout=PATIENCE)
            elif "leave this running" not in line:
                cli(*words)
            elif words[0] == "node":
                processes.start(*words).expect("is running")
            else:
                port = processes.start(*words, "--port", 0).url.rpartition(":")[2]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_command_option_and_link_exists(page):
    commands = typer.main.get_command(app).commands
    options = {name: {o for p in command.params for o in p.opts} for name, command in commands.items()}
    text = page.read_text().replace("\\\n", " ")
    for name, rest in re.findall(r"(?m)(?:^|`|scripts/|bin/)gridfleet ([a-z]+)( [^`\n]*|(?=[`\n]))", text):
        assert set(re.findall(r"--[a-z-]+", rest)) <= options.get(name, {None}), (name, rest)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_names_every_command():
    text = (ROOT / "docs/commands.md").read_text()
    assert [c.name for c in app.registered_commands if not re.search(f"`{c.name}[ `]", text)] == []
