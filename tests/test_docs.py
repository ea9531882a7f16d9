"""Runs the manual's Python examples and `rabitq` commands. A page's blocks share one namespace."""

import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest

from rabitq_jax.cli.main import main
from tests import reference

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    with jax.numpy_rank_promotion("allow"):
        for number, example in enumerate(examples(page), 1):
            exec(compile(example, f"{page.name}, example {number}", "exec"), namespace)


def test_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vectors, queries = reference.clustered(400, 24)
    np.save("vectors.npy", vectors)
    np.savetxt("queries.csv", queries, delimiter=",")
    rows = (" ".join([f"word{n}", *map(str, vector)]) for n, vector in enumerate(vectors))
    Path("words.txt").write_text("\n".join(rows))
    lines = "".join(block for page in PAGES for block in examples(page, "sh")).splitlines()
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("rabitq ")]
    assert commands and [main(command) for command in commands] == [0] * len(commands)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
