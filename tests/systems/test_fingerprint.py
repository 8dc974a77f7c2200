import os
import subprocess
import sys
import threading
from types import ModuleType

import numpy as np
import pytest
import torch

from statclosure.systems.fingerprint import fingerprint

# Each defines `f`, and has one place, @, for a digit on which its results depend.
PROGRAMS = {
    "body": "def f(x): return @ * x",
    "inner function": "def f(x): return [@ * each for each in x]",
    "global": "K = @\ndef f(x): return K * x",
    "global that is also set": "K = @\ndef f(x):\n global K\n K = K or 9\n return K * x",
    "dict": "P = {'k': @}\ndef f(x): return P['k'] * x",
    "key": "P = {@: 1}\ndef f(x): return P.get(x)",
    "list": "P = [0, [@]]\ndef f(x): return P[1][0] * x",
    "set": "P = {'a', 'b@'}\ndef f(x): return x in P",
    "array": "import numpy as np\nA = np.zeros(5000)\nA[2500] = @\ndef f(x): return A * x",
    "tensor": "import torch\nA = torch.tensor(@).bfloat16()\ndef f(x): return A * x",
    "table": "import pandas as pd\nT = pd.DataFrame({'k': [@]})\ndef f(x): return T.k * x",
    "field": "import xarray as xr\nT = xr.DataArray([@])\ndef f(x): return T * x",
    "path": "import pathlib\nP = pathlib.Path('@.txt')\ndef f(x): return P.read_text()",
    "closure": "f = (lambda k: lambda x: k[0] * x)([@])",
    "helper": "def g(x): return @ * x\ndef f(x): return g(x)",
    "helper in a dict": "G = {'g': lambda x: @ * x}\ndef f(x): return G['g'](x)",
    "recursion": "def f(x): return f(x - 1) if x else @",
    "default": "def f(x, k=[@]): return k[0] * x",
    "keyword default": "def f(x, *, k=@): return k * x",
    "partial": "import functools\nf = functools.partial(lambda x, k: k[0] * x, k=[@])",
    "partial's name": "import functools\nf = functools.partial(lambda k1=0, k2=0: k1, k@=1)",
    "cached": "import functools\n@@functools.cache\ndef f(x): return @ * x",
    "numba": "import numba\n@@numba.njit\ndef g(x): return @ * x\ndef f(x): return g(x)",
    "interpolant": "from scipy.interpolate import interp1d\nf = interp1d([0, 1], [0, @])",
    "attribute": "class M:\n def go(s, x): return s.k * x\nm = M()\nm.k = @\nf = m.go",
    "slot": "class M:\n __slots__ = 'k'\n def __call__(s): return s.k\nf = M()\nf.k = @",
    "class attribute": "class B: k = @\nclass M(B):\n def __call__(s): return s.k\nf = M()",
    "static method": "class M:\n @@staticmethod\n def g(): return @\ndef f(): return M.g()",
    "property": "class M:\n @@property\n def k(s): return @\nm = M()\ndef f(): return m.k",
    "namespace": "import types\nP = types.SimpleNamespace(k=@)\ndef f(x): return P.k * x",
    "dataclass": "import dataclasses as d\nP = d.make_dataclass('P', 'k')(@)\ndef f(): return P.k",
    "network": "import torch\nf = torch.nn.Linear(1, 1, False)\nf.weight.data.fill_(@)",
    "module": "import types\nm = types.ModuleType('m')\nm.k = @\ndef f(x): return m.k * x",
}


def defined(source, digit):
    scope = {"__name__": "user"}
    exec("@".join(part.replace("@", str(digit)) for part in source.split("@@")), scope)
    return scope["f"]


@pytest.mark.parametrize("source", PROGRAMS.values(), ids=PROGRAMS)
def test_it_changes_with_the_code_and_only_then(source):
    first, again, other = (fingerprint(defined(source, digit)) for digit in (1, 1, 2))
    assert first == again != other


def test_comments_and_unused_globals_do_not_count():
    source = "K = @\n# version @\ndef f(x): return x"
    assert fingerprint(defined(source, 1)) == fingerprint(defined("\n" + source, 2))


def test_a_module_that_is_imported_inside_a_function_counts(monkeypatch):
    monkeypatch.setitem(sys.modules, "own_physics", physics := ModuleType("own_physics"))
    function = defined("def f():\n from own_physics import drag\n return drag", 0)
    physics.drag = 1.0
    before = fingerprint(function)
    physics.drag = 2.0
    assert fingerprint(function) != before


def test_the_version_of_a_library_counts(monkeypatch):
    function = defined("import numpy as np\ndef f(x): return np.sin(x)", 0)
    before = fingerprint(function)
    monkeypatch.setattr(np, "__version__", "0.1")
    assert fingerprint(function) != before


def test_values_that_look_alike_are_told_apart():
    zeros = np.zeros(4)
    values = [1, 1.0, True, "1", b"1", [1], [[1]], [[1], 2], [[1, 2]], {"a": 1}, None]
    values += [zeros, zeros.reshape(2, 2), zeros.astype(int), torch.zeros(4), torch.zeros(2, 2)]
    assert len({fingerprint(each) for each in values}) == len(values)


def test_what_a_run_changes_is_left_out_but_the_settings_beside_it_are_not():
    settings, log, work, lock = {"gain": 1.0, "calls": 0}, [], np.zeros(3), threading.Lock()

    def helper():
        return settings["gain"]

    def run():
        with lock:
            log.append(helper)
            work[:] = len(log)
        return count()

    def count():
        settings["calls"] += 1

    run()
    before = fingerprint(run, exercise=run)
    assert fingerprint(run, exercise=run) == before
    settings["gain"] = 2.0
    assert fingerprint(run, exercise=run) != before


def test_it_is_the_same_in_another_process():
    script = (
        "from statclosure.systems.fingerprint import fingerprint\n"
        f"sources = {[PROGRAMS[name] for name in ('set', 'slot', 'dataclass', 'network')]}\n"
        "for source in sources:\n"
        "    exec(source.replace('@', '1'), scope := {'__name__': 'user'})\n"
        "    print(fingerprint(scope['f']))"
    )
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    names = "set", "slot", "dataclass", "network"
    assert printed.split() == [fingerprint(defined(PROGRAMS[name], 1)) for name in names]
