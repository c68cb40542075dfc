"""Saving a `summarize` run's totals, and resuming from them. docs/ensembles.md has the format."""

import json
import os
import sys
import time
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import jax
import numpy as np

from jaxleap.ensemble.request import Request
from jaxleap.errors import ModelError
from jaxleap.results.atomic import replacing
from jaxleap.results.moments import Moments
from jaxleap.summaries import fingerprint_v1
from jaxleap.summaries.accumulator import Accumulator
from jaxleap.summaries.fingerprint import fingerprint
from jaxleap.summaries.histograms import Edges

FORMAT, VERSION = "jaxleap checkpoint", 2
_SECONDS_BETWEEN_WRITES = 1.0
_MOMENTS = ("n", "pivot", "shift", "m2", "m3", "m4")
_AFRESH = "Choose another path, or delete the file to start afresh."
_SOFTWARE = f"Python {sys.version_info.major}.{sys.version_info.minor} and JAX {jax.__version__}"


class Header(TypedDict):
    format: str
    version: int
    run: dict[str, str]
    software: NotRequired[str]  # Since version 2.


class Checkpoint:
    def __init__(
        self, path: str | os.PathLike[str], request: Request, bins: Mapping[str, Edges | int]
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ModelError(f"`checkpoint` must be a file's path, but is {path!r:.80}.")
        suffix = f".{jax.process_index()}" if jax.process_count() > 1 else ""
        self._path, self._request, self._bins = Path(os.fspath(path) + suffix), request, bins
        self._fingerprint = fingerprint(request, bins)
        self._written_at = time.monotonic()

    def resume(self, empty: Accumulator) -> Accumulator:
        """The stored totals. If there are none, it writes `empty`, to find a bad path at once."""
        if not self._path.exists():
            self.write(empty)
            return empty
        try:
            with self._path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                self._check(json.loads(stored["header"].item()))
                return _from_arrays(stored, sorted(empty.edges))
        except ModelError:
            raise
        except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
            raise ModelError(
                f"{self._path} is not a readable jaxleap checkpoint. {_AFRESH}"
            ) from error

    def _check(self, header: Header) -> None:
        if header["format"] != FORMAT:
            raise ValueError(f"Its format is {header['format']!r}.")
        if header["version"] not in (1, VERSION):
            raise ModelError(
                f"{self._path} has format version {header['version']}, but this jaxleap reads "
                f"versions up to {VERSION}. Upgrade jaxleap to resume it."
            )
        if header["version"] == 1:
            different, unchecked = fingerprint_v1.compare(header["run"], self._request, self._bins)
        else:
            different = [k for k, part in self._fingerprint.items() if header["run"][k] != part]
            unchecked = []
        if different:
            raise ModelError(
                f"The checkpoint {self._path} is from another run: it differs in "
                f"{' and '.join(different)}. Use that run's settings to resume it"
                f"{self._software_advice(header, different)}. {_AFRESH}"
            )
        if unchecked:
            warnings.warn(
                f"Resuming {self._path}, whose older format can't confirm "
                f"{', or '.join(unchecked)}. If you have changed any of that since the run began, "
                "or are in doubt, delete the file and start afresh.",
                stacklevel=4,
            )

    def _software_advice(self, header: Header, different: list[str]) -> str:
        """The digest of a Python function can change with the version of Python or JAX."""
        software = header.get("software", "the version of JAX that wrote it")
        has_code = "method" in different and "software" in header
        has_code |= "model" in different and bool(self._request.model._functions)
        if has_code and software != _SOFTWARE:
            return f" and, if it has Python functions of yours, {software}"
        if "model" in different:
            return (
                ". If the model's file is unchanged, the release that began the run read it "
                "differently, as CHANGELOG.md describes. Only that release can finish the run"
            )
        return ""

    def write_if_due(self, totals: Accumulator) -> None:
        if time.monotonic() - self._written_at >= _SECONDS_BETWEEN_WRITES:
            self.write(totals)

    def write(self, totals: Accumulator) -> None:
        header = Header(format=FORMAT, version=VERSION, run=self._fingerprint, software=_SOFTWARE)
        try:
            with replacing(self._path) as temporary, temporary.open("wb") as file:
                np.savez(file, header=json.dumps(header), **_as_arrays(totals))
        except OSError as error:
            raise ModelError(
                f"Can't write the checkpoint {self._path}: {error.strerror}. Choose a path in a "
                "folder that exists and has room."
            ) from error
        self._written_at = time.monotonic()


def _as_arrays(totals: Accumulator) -> dict[str, Any]:
    arrays = {name: getattr(totals.moments, name) for name in _MOMENTS}
    for i, name in enumerate(sorted(totals.edges)):
        arrays |= {f"edges{i}": totals.edges[name], f"counts{i}": totals.counts[name]}
    return arrays | {
        "done": totals.done,
        "work": totals.work,
        "first_failure": totals.first_failure,
    }


def _from_arrays(stored: Mapping[str, np.ndarray], binned: list[str]) -> Accumulator:
    return Accumulator(
        int(stored["done"]),
        Moments(int(stored["n"]), *(stored[name] for name in _MOMENTS[1:])),
        stored["work"],
        stored["first_failure"],
        {name: stored[f"edges{i}"] for i, name in enumerate(binned)},
        {name: stored[f"counts{i}"] for i, name in enumerate(binned)},
    )
