"""The file of a saved result: a zip archive of a header, JSON and raw arrays (docs/saving.md)."""

import hashlib
import json
import zipfile
import zlib
from importlib.metadata import version
from pathlib import Path
from typing import Any

from didbayes import limits
from didbayes.errors import DataError
from didbayes.files import PathLike, written_atomically

FORMAT = 1
_KIND = "didbayes result"
_HEADER, _RECORDS, _ARRAYS = "header.json", "records.json", "arrays.bin"
_MOST_HEADER_BYTES = 10_000
_MOST_DIRECTORY_BYTES = 10_000
# Nothing is compressed when it is written, but another program may have packed it again.
_MOST_EXPANSION = 50
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OverflowError, OSError)
# zipfile also raises these, for a member that is encrypted, or packed in a way that it lacks.
_UNREADABLE = (*_ZIP_ERRORS, NotImplementedError, RuntimeError, ValueError, RecursionError)


def write_container(path: PathLike, records: Any, arrays: list[Any]) -> None:
    """`arrays` are buffers, which follow each other in the file."""
    text = json.dumps(records, allow_nan=False, separators=(",", ":")).encode()
    size = len(text) + sum(memoryview(buffer).nbytes for buffer in arrays)
    if size > limits.SAVED_BYTES or len(text) > limits.SAVED_JSON_BYTES:
        raise DataError(
            f"This result would take {size:,} bytes, past the limit of {limits.SAVED_BYTES:,}, or "
            f"of {limits.SAVED_JSON_BYTES:,} in labels and text. Store its tidy() and draws."
        )
    header = {"kind": _KIND, "format": FORMAT, "written_by": version("didbayes")}
    header["sha256"] = _checksum([text, *arrays])
    members = {_HEADER: [json.dumps(header).encode()], _RECORDS: [text], _ARRAYS: arrays}
    with written_atomically(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, buffers in members.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=size > 2**30) as member:
                for buffer in buffers:
                    member.write(buffer)


def read_container(path: PathLike) -> tuple[Any, bytes]:
    """The records and the arrays' bytes. No size that the file states is believed unchecked."""
    path = Path(path).expanduser()
    size = path.stat().st_size
    if not path.is_file():
        raise DataError(f"{path.name!r} is not a file.")
    if size > limits.SAVED_BYTES + _MOST_HEADER_BYTES:
        raise DataError(f"{path.name!r} is past the limit of {limits.SAVED_BYTES:,} bytes.")
    with path.open("rb") as file:
        start = file.read(4)
        if start != b"PK\x03\x04":
            pickled = (
                " A pickle is never opened, since it can run code." if start[:1] == b"\x80" else ""
            )
            raise DataError(f"{path.name!r} is not a result that didbayes has saved.{pickled}")
        try:
            _require_short_directory(file, size)
            with zipfile.ZipFile(file) as archive:
                return _read_members(archive, path.name, size)
        except DataError:
            raise
        except _UNREADABLE:
            raise damaged(path.name) from None


def damaged(name: str) -> DataError:
    return DataError(f"{name!r} is damaged or cut short. Use a copy, or fit and save again.")


def _require_short_directory(file: Any, size: int) -> None:
    """The zipfile module reads the list of members first, however long that is."""
    file.seek(max(size - _MOST_DIRECTORY_BYTES, 0))
    tail = file.read()
    end = tail.rindex(b"PK\x05\x06")
    if int.from_bytes(tail[end + 12 : end + 16], "little") > _MOST_DIRECTORY_BYTES:
        raise DataError(f"{Path(file.name).name!r} is not a result that didbayes has saved.")


def _read_members(archive: zipfile.ZipFile, name: str, size: int) -> tuple[Any, bytes]:
    def read(member: str, most: int) -> bytes:
        entry = archive.getinfo(member)
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise damaged(name)
        if entry.file_size > min(most, _MOST_EXPANSION * size) or entry.compress_size > size:
            raise DataError(
                f"{name!r} is oversized: it claims {entry.file_size:,} bytes in {member}."
            )
        with archive.open(entry) as file:
            return file.read(entry.file_size)

    header = json.loads(read(_HEADER, _MOST_HEADER_BYTES)) if _HEADER in archive.namelist() else {}
    if not isinstance(header, dict) or header.get("kind") != _KIND:
        raise DataError(f"{name!r} is not a result that didbayes has saved.")
    number = header["format"]
    if type(number) is not int or number < 1:
        raise damaged(name)
    if number > FORMAT:
        raise DataError(
            f"{name!r} has format {number}, and comes from a newer didbayes than this one, which "
            f"reads up to format {FORMAT}. Upgrade didbayes to open it."
        )
    text, arrays = read(_RECORDS, limits.SAVED_JSON_BYTES), read(_ARRAYS, limits.SAVED_BYTES)
    if _checksum([text, arrays]) != header["sha256"]:
        raise damaged(name)
    return json.loads(text), arrays


def _checksum(buffers: list[Any]) -> str:
    digest = hashlib.sha256()
    for buffer in buffers:
        digest.update(buffer)
    return digest.hexdigest()
