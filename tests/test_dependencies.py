"""pyproject.toml lists what the package imports, and nothing else."""

import re
import sys
from importlib.metadata import packages_distributions

from lowest_versions import lower_bounds

from nemo_reco._support.resources import PACKAGE_DIR

BROUGHT_BY = {"llvmlite": "numba", "awkward": "uproot", "distributed": "dask"}
"""These come with a dependency, which chooses their version."""
IMPORT = re.compile(
    r"""^\s*(?:import (\w+)[\w., ]*$|from (\w+)[\w.]* import )|optional_package\("(\w+)""", re.M
)


def test_the_dependencies_are_what_is_imported():
    source = "\n".join(path.read_text(encoding="utf-8") for path in PACKAGE_DIR.rglob("*.py"))
    modules = {"".join(groups) for groups in IMPORT.findall(source)}
    modules -= {"nemo_reco", *sys.stdlib_module_names}
    installed = packages_distributions()
    needed = {BROUGHT_BY.get(name) or installed.get(name, [name])[0] for name in modules}
    assert {name.lower().replace("_", "-") for name in needed} == set(lower_bounds())
