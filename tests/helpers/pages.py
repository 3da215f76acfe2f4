"""The code and the output that a page of the docs shows."""

import re

from helpers.runs import ROOT


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def assert_shown(page, output):
    """Each line that the page shows is in the output, but for its figures and spaces."""

    def outline(text):
        return re.sub(r"\b\d[\d.,]*(e[-+]\d+)?|/\S+:| +", "", text)

    lines = [line for block in blocks(page, "text") for line in block.splitlines()]
    assert lines
    assert [line for line in lines if outline(line) not in outline(output)] == []
