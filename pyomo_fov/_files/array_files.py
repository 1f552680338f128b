"""Read an array from .npy, .npz, .mat, .mtx or .csv, checking its size before taking memory."""

from __future__ import annotations

import io
import itertools
import math
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from pyomo_fov._core.arrays import Array
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.limits import check_limit
from pyomo_fov._files.csv_arrays import read_csv
from pyomo_fov._files.limits import (
    MAX_ARRAY_ENTRIES,
    MAX_BINARY_ARRAY_BYTES,
    MAX_MTX_LINES,
    MAX_TEXT_ARRAY_BYTES,
    MAX_VARIABLES,
)
from pyomo_fov._files.table import suggestion
from pyomo_fov._files.text import read_bytes, read_text, reason_of

_REFERENCE = re.compile(r"(.*\.(npy|npz|mat|mtx|csv))(?::([^:/\\]+))?", re.IGNORECASE)
_MAT_NUMBER_CLASSES = re.compile(r"double|single|u?int\d+|logical|sparse")
_MAT_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_MAT_COMPRESSED = 15
_MAT_SPARSE, _MAT_UINT64, _MAT_OPAQUE, _MAT_COMPLEX = 5, 15, 17, 0x800  # in a variable's flags
_MAT_HEADER_BYTES = 128
_MAT_HEAD_BYTES = 1024  # enough for a variable's flags, shape and name


@dataclass(frozen=True)
class ArrayFile:
    """`data.mat:Ad` is the variable `Ad` in `data.mat`. `longest` limits its rows and columns."""

    path: Path
    kind: str
    variable: str | None
    longest: int

    @classmethod
    def named(cls, reference: str, folder: Path, longest: int) -> ArrayFile:
        match = _REFERENCE.fullmatch(reference.strip())
        if match is None:
            raise ProblemError(
                f"{reference[:80]!r} is text; give numbers without quotes, or the path of a "
                ".npy, .npz, .mat, .mtx or .csv file"
            )
        file = cls(folder / match[1].replace("\\", "/"), match[2].lower(), match[3], longest)
        if file.variable and file.kind not in ("npz", "mat"):
            raise ProblemError(f"{file.path} holds one array, so leave out ':{file.variable}'")
        return file

    def read(self, key: str, other_keys: Collection[str], *, vector: bool) -> Array:
        """With no variable named, take `key`, or the only one unless it is one of `other_keys`."""
        if self.kind == "csv":
            return read_csv(self.path, vector=vector)[0]
        try:
            with warnings.catch_warnings(action="ignore"):
                return _dense(self._stored(key, other_keys), self.path)
        except ProblemError:
            raise
        except Exception as error:  # the libraries raise errors of many kinds on a damaged file
            raise ProblemError(
                f"{self.path} is not a valid .{self.kind} file: {reason_of(error)[:200]}"
            ) from None

    def _stored(self, key: str, other_keys: Collection[str]) -> Any:
        if self.kind == "mtx":
            return _read_mtx(self.path, self.longest)
        stream = io.BytesIO(read_bytes(self.path, MAX_BINARY_ARRAY_BYTES))
        if self.kind == "npy":
            return _read_npy(stream, self.path, self.longest)
        archive = (_Npz if self.kind == "npz" else _Mat)(stream, self.path)
        names, name = archive.names, self.variable or key
        if self.variable is None and len(names) == 1 and names[0] not in other_keys:
            name = names[0]
        if name not in names:
            raise ProblemError(
                f"{self.path} has no variable {name!r} (pick one as {self.path.name}:NAME); "
                + (suggestion(name, names[:50]) if names else "it is empty")
            )
        return archive.read(name, self.longest)


def _check_shape(shape: tuple[int, ...], path: Path, longest: int) -> None:
    if len(shape) > 2 or min(shape, default=0) < 0:
        raise ProblemError(f"{path} must hold a vector or a matrix, but has shape {shape}")
    entries = math.prod(max(int(size), 1) for size in shape)
    check_limit(f"the number of entries in {path}", entries, MAX_ARRAY_ENTRIES)
    check_limit(f"the size of the array in {path}", max(shape, default=1), longest)


