import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.errors import ModelError
from earmark_host.separation.torch_file import read_state_dict
from helpers import assert_refused, earmark

# PyTorch 2.13 saved {"epoch": 3, "state_dict": ...}, with the tensors that the first test expects.
SAVED = Path(__file__).with_name("lightning.ckpt")


def repacked(folder, pickled):
    with zipfile.ZipFile(SAVED) as old, zipfile.ZipFile(folder / "m.pth", "w") as new:
        for name in old.namelist():
            new.writestr(
                name, pickled(old.read(name)) if name.endswith("data.pkl") else old.read(name)
            )
    return folder / "m.pth"


def test_a_file_that_pytorch_saved_is_read():
    state, grid = read_state_dict(SAVED), np.arange(12.0).reshape(3, 4)
    assert list(state) == ["grid", "turned", "part", "count", "half"]
    for name, expected in zip(state, (grid, grid.T, grid[1:, ::2], 7, [0.5]), strict=True):
        np.testing.assert_array_equal(state[name], expected)


def test_a_pickle_that_names_anything_else_is_refused_and_not_run(tmp_path, scene_wav):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    path = repacked(tmp_path, lambda _: pickle.dumps({"a": Touch()}))
    result = earmark("separate", scene_wav, "-o", tmp_path, "--weights", path)
    assert_refused(result, 1, "pathlib", "only tensors")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (pickle.dumps({}), "PyTorch 1.6"),
    ],
)
def test_other_files_are_named_for_what_they_are(tmp_path, content, words):
    (tmp_path / "m.pth").write_bytes(content)
    with pytest.raises(ModelError, match=words):
        read_state_dict(tmp_path / "m.pth")


def test_a_huge_memo_index_is_refused_before_room_is_made_for_it(tmp_path):
    with pytest.raises(ModelError, match="damaged"):
        read_state_dict(repacked(tmp_path, lambda _: b"\x80\x02}r\xff\xff\xff\x07."))


@given(st.integers(0, 999), st.integers(0, 127))
def test_any_damage_is_refused_or_stays_inside_the_storage(tmp_path_factory, position, value):
    def damaged(content):
        at = position % len(content)
        return content[:at] + bytes([value]) + content[at + 1 :]

    try:
        state = read_state_dict(repacked(tmp_path_factory.getbasetemp(), damaged))
    except ModelError:
        return
    assert all(tensor.size <= 12 for tensor in state.values())
