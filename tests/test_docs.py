"""Every example in the README and the manual runs, in order, in an empty folder."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

import cosim

ROOT = Path(__file__).parent.parent
PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, command):
    """A block that begins `# name.ext` is saved as that file. In an `sh` block, the `cosim` lines are run."""
    names = {"__name__": "manual"}
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if file := re.match(r"# ([\w-]+\.(toml|py|csv))\n", code):
            Path(file[1]).write_text(code, encoding="utf-8")
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml" and "case" in (keys := tomllib.loads(code)) and "count" not in keys:
            cosim.Simulation(cosim.Scenario(**keys), engine="fast").run()
        elif language == "sh":
            for words in (shlex.split(line, comments=True) for line in code.splitlines()):
                if words[:1] == ["cosim"]:
                    status, printed = command(*words[1:])
                    assert status == 0, printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
