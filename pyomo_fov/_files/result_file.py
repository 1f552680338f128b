"""Result files: strict JSON that holds a `Result` whole."""

from __future__ import annotations

import hashlib
import json
import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

import numpy as np

from pyomo_fov._core.arrays import Array, as_number, as_vector
from pyomo_fov._core.errors import ProblemError, VerificationWarning
from pyomo_fov._core.limits import MAX_ITERATIONS, check_limit
from pyomo_fov._core.result import EDITED, Certificate, Result, Status
from pyomo_fov._files.limits import MAX_RESULT_BYTES
from pyomo_fov._files.table import Table, blamed
from pyomo_fov._files.text import read_document
from pyomo_fov._report.writing import write_atomically

FORMAT = 1


def save_result(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a result as JSON. The file is replaced in one step, so a crash leaves the last one."""
    if not isinstance(result, Result):
        raise ProblemError(f"save_result needs a Result first, not a {type(result).__name__}")
    head = {
        "format": FORMAT,
        "problem_hash": result.problem_hash,
        "verdict": result.verdict,
        "seconds": result.seconds,
        "settings": result.settings,
        "versions": result.versions,
        "parameter_names": result.parameter_names,
        "notes": result.notes,
        "warnings": result.warnings,
        "statistics": result.statistics,
    }
    head = _plain(head)
    rows = [_row_of(certificate) for certificate in result]
    head["checksum"] = _checksum({**head, "certificates": rows})
    lines = [f" {_json(key)}: {_json(value)}," for key, value in head.items()]
    certificates = ",\n".join(f"  {_json(row)}" for row in rows)
    text = "\n".join(["{", *lines, ' "certificates": [', certificates, " ]", "}", ""])
    write_atomically(path, text.encode())


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a result file. One that was changed after it was written comes with a warning."""
    document = read_document(Path(path), MAX_RESULT_BYTES, json_only=True)
    with blamed(str(path)):
        result = _result_of(document)
    if EDITED in result.warnings:
        warnings.warn(f"{path}: {EDITED}", VerificationWarning, stacklevel=2)
    return result


def _row_of(certificate: Certificate) -> dict[str, Any]:
    return _plain(
        {
            "iteration": certificate.iteration,
            "lower": certificate.lower,
            "upper": None if certificate.upper == math.inf else certificate.upper,
            "status": certificate.status,
            "method": certificate.method,
            "floor": certificate.floor,
            "seconds": certificate.seconds,
            "x": certificate.x,
            "start": certificate.start,
        }
    )


def _result_of(document: dict[str, Any]) -> Result:
    """Keys that this release does not know are passed over, so that a later one can add some."""
    top = Table(document)
    if "format" not in top:
        raise ProblemError("format is missing, so this is not a result file")
    number = top.get("format", int)
    if number > FORMAT:
        raise ProblemError(f"format {number} is newer than this release reads; upgrade pyomo_fov")
    if number != FORMAT:
        raise ProblemError(f"format must be {FORMAT}, not {number}")
    rows = top.get("certificates", list)
    if not rows:
        raise ProblemError("certificates is empty")
    check_limit("the number of certificates", len(rows), MAX_ITERATIONS)
    certificates = [_certificate_of(Table(row, f"certificates[{i}]")) for i, row in enumerate(rows)]
    settings = top.table("settings")
    _amount(settings, "gap")
    if "tolerance" in settings:
        _amount(settings, "tolerance")
    names = top.texts("parameter_names") if "parameter_names" in top else None
    if names is not None and any(len(names) != c.x.size for c in certificates):
        raise ProblemError("parameter_names needs one name for each entry of x")
    messages = top.texts("warnings")
    if document.pop("checksum", None) != _checksum(document) and EDITED not in messages:
        messages += (EDITED,)
    return Result(
        certificates=tuple(certificates),
        settings=document["settings"],
        problem_hash=top.get("problem_hash", str),
        seconds=_amount(top, "seconds"),
        versions=top.get("versions", dict),
        parameter_names=names,
        notes=top.texts("notes"),
        warnings=messages,
        statistics=top.get("statistics", dict),
    )


def _certificate_of(row: Table) -> Certificate:
    start = row.get("start", list)
    is_tuple = bool(start) and all(isinstance(part, list) for part in start)
    parts = [_vector(part, row.field("start")) for part in (start if is_tuple else [start])]
    status: Any = row.choice("status", get_args(Status))
    return Certificate(
        iteration=row.get("iteration", int),
        lower=_amount(row, "lower"),
        upper=_amount(row, "upper") if "upper" in row else math.inf,
        x=_vector(row.get("x", list), row.field("x")),
        start=tuple(parts) if is_tuple else parts[0],
        status=status,
        method=row.get("method", str),
        floor=_amount(row, "floor"),
        seconds=_amount(row, "seconds"),
    )


def _amount(table: Table, key: str) -> float:
    return as_number(table.get(key, float), table.field(key))


def _vector(values: list[Any], field: str) -> Array:
    if not set(map(type, values)) <= {int, float}:
        raise ProblemError(f"{field} must be a list of numbers")
    return as_vector(values, field)


def _plain(value: Any) -> Any:
    """Return what JSON can hold. Anything else, such as an infinite solver option, becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f" and np.isfinite(value).all():
            return value.tolist()
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    is_finite = isinstance(value, float) and math.isfinite(value)
    return value if is_finite or isinstance(value, str | int | None) else str(value)


def _json(value: Any) -> str:
    return json.dumps(value, allow_nan=False)


def _checksum(document: dict[str, Any]) -> str:
    """Hash the values, so that a tool that reorders keys or writes 1.0 as 1 changes nothing."""

    def respelt(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: respelt(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return [respelt(entry) for entry in value]
        return value + 0.0 if type(value) in (int, float) and abs(value) < 1e308 else value

    return hashlib.sha256(json.dumps(respelt(document), sort_keys=True).encode()).hexdigest()
