"""The examples of the README and the manual run, and the reference is complete."""

import re
from pathlib import Path

import pytest

import pbnf_jax as pb

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), str(page), "exec"), {})


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text("utf-8")
        ):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
                assert anchor in [
                    re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles
                ]


def test_reference_lists_every_public_name_and_status():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [*pb.__all__, *pb.systems.__all__, *pb.plot.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}[`(.]", reference)] == []
    errors = (ROOT / "docs" / "errors.md").read_text("utf-8")
    assert [code for code in pb.Status if f"| {code.value} | `{code.name}` |" not in errors] == []
