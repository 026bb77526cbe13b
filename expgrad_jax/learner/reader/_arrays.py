"""Reads an ``.npz`` file whole, or not at all."""

import os
import struct
import zipfile
from pathlib import Path

import numpy as np

END_RECORD = struct.Struct("<4s6xH10x")  # Its signature, and the count of entries.


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Like `numpy.load`, which takes some damaged files for smaller ones."""
    arrays = {}
    with path.open("rb") as file, zipfile.ZipFile(file) as archive:
        for entry in archive.infolist():
            with archive.open(entry) as member:
                name = entry.filename.removesuffix(".npy")
                arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
                if member.read():  # The checksum is tested only at an entry's end.
                    raise ValueError(f"{name} is longer than its header says")
        file.seek(-END_RECORD.size, os.SEEK_END)
        signature, count = END_RECORD.unpack(file.read())
    if signature == b"PK\5\6" and len(arrays) < count:
        raise ValueError(f"it has {len(arrays)} of its {count} arrays")
    return arrays