def _dense(stored: Any, path: Path) -> Array:
    if stored.dtype.kind not in "biuf":
        raise ProblemError(f"{path} must hold real numbers, not {stored.dtype}")
    if sparse.issparse(stored):
        if hasattr(stored, "check_format"):
            stored.check_format(full_check=True)  # `toarray` trusts the indices
        return stored.astype(float).toarray()
    return np.asarray(stored, dtype=float)


def _read_npy(stream: IO[bytes], path: Path, longest: int, any_shape: bool = False) -> Any:
    major, _ = npy.read_magic(stream)
    length = int.from_bytes(stream.read(2 if major == 1 else 4), "little")
    check_limit(f"the size in bytes of the header of {path}", length, 10_000)
    stream.seek(npy.MAGIC_LEN)
    shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject:
        raise ProblemError(f"{path} holds pickled Python objects, which are never loaded")
    _check_shape((math.prod(shape),) if any_shape else shape, path, longest)
    size = math.prod(shape) * dtype.itemsize
    check_limit(f"the size in bytes of the array in {path}", size, MAX_BINARY_ARRAY_BYTES)
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


class _Npz:
    """Arrays from `numpy.savez`, or the one matrix from `scipy.sparse.save_npz`."""

    def __init__(self, stream: IO[bytes], path: Path) -> None:
        self._zip, self._stream, self._path = zipfile.ZipFile(stream), stream, path
        self._members = [name[:-4] for name in self._zip.namelist() if name.endswith(".npy")]
        self._is_sparse = {"format", "shape", "data"} <= set(self._members)
        self.names = ["matrix"] if self._is_sparse else self._members
        for member in self._zip.infolist():  # other methods cannot be unpacked a piece at a time
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("it is not compressed as NumPy does it")

    def read(self, name: str, longest: int) -> Any:
        if not self._is_sparse:
            return self._member(name, longest)
        unpacked = sum(member.file_size for member in self._zip.infolist())
        check_limit(f"the unpacked size of {self._path}", unpacked, MAX_BINARY_ARRAY_BYTES)
        _check_shape(tuple(self._member("shape", 2).tolist()), self._path, longest)
        for member in self._members:  # SciPy would load them with no look at their headers
            self._member(member, MAX_ARRAY_ENTRIES, any_shape=True)  # BSR has blocks
        self._stream.seek(0)
        return sparse.load_npz(self._stream)

    def _member(self, name: str, longest: int, any_shape: bool = False) -> Any:
        with self._zip.open(f"{name}.npy") as stream:
            return _read_npy(stream, self._path, longest, any_shape)


