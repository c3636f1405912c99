"""Whether a folder holds this very sweep, so that its chunks and new ones belong together."""

import dataclasses

import numpy as np

from ..designs.design import Design
from ..errors import InputError, warn, withheld_warnings
from ..model.file import dumps, loads
from ..model.problem import Problem, restructured
from ..runtime.settings import default_device
from .chunk import CONVERGED, Key
from .job import Job
from .manifest import Manifest
from .store import MANIFEST, Store

# What the first release did, which had no such options to record.
_UNRECORDED = {"guess": None, "tolerance": None}
# These are recorded only for a sweep by chance.
_OF_RUNS = ("runs", "seed", "leap")
_ROWS_REPEATED = 4
_AGREEMENT = 1e-5


def require_same(store: Store, *, manifest: Manifest, job: Job, design: Design) -> None:
    """Refuse the store unless it was begun with this problem, these scenarios and these options."""
    stored = store.manifest
    notes = []
    first_release = "precision" not in stored["options"]
    begun = _UNRECORDED | stored["options"]
    if first_release:
        begun["precision"] = _precision_of(store) or job.precision
        begun["starts"] = job.starts if job.starts == 1 else None
        if job.mode == "solve" and job.starts is None:
            notes.append(
                "was begun by a release that solved from one start, so its stored scenarios were "
                "not searched for better optima, and have optima = 0."
            )
    differences = []
    if any(stored["design"].get(key) != manifest["design"][key] for key in ("sha256", "kind")):
        differences.append("other scenarios")
    for option, value in (dict.fromkeys(_OF_RUNS) | manifest["options"]).items():
        if begun.get(option) != value:
            was = f" (it was begun in {begun[option]})" if option == "precision" else ""
            differences.append(f"another choice of {option}{was}")
    other_libraries = stored["libraries"] != manifest["libraries"]
    if not _same_problem(stored, manifest, job.problem):
        # The digest of Python functions holds for one version of the code that traces them.
        undecided = (first_release or other_libraries) and stored["problem"]["file"] is None
        if not (undecided and not differences and _gives_stored_results(store, job, design)):
            differences.insert(0, "another problem")
        notes.append(
            "was begun by other versions, so the problem's Python functions could only be "
            "recognised by repeating a few stored scenarios."
        )
    if differences:
        raise InputError(
            f"it holds a different sweep, with {' and '.join(differences)}",
            "Choose another folder, or repeat the first command to resume that sweep.",
            str(store.folder),
        )
    if other_libraries:
        notes.append(f"was begun with other library versions; {MANIFEST} lists them.")
    for note in notes:
        warn(f"{store.folder} {note}")


def _same_problem(stored: Manifest, manifest: Manifest, problem: Problem) -> bool:
    """Whether the two are the same, labels and the unit of time aside, which change no number."""
    if stored["problem"]["sha256"] == manifest["problem"]["sha256"]:
        return True
    if not stored["problem"]["file"] or not manifest["problem"]["file"]:
        return False
    try:
        with withheld_warnings():
            earlier = loads(stored["problem"]["file"])
    except InputError:
        return False
    one, other = (dumps(restructured(each, labels={}, time_unit="")) for each in (earlier, problem))
    return one == other


def _is_computed(key: Key) -> bool:
    return key.role in ("outcome", "state") or key in (
        Key("result", n) for n in ("objective", "r0")
    )


def _precision_of(store: Store) -> str | None:
    """The precision that the stored numbers show, unless they are all too round to tell."""
    with withheld_warnings():
        for _, chunk in store.chunks():
            found = [each.values.ravel() for key, each in chunk.items() if _is_computed(key)]
            numbers = np.concatenate([np.zeros(0), *found])
            numbers = numbers[np.isfinite(numbers)]
            if (numbers.astype(np.float32) != numbers).any():
                return "float64"
            if (numbers * 256 % 1).any():
                return "float32"
    return None


def _gives_stored_results(store: Store, job: Job, design: Design) -> bool:
    """Whether scenarios from all over the stored part come out again as they were stored."""
    if job.mode == "solve" and "starts" not in store.manifest["options"]:
        job = dataclasses.replace(job, starts=1)
    with withheld_warnings():
        sound = [
            (start + row, {k: np.array(q.values[row]) for k, q in chunk.items() if _is_computed(k)})
            for start, chunk in store.chunks()
            for rows in [np.flatnonzero(chunk[CONVERGED].values)]
            for row in sorted({*rows[:1], *rows[-1:]})
        ]
    for at in np.unique(np.linspace(0, len(sound) - 1, min(len(sound), _ROWS_REPEATED), dtype=int)):
        row, stored = sound[at]
        again = job.run(design.rows(row, row + 1), default_device(), lambda: False)
        if stored.keys() != set(filter(_is_computed, again)):
            return False
        for key, values in stored.items():
            # An optimum fixes the objective far more closely than anything else.
            loose = job.precision == "float32" or (job.mode == "solve" and key.role != "result")
            allowed = _AGREEMENT * (100 if loose else 1) * np.abs(np.nan_to_num(values)).max()
            if again[key].shape[1:] != values.shape or not np.allclose(
                again[key][0], values, rtol=0, atol=allowed, equal_nan=True
            ):
                return False
    return True
