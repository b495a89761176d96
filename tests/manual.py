"""The examples in the manual: `console` blocks, in which a command follows a prompt."""

import re
from pathlib import Path
from typing import NamedTuple

DOCS = Path(__file__).parents[1] / "docs"


class Example(NamedTuple):
    prompt: str
    command: str
    output: str


def blocks(page, language):
    text = (DOCS / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.S | re.M)


def save_tutorial_files(folder):
    (folder / "office.py").write_text(blocks("tutorial.md", "python")[0])
    (folder / "office.yaml").write_text(blocks("tutorial.md", "yaml")[0])


def examples(page):
    _, *parts = re.split(r"(?m)^(\$|mininet>) (.*)\n", "".join(blocks(page, "console")))
    return list(map(Example, parts[::3], parts[1::3], parts[2::3]))