class _Mat:
    """Numeric variables from MATLAB, Octave or `scipy.io.savemat`.

    SciPy unpacks whatever it is given and trusts the sizes and types in it, so it gets one
    variable at a time, unpacked and vetted.
    """

    def __init__(self, stream: IO[bytes], path: Path) -> None:
        from scipy.io import matlab

        if matlab.matfile_version(stream)[0] != 1:
            raise ProblemError(f"{path} is not in format 5 to 7; in MATLAB, save it with '-v7'")
        self._path, self._header = path, stream.read(_MAT_HEADER_BYTES)
        self._tag = struct.Struct("<II" if self._header.endswith(b"IM") else ">II")
        self._stream, self._variables = stream, {}
        for count in itertools.count():
            position = stream.tell()
            if not (tag := stream.read(self._tag.size)):
                break
            check_limit(f"the number of variables in {path}", count + 1, MAX_VARIABLES)
            head = self._element(position, _MAT_HEAD_BYTES)
            if self._flags(head) & 0xFF != _MAT_OPAQUE:  # such as an `ss` model; it has no shape
                name, shape, kind = matlab.whosmat(io.BytesIO(self._header + head))[0]
                self._variables[name] = shape, kind, position
            stream.seek(position + len(tag) + self._tag.unpack(tag)[1])
        self.names = list(self._variables)

    def read(self, name: str, longest: int) -> Any:
        from scipy.io import matlab

        shape, kind, position = self._variables[name]
        if not _MAT_NUMBER_CLASSES.fullmatch(kind):
            raise ProblemError(f"{name} in {self._path} is a {kind}; save it as a plain matrix")
        _check_shape(shape, self._path, longest)
        room = min(24 * math.prod(shape) + 100_000, MAX_BINARY_ARRAY_BYTES)
        element = self._element(position, room)
        if len(element) >= room:
            raise ValueError("a variable holds more than its header says")
        self._vet(element)
        return matlab.loadmat(io.BytesIO(self._header + element))[name]

    def _element(self, position: int, most_bytes: int) -> bytes:
        """Return the first bytes of a variable, unpacked and with its tag."""
        self._stream.seek(position)
        tag = self._stream.read(self._tag.size)
        kind, size = self._tag.unpack(tag)
        data = self._stream.read(min(size, 2 * most_bytes))
        if kind == _MAT_COMPRESSED:
            return zlib.decompressobj().decompress(data, most_bytes)
        return tag + data

    def _flags(self, element: bytes) -> int:
        return int(self._tag.unpack_from(element, 2 * self._tag.size)[0])

    def _vet(self, element: bytes) -> None:
        flags, step = self._flags(element), self._tag.size
        if flags & _MAT_COMPLEX:
            raise ProblemError(f"{self._path} must hold real numbers, not complex ones")
        if not _MAT_SPARSE <= flags & 0xFF <= _MAT_UINT64:
            raise ValueError("a variable is not of a numeric class")
        position = 3 * step
        parts = 5 if flags & 0xFF == _MAT_SPARSE else 3  # shape, name, (indices, starts,) values
        for _ in range(parts):
            kind, size = self._tag.unpack_from(element, position)
            position += step
            if not kind >> 16:  # otherwise the data is inside the tag
                position += size + -size % step
            if kind & 0xFFFF not in _MAT_NUMBER_TYPES or position >= len(element) + step:
                raise ValueError("a variable is damaged")


def _read_mtx(path: Path, longest: int) -> Any:
    from scipy.io import mminfo, mmread

    text = read_text(path, MAX_TEXT_ARRAY_BYTES, errors="replace")
    check_limit(f"the number of lines in {path}", text.count("\n"), MAX_MTX_LINES)
    banner = text.lstrip().partition("\n")[0]
    lines = (match[1] for match in re.finditer(r"^[ \t]*+([^%\n].*)", text, re.MULTILINE))
    sizes = next(lines, "")
    head = f"{banner}\n{sizes}\n"
    head = re.sub("(?i)(unsigned-)?integer", "real", head)  # SciPy would cut 1.5 down to 1
    rows, columns, entries, layout, field, symmetry = mminfo(io.BytesIO(head.encode()))
    _check_shape((rows, columns), path, longest)
    if field == "complex" or not rows * columns or (symmetry != "general" and rows != columns):
        raise ValueError(f"it cannot be a {field} {symmetry} matrix of {rows} by {columns}")
    if layout == "array" and symmetry != "general":
        entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    body = list(lines)
    if len(body) != entries:
        raise ValueError(f"its header promises {entries:,} entries, but it has {len(body):,}")
    # SciPy ignores the rest of a line, and so would read 1,5 as 1.
    width = 1 if layout == "array" else 2 if field == "pattern" else 3
    for i, line in enumerate(body):
        cells = line.split(maxsplit=width)
        if len(cells) != width:
            raise ValueError(f"{line[:40]!r} must have {width} numbers")
        value = [] if field == "pattern" else [repr(float(cells.pop()))]
        body[i] = " ".join([*(str(int(cell)) for cell in cells), *value])
    return mmread(io.BytesIO("\n".join([head.rstrip(), *body, ""]).encode()))
