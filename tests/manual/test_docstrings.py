import doctest
import inspect
from pathlib import Path

import pytest

import pearsoncorr as pc
from pages import matches_output

PUBLIC = {name: getattr(pc, name) for name in pc.__all__}
# doctest's own finder misses cached properties.
MEMBERS = {
    f"{name}.{key}": member
    for name, value in PUBLIC.items()
    if inspect.isclass(value)
    for key, member in vars(value).items()
    if inspect.isroutine(member) or isinstance(member, property)
}
DOCTESTS = [
    doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    for name, value in (PUBLIC | MEMBERS).items()
    if ">>> " in (text := inspect.getdoc(value) or "")
]


class Checker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return matches_output(want, got)


@pytest.mark.usefixtures("r")
@pytest.mark.parametrize("test", DOCTESTS, ids=lambda test: test.name)
def test_examples_print_what_they_show(test):
    assert doctest.DocTestRunner(Checker(), verbose=False).run(test).failed == 0


def test_no_example_is_left_out():
    sources = Path(pc.__file__).parent.rglob("*.py")
    prompts = sum(path.read_text(encoding="utf-8").count(">>> ") for path in sources)
    assert sum(len(test.examples) for test in DOCTESTS) == prompts


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])])
def test_a_function_has_every_section(name):
    text = inspect.getdoc(PUBLIC[name])
    for section in ("Parameters", "Returns", "Notes", "Examples"):
        assert f"\n{section}\n---" in text
