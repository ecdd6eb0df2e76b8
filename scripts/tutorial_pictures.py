"""Draw the pictures that the manual's own examples save, by running those examples."""

from __future__ import annotations

import re
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"
PICTURES = {
    "tutorial.md": "tutorial-*.png",
    "few-pmus.md": "few-pmus-*.png",
    "power-flow.md": "nose-curve.png",
    "voltage-stability.md": "voltage-*.png",
}


def draw(page: str) -> None:
    text, names = (DOCS / page).read_text(encoding="utf-8"), {"__name__": "manual"}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
            if language == "toml" and code.startswith("# "):
                Path(code.split()[1]).write_text(code, encoding="utf-8")
            elif language == "python":
                exec(code, names)
        for picture in Path().glob(PICTURES[page]):
            shutil.copy(picture, DOCS)


if __name__ == "__main__":
    for page in PICTURES:
        draw(page)
