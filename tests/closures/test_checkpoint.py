import os
import pickle
import re

import pytest
import torch
import xarray as xr

import statclosure
from statclosure import InputError
from statclosure.archives import write_archive
from statclosure.closures.checkpoint import FORMAT_VERSION


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.fixture
def path(bundled, tmp_path):
    bundled.save(tmp_path / "model.ckpt")
    return tmp_path / "model.ckpt"


def assert_refused(path, cause):
    with pytest.raises(InputError, match=f"^{re.escape(str(path))}: .*{cause}") as refusal:
        statclosure.load(path)
    assert "\n" not in str(refusal.value)


def test_a_saved_model_predicts_the_same(bundled, path):
    expected = bundled.predict([0, 1], 8.5)
    by_lightning = statclosure.ResponseClosure.load_from_checkpoint(path)
    for model in (statclosure.load(path), statclosure.load(path.parent), by_lightning):
        xr.testing.assert_identical(model.predict([0, 1], 8.5), expected)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_truncated(path, share):
    data = path.read_bytes()
    path.write_bytes(data[: int(share * len(data))])
    assert_refused(path, "truncated")


def test_one_altered_weight(bundled, path):
    data = bytearray(path.read_bytes())
    largest = max(bundled.parameters(), key=torch.numel).detach().numpy().tobytes()
    data[data.index(largest)] ^= 1
    path.write_bytes(data)
    assert_refused(path, "damaged")


@pytest.mark.parametrize("content", [{"state_dict": {}}, torch.ones(3), {"statclosure": 1}])
def test_foreign(path, content):
    torch.save(content, path)
    assert_refused(path, "another program wrote it")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"statclosure": {"format_version": FORMAT_VERSION + 1}}, "Upgrade statclosure"),
        ({"statclosure": {"format_version": 1, "family": "os.system"}}, "'os.system' is unknown"),
        ({"state_dict": {}}, "not a complete response model"),
        ({"hyper_parameters": {}}, "not a complete response model"),
    ],
)
def test_newer_or_incomplete(path, change, cause):
    torch.save(torch.load(path, weights_only=True) | change, path)
    assert_refused(path, cause)


def test_a_pickled_object_is_not_run(path):
    trace = path.with_name("trace")
    torch.save(torch.load(path, weights_only=True) | {"extra": MakesFolder(trace)}, path)
    assert_refused(path, "pickled Python objects")
    path.write_bytes(pickle.dumps(MakesFolder(trace)))
    assert_refused(path, "foreign")
    assert not trace.exists()


def test_a_failed_write_keeps_the_earlier_file(path):
    before = path.read_bytes()
    with pytest.raises(TypeError, match="pickle"):
        write_archive({"unpicklable": (x for x in ())}, path)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before
