"""Damaged files, and disks that take no more."""

import errno
import os

import numpy as np
import pytest

from foresee_agent import FormatError
from foresee_agent.config import storage


def test_a_file_with_any_bit_flipped_opens_whole_or_is_refused(tmp_path):
    arrays, path = {"first": np.arange(3.0), "second": np.eye(2)}, tmp_path / "file.npz"
    whole, refused = storage.pack("agent", 1, arrays), 0
    for place, bit in np.ndindex(len(whole), 8):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << bit]) + whole[place + 1 :])
        try:
            np.testing.assert_equal(storage.unpack(path, "agent", 1)[1], arrays)
        except FormatError as error:
            refused += str(path) in str(error)
    assert refused > 4 * len(whole)


def test_a_full_disk_names_the_file_and_leaves_the_old_one(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (path := tmp_path / "agent.npz").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left on device: .*agent\.npz"):
        storage.write_atomic(path, "new")
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"
