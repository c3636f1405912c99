"""The folder of a stored sweep: `sweep.json`, and one NetCDF file for each finished chunk.

Folders that any release wrote must open in every later one. docs/sweeps.md gives the format.
"""

import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from ..data.writing import strict_json
from ..errors import InputError, warn
from .chunk import CONVERGED, Chunk
from .lock import locked
from .manifest import FORMAT, VERSION, Manifest, axes_of, check_manifest
from .naming import named, unnamed

MANIFEST = "sweep.json"

# What a sweep writes beside the manifest, and so must not find in a folder that has none.
_OWN_FILES = ("chunks", "summary.csv", "summary.json")
_PLAIN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,100}")


class Store:
    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder = folder
        self.manifest = manifest

    @classmethod
    def open(cls, folder: Path) -> "Store":
        file = folder / MANIFEST
        try:
            manifest = json.loads(file.read_bytes())
            if manifest["format"] != FORMAT:
                raise ValueError(f"its format is not {FORMAT}")
            newer = manifest["version"] > VERSION
            if not newer:
                check_manifest(manifest)
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"there is no {MANIFEST} here", "Name the folder that a sweep wrote.", str(folder)
            ) from None
        except (OSError, ValueError, LookupError, TypeError, RecursionError) as error:
            raise InputError(
                f"it cannot be read as the record of a sweep ({type(error).__name__}: {error})",
                "Restore it from a copy, or run the sweep again in another folder.",
                str(file),
            ) from None
        if newer:
            raise InputError(
                f"its format has version {manifest['version']}, and this release reads up to "
                f"{VERSION}",
                "Upgrade jaxflu.",
                str(file),
            )
        return cls(folder, manifest)

    def _path(self, start: int) -> Path:
        return self.folder / "chunks" / f"{start // self.manifest['chunk_size']:06d}.nc"

    def write(self, start: int, chunk: Chunk) -> None:
        # NetCDF 3 is written twenty times as fast as NetCDF 4, but its names must be plain.
        listed = named(chunk, axes_of(self.manifest))
        plain = _plain_names(listed)
        variables = {
            plain[name]: xr.Variable(
                [plain[str(dim)] for dim in each.dims],
                each.values,
                each.attrs
                | {"result_name": name, "result_dims": json.dumps(each.dims), "position": position},
            )
            for position, (name, each) in enumerate(listed.items())
        }
        rows = np.arange(start, start + len(chunk[CONVERGED].values))
        marks = {"format": FORMAT, "version": VERSION, "sweep": self.manifest["id"]}
        dataset = xr.Dataset(variables, {"scenario": rows}, marks)
        with _writing(self.folder):
            self._path(start).parent.mkdir(exist_ok=True)
            _write_atomically(self._path(start), bytes(dataset.to_netcdf(engine="scipy")))

    def chunks(self) -> Iterator[tuple[int, Chunk]]:
        """The first row and the contents of each chunk that is stored and sound."""
        count = self.manifest["design"]["scenarios"]
        size = self.manifest["chunk_size"]
        for start in range(0, count, size):
            if (path := self._path(start)).exists():
                try:
                    chunk = self._read(path, np.arange(start, min(start + size, count)))
                # SciPy's reader raises whatever a damaged file happens to provoke.
                except Exception:
                    message = f"{path} is damaged or from another sweep, so it counts as not run."
                    warn(message)
                else:
                    yield start, chunk

    def _read(self, path: Path, rows: np.ndarray) -> Chunk:
        with path.open("rb") as file:
            dataset = xr.load_dataset(file, engine="scipy", decode_times=False)
        if dataset.attrs["sweep"] != self.manifest["id"]:
            raise ValueError("another sweep wrote it")
        if not np.array_equal(dataset["scenario"], rows):
            raise ValueError("it holds other rows")
        variables = {}
        stored = (dataset.variables[name] for name in dataset.data_vars)
        for each in sorted(stored, key=lambda each: each.attrs["position"]):
            dims = json.loads(each.attrs["result_dims"])
            variables[each.attrs["result_name"]] = xr.Variable(dims, each.values, each.attrs)
        return unnamed(variables, axes_of(self.manifest))


@contextmanager
def writable(
    folder: Path, manifest: Manifest, require_same: Callable[[Store], None]
) -> Iterator[Store]:
    """The store for this sweep, new or to be resumed, locked against a second writer.

    `require_same` refuses a store that holds another sweep.
    """
    with ExitStack() as stack:
        with _writing(folder):
            # Checked first so that a refusal leaves not even a lock file behind.
            if checked := _existing(folder):
                require_same(checked)
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(folder))
            store = _existing(folder)
            fresh = store is None
            if store is None:
                _write_atomically(folder / MANIFEST, (strict_json(manifest) + "\n").encode())
            elif checked is None or store.manifest != checked.manifest:
                require_same(store)
            for leftover in folder.glob("chunks/.*.partial"):
                leftover.unlink()
        try:
            yield store or Store(folder, manifest)
        except InputError:
            # A call that was refused before its first chunk must not bar the corrected one.
            if fresh and not (folder / "chunks").exists():
                (folder / MANIFEST).unlink(missing_ok=True)
            raise


def _existing(folder: Path) -> Store | None:
    if (folder / MANIFEST).exists():
        return Store.open(folder)
    for name in (name for name in _OWN_FILES if (folder / name).exists()):
        raise InputError(
            f"it holds {name}, which is not from a stored sweep and would be overwritten",
            "Choose another folder.",
            str(folder),
        )
    return None


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write here: {error.strerror or error}",
            "Free some space or choose another folder. Finished chunks are kept, and the same "
            "command resumes.",
            str(folder),
        ) from None


def _write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            # Without this, a power cut could leave the new name on an empty file.
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _plain_names(variables: Mapping[str, xr.Variable]) -> dict[str, str]:
    names = dict.fromkeys([*variables, *(dim for each in variables.values() for dim in each.dims)])
    # xarray calls the dimension of a text's characters string1, string2 and so on.
    return {
        name: name
        if _PLAIN_NAME.fullmatch(name) and not re.fullmatch(r"string\d+", name)
        else f"_{position}"
        for position, name in enumerate(map(str, names))
    }
