"""Every public call describes its arguments and its result, and its examples are true."""

import doctest
import inspect
import re
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import statclosure

NAMES = re.findall(r"^[\w.]+$", Path(__file__).with_name("surface.txt").read_text("utf-8"), re.M)


def public(name):
    thing = reduce(getattr, name.split("."), statclosure)
    return getattr(thing, "__func__", thing)


def section(docstring, heading):
    found = re.search(rf"^{heading}:\n((?:    .*\n)+)", f"{docstring}\n", re.MULTILINE)
    return found[1] if found else ""


# A method that several classes inherit stands once.
CALLS = {public(name): name for name in reversed(NAMES) if callable(public(name))}
EXAMPLES = {call: name for call, name in CALLS.items() if ">>>" in (call.__doc__ or "")}


@pytest.mark.parametrize("call", CALLS, ids=CALLS.get)
def test_a_call_describes_each_argument_and_its_result(call):
    docstring = inspect.cleandoc(call.__doc__)
    if inspect.isclass(call) and not call.__init__.__qualname__.startswith(call.__name__):
        return  # Its arguments are those of Python's or of Lightning's own class.
    signature = inspect.signature(call)
    described = re.findall(r"^    \**(\S.*?): \S", section(docstring, "Args"), re.MULTILINE)
    assert described == [name for name in signature.parameters if name not in ("self", "cls")]
    if not inspect.isclass(call) and signature.return_annotation is not None:
        assert section(docstring, "Returns")


def test_the_main_calls_have_examples():
    main = "load fit plot integrate monte_carlo ResponseClosure.predict ResponseEmulator.predict"
    assert set(map(public, main.split())) <= set(EXAMPLES)


@pytest.mark.parametrize("call", EXAMPLES, ids=EXAMPLES.get)
def test_an_example_gives_what_it_shows(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"statclosure": statclosure, "np": np, "pd": pd, "torch": torch, call.__name__: call}
    names["System"] = statclosure.systems.System
    example = doctest.DocTestParser().get_doctest(call.__doc__, names, EXAMPLES[call], None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
