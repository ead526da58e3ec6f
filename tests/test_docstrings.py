"""What `help()` and an editor show of the public names."""

import doctest
import inspect
import pydoc
import re
from dataclasses import fields, is_dataclass

import pytest

import nemo_reco
from nemo_reco import estimation
from nemo_reco.io.model_file import default_model

pytestmark = pytest.mark.usefixtures("no_figures")

PUBLIC = {
    name: getattr(module, name)
    for module in (nemo_reco, estimation)
    for name in module.__all__
    if name != "Density"  # a type alias
} | {"Detector.from_arrays": nemo_reco.Detector.from_arrays}


def entries(text, heading):
    section = re.search(rf"^{heading}\n-+\n(.*?)(\n\n|\Z)", text, re.S | re.M)
    heads = re.findall(r"^\**([\w., ]+) : ", section[1], re.M) if section else []
    return {name.partition(".")[0] for head in heads for name in head.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_describes_every_argument_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name in ("ResponseModel", "read_model", "write_model"):  # its own example runs the real one
        monkeypatch.setattr(nemo_reco, "calibrate", lambda *_, **__: default_model("pmt10"))
    thing, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    if not inspect.isclass(thing):
        signature = inspect.signature(thing)
        assert entries(text, "Parameters") == set(signature.parameters)
        assert ("Returns\n-------" in text) == (signature.return_annotation is not None)
    elif is_dataclass(thing):
        own = {field.name for field in fields(thing)} & set(thing.__annotations__)
        assert entries(text, "Attributes") | entries(text, "Parameters") == own
    elif hasattr(thing, "model_fields"):
        assert entries(text, "Parameters") == set(thing.model_fields)
    elif hasattr(thing, "_fields"):
        assert entries(text, "Attributes") == set(thing._fields)
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_help_shows_every_name_with_its_signature():
    page = pydoc.render_doc(nemo_reco, renderer=pydoc.plaintext)
    for name in nemo_reco.__all__:
        assert re.search(rf"^    (class )?{name}\(", page, re.M), name
    assert "reconstruct(events: " in page and "gsf.components : default 4" in page
