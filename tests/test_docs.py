"""Every example in the README and the manual runs, in order, in an empty folder, and the site builds."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import cosim
import cosim.devices
import cosim.typing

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


def test_the_gallery_has_every_picture():
    gallery = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert [path.name for path in ROOT.glob("docs/*.png") if f"({path.name})" not in gallery] == []


def test_the_site_builds_with_no_warning_has_every_public_name_and_loads_nothing_remote(tmp_path):
    """Sphinx warns of a page that no contents list, and of a link to a heading that does not exist."""
    build = [sys.executable, "-m", "sphinx", "-W", "--quiet", "-c", "docs", ".", tmp_path]
    built = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr

    reference = "".join(page.read_text(encoding="utf-8") for page in tmp_path.glob("docs/reference/*.html"))
    names = [f"cosim.{name}" for name in dir(cosim) if name != "__version__"]
    names += [f"{part.__name__}.{name}" for part in (cosim.devices, cosim.typing) for name in part.__all__]
    assert [name for name in names if f'id="{name}"' not in reference] == []
    assert "--hold-out" in reference
    assert re.findall("BeforeValidator|_SupportsArray|ForwardRef|Unpack", reference) == []

    remote = re.compile(
        r"""(?:\bsrc=|\bsrcset=|<link\b[^>]*\bhref=|url\(|@import\s*)["']?(?:https?:)?//[^\s"')]+"""
    )
    files = [*tmp_path.rglob("*.html"), *tmp_path.rglob("*.css")]
    assert [found for file in files for found in remote.findall(file.read_text(encoding="utf-8"))] == []


def python_of(page):
    """The page with all but its Python blocks blanked, so that an error's line number is the page's."""
    text, code = page.read_text(encoding="utf-8"), ""
    for block in BLOCK.finditer(text):
        if block[1] == "python":
            code += "\n" * (text.count("\n", 0, block.start(2)) - code.count("\n")) + block[2]
    return code


def test_examples_pass_a_strict_type_check(tmp_path):
    """One example is wrong on purpose. It would pass if mypy did not find cosim, and took it for Any."""
    examples = {page.stem.lower().replace("-", "_"): python_of(page) for page in PAGES}
    examples["wrong"] = 'import cosim\n\nstatus: int = cosim.run("ieee9-fault").status\n'
    for name, code in examples.items():
        (tmp_path / f"page_{name}.py").write_text(code, encoding="utf-8")
    check = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", "--no-error-summary"]
    check += ["--cache-dir", ROOT / ".mypy_cache" / "manual", *tmp_path.glob("*.py")]
    checked = subprocess.run(check, cwd=ROOT, capture_output=True, text=True)
    found = [
        Path(line.partition(": ")[0]).name for line in checked.stdout.splitlines() if ": error: " in line
    ]
    assert found == ["page_wrong.py:3"], checked.stdout + checked.stderr
