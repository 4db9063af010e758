"""The manual's pages, for the tests that keep them true."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def section(page, heading):
    text = (ROOT / "docs" / f"{page}.md").read_text()
    return text.split(f"\n## {heading}\n")[1].split("\n## ")[0]


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.S)
