"""Every example in the docstrings, the README and the docs runs, and prints what it says."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import pytest

import jaxtrunc as jt
from jaxtrunc import diagnostics
from tools import method_table

ROOT = Path(__file__).parents[1]
MODULES = [
    importlib.import_module(module.name)
    for module in pkgutil.walk_packages(jt.__path__, "jaxtrunc.")
]
NAMES = {"jax": jax, "jnp": jnp, "jt": jt, "diagnostics": diagnostics}
DOCSTRINGS = [
    test
    for module in MODULES
    for test in doctest.DocTestFinder().find(module, globs=NAMES)
    if test.examples
]
PAGES = [
    path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in path.read_text()
]


@pytest.mark.parametrize("docstring", DOCSTRINGS, ids=lambda docstring: docstring.name)
def test_docstring(docstring):
    assert doctest.DocTestRunner().run(docstring).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys, request):
    """A page's blocks run in order. The comment after a `print` is its output."""
    for package in re.findall(r"^import (\w+)", page.read_text(), re.MULTILINE):
        pytest.importorskip(package)
    names, x64 = {"__name__": "__main__"}, jax.config.jax_enable_x64
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", x64))
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
        assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", block)
    plt.close("all")


def test_the_table_of_methods_is_that_of_the_code():
    assert method_table.table() in (ROOT / "docs/how-it-works.md").read_text()
