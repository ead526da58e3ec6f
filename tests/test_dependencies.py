"""pyproject.toml lists what the package imports, and nothing else."""

import ast
import re
import sys
from importlib.metadata import packages_distributions

from lowest_versions import lower_bounds

from nemo_reco._support.resources import PACKAGE_DIR

BROUGHT_BY = {"llvmlite": "numba", "awkward": "uproot", "distributed": "dask"}
"""These come with a dependency, which chooses their version."""


def imported_modules(source):
    yield from re.findall(r'optional_package\("([\w.]+)"', source)
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def test_the_dependencies_are_what_is_imported():
    sources = (path.read_text(encoding="utf-8") for path in PACKAGE_DIR.rglob("*.py"))
    modules = {name.partition(".")[0] for source in sources for name in imported_modules(source)}
    modules -= {"nemo_reco", *sys.stdlib_module_names}
    installed = packages_distributions()
    needed = {BROUGHT_BY.get(name) or installed.get(name, [name])[0] for name in modules}
    assert {name.lower().replace("_", "-") for name in needed} == set(lower_bounds())
