import os
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gallery
import pearsoncorr as pc
import pictures
from pages import CELL, matches_output, run_page
from pearsoncorr import core

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
PRICING = ROOT / "docs" / "guide" / "pricing.md"
STALE = "If the change is right, run `make examples`."


def read_page(page):
    return page.read_text(encoding="utf-8")


def find_links(page):
    return re.findall(r"\]\((?!https?:)([^)]+)", read_page(page))


@pytest.mark.parametrize(
    "page", [p for p in PAGES if CELL.search(read_page(p))], ids=lambda p: p.name
)
def test_examples_give_what_the_page_shows(page, tmp_path, command):
    text = read_page(page)
    for cell, printed, plot in run_page(text, tmp_path):
        if cell["output"] is not None:
            assert matches_output(cell["output"], printed), (
                f"{cell['code']}\nprints\n{printed}\n{STALE}"
            )
        if plot:
            assert pictures.is_current(page.parent / cell["image"], plot[1]), STALE
    if page.parent.name == "guide":
        (block,) = re.findall(r"^```sh\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
        for line in block.replace("\\\n", "").splitlines():
            done = command(*shlex.split(line)[1:])
            assert done.returncode == 0, done.stderr
    if page == PRICING:
        (advice,) = re.findall(r"In R:\n(.+)", text)
        assert f"improved <- {advice}\n" in text
        check_pricing_without_r(text, tmp_path)


def check_pricing_without_r(text, directory):
    """Run the page's last cells with only the exported files, and no R on the PATH."""
    cells = list(CELL.finditer(text.partition("## Price policies without R")[2]))
    (elsewhere := directory / "elsewhere").mkdir()
    for name in ("frequency.json", "severity.json", "held.csv"):
        shutil.copy(directory / name, elsewhere)
    script = "import sys; sys.modules['rpy2'] = None\n" + "".join(cell["code"] for cell in cells)
    environment = {k: v for k, v in os.environ.items() if k != "R_HOME"} | {"PATH": ""}
    line = [sys.executable, "-c", script]
    printed = subprocess.check_output(line, cwd=elsewhere, env=environment, encoding="utf-8")
    assert len(cells) > 1
    assert matches_output("".join(cell["output"] for cell in cells), printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_output_follows_a_cell(page):
    checked = [cell for cell in CELL.finditer(read_page(page)) if cell["output"]]
    assert len(checked) == read_page(page).count("```text\n")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for link in find_links(page):
        name, _, anchor = link.partition("#")
        target = page.parent / (name or page.name)
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.+)", read_page(target).lower(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings
            ]


def test_the_readme_lists_every_page():
    listed = {ROOT / link for link in find_links(ROOT / "README.md")}
    assert set(PAGES) - listed == {ROOT / "README.md"}


def test_the_source_names_real_pages():
    sources = [*ROOT.glob("pearsoncorr/**/*.py"), *ROOT.glob("r_scripts/*.R")]
    named = {name for path in sources for name in re.findall(r"docs/[\w/-]+\.md", read_page(path))}
    assert named
    assert {ROOT / name for name in named} <= set(PAGES)


def test_every_picture_is_made_by_the_code_of_a_page():
    made = [(page, cell["image"]) for page in PAGES for cell in CELL.finditer(read_page(page))]
    made = [(page, link) for page, link in made if link]
    made += [(gallery.PAGE, misfit.image_link) for misfit in gallery.MISSPECIFICATIONS]
    documented = [
        (p, link) for p in PAGES for link in re.findall(r"!\[[^]]*\]\(([^)]+)", read_page(p))
    ]
    assert sorted(documented) == sorted(made)
    files = [(page.parent / link).resolve() for page, link in made]
    assert sorted(files) == sorted((ROOT / "docs" / "images").resolve().iterdir())


def test_the_key_to_the_symbols_names_real_code():
    modules = pkgutil.walk_packages(core.__path__, f"{core.__name__}.")
    owners = {"": pc.Correction}
    for module in modules:
        owners |= vars(pkgutil.resolve_name(module.name))
    names = re.findall(r"`(.+?)`", core.__doc__.partition("\n\n    ")[2])
    assert names
    for name in names:
        if name.endswith(".py"):
            assert (ROOT / "pearsoncorr" / name).exists(), name
            continue
        owner, _, member = name.rpartition(".")
        assert hasattr(owners[owner], member) or member in owners[owner].__dataclass_fields__, name


def test_each_gallery_example_is_identified_and_remedied(r):
    examples = [gallery.Example.from_case(case, r) for case in gallery.MISSPECIFICATIONS]
    for example in examples:
        assert example.before.remedies["kind"][0] == example.case.kind
        assert example.after.pvalue > 0.05
        image = gallery.PAGE.parent / example.case.image_link
        record = pictures.record_figure(example.draw_figure())
        assert pictures.is_current(image, record), f"{image}: {STALE}"
    assert matches_output(read_page(gallery.PAGE), gallery.format_page(examples)), STALE


@pytest.mark.parametrize(
    ("documented", "printed", "expected"),
    [
        ("p = 0.416", "p = 0.417", True),
        ("a  -0.000\nb 24.2", "a 0.000 \nb   24.21", True),
        ("41 5.763e-12", "41.01 5.764e-12", True),
        ("p = 0.416", "p = 0.418", False),
        ("24.2", "24.25", False),
        ("5.763e-12", "5.763e-11", False),
        ("0.25", "-0.25", False),
        ("row 21", "row 22", False),
        ("Add age²", "Add area", False),
        ("1.5", "1.5 nan", False),
    ],
)
def test_only_a_last_digit_may_differ(documented, printed, expected):
    assert matches_output(documented, printed) == expected
