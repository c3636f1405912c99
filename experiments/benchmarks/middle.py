"""Models of every size: the first answer in a new process with no cache, and a repeat, beside the
faster of IPOPT and fatrop once it has been built.

python middle.py                    the four files, and each family at some sizes; draws the figure
python middle.py ages=7 named=33    those only
python middle.py --alone ages=7     without the peer
"""

import contextlib
import math
import multiprocessing
import os
import statistics
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from harness import ROOT, median_seconds, path_of, print_table, timed
from middle_models import by_age, viruses, written_out
from peer import Peer

import jaxflu as jf

FAMILIES = {"ages": by_age, "named": written_out, "viruses": viruses}
TITLES = {"ages": "Vaccine by age", "named": "Stages written out", "viruses": "Several viruses"}
FILES = ("viruses-4", "ages-4", "stages-29", "ages-16")
# These include both sides of the sizes at which the plan changes.
SIZES = (
    *(f"ages={count}" for count in (2, 3, 6, 7, 11, 12, 39, 40, 100, 250)),
    *(f"named={count}" for count in (3, 7, 8, 13, 14, 60)),
    *(f"viruses={count}" for count in (2, 3, 6, 7, 8, 11, 16)),
)
# The peer gets so long for each solver, building included. It is not tried on models with more
# compartments than these, which it would not build in that time.
PEER_SECONDS = 60
MOST_FOR_PEER = {"ages": 28, "named": 30, "stages": 30, "viruses": 64}
SPAWN = multiprocessing.get_context("spawn")


class Row(NamedTuple):
    name: str
    compartments: int
    how: str
    objective: str
    first: float
    again: float
    # From one start, as the peer solves.
    unsearched: float
    peer_first: float = math.nan
    peer_again: float = math.nan


def ours(name: str, path: Path) -> Row:
    warnings.simplefilter("ignore", jf.JaxfluWarning)
    problem = jf.load(path)
    first, solution = timed(lambda: jf.solve(problem))

    def repeated(starts: int | None) -> float:
        seconds = timed(lambda: jf.solve(problem, starts=starts))[0]
        if seconds > 0.5:
            return seconds
        return median_seconds(lambda: jf.solve(problem, starts=starts), 5)

    again = repeated(None)
    has_searched = "no search" not in solution.execution["reason"]
    return Row(
        name=name,
        compartments=sum(value.size for value in problem.initial.values()),
        how=f"{solution.method}, {solution.execution['backend']}",
        objective=f"{solution.objective:.7g}" if solution.converged else "not converged",
        first=first,
        again=again,
        unsearched=repeated(1) if has_searched else again,
    )


def peer_solves(path: Path, solver: str, results: Connection) -> None:
    """Sends the seconds of building, and of the solve, for each start that converges."""
    building, peer = timed(lambda: Peer(path, solver, 1e-6))
    for share in (0.1, 0.02, 0.5):
        seconds, found = timed(lambda share=share: peer.solve(share=share))
        if math.isfinite(found):
            results.send((building, seconds))


def theirs(path: Path) -> tuple[float, float]:
    """The quickest solve to any optimum, with its building and without. Neither solver can be told
    to stop, so each has a process of its own."""
    times = []
    for solver in ("ipopt", "fatrop"):
        receiving, sending = SPAWN.Pipe(duplex=False)
        process = SPAWN.Process(target=peer_solves, args=(path, solver, sending))
        process.start()
        sending.close()
        end = time.monotonic() + PEER_SECONDS
        if times:
            # The first solver has shown about how long building takes.
            end = min(end, time.monotonic() + 2 * min(map(sum, times)) + 3)
        with contextlib.suppress(EOFError):
            while receiving.poll(max(end - time.monotonic(), 0)):
                times.append(receiving.recv())
                # No start that takes longer than the best could matter.
                end = min(end, time.monotonic() + min(seconds for _, seconds in times) + 0.5)
        process.kill()
        process.join()
    return min(map(sum, times), default=math.nan), min((t for _, t in times), default=math.nan)


def measure(name: str, with_peer: bool) -> Row:
    family, _, size = name.partition("=")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.toml" if size else path_of(f"middle/{name}")
        if size:
            path.write_text(FAMILIES[family](int(size)))
        with ProcessPoolExecutor(1, SPAWN) as pool:
            row = pool.submit(ours, name, path).result()
        if with_peer and row.compartments <= MOST_FOR_PEER[family.partition("-")[0]]:
            first, again = theirs(path)
            row = row._replace(peer_first=first, peer_again=again)
    return row


def draw(rows: list[Row]) -> None:
    """The figure of the manual. Each of the four files belongs to one of the families."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    axes = figure.subplots(1, len(FAMILIES), sharey=True)
    lines = {
        "first": ("jaxflu, first answer", "C0", "--"),
        "again": ("jaxflu, repeat", "C0", "-"),
        "peer_first": ("CasADi, first answer", "C1", "--"),
        "peer_again": ("CasADi, repeat", "C1", "-"),
    }
    for axis, family in zip(axes, FAMILIES, strict=True):
        own = [row for row in rows if row.name.replace("stages", "named").startswith(family)]
        own.sort(key=lambda row: row.compartments)
        for field, (label, colour, style) in lines.items():
            seconds = [getattr(row, field) for row in own]
            sizes = [row.compartments for row in own]
            axis.loglog(sizes, seconds, style, color=colour, marker="o", markersize=3, label=label)
        axis.set(title=TITLES[family], xlabel="compartments", xlim=(2, 1300))
        axis.grid(alpha=0.3)
    axes[0].set_ylabel("seconds")
    axes[0].legend(loc="lower right", frameon=False)
    figure.savefig(ROOT / "docs" / "figures" / "size.png", dpi=110)


def main() -> None:
    os.environ["JAXFLU_CACHE"] = ""
    names = [word for word in sys.argv[1:] if word != "--alone"]
    rows = []

    def shown(name: str) -> tuple[object, ...]:
        rows.append(row := measure(name, "--alone" not in sys.argv))
        times = *row[4:], row.peer_again / row.again
        return f"`{name}`", *row[1:4], *(f"{x:.3g}" if math.isfinite(x) else "" for x in times)

    header = ("problem", "compartments", "method and backend", "objective", "first, s", "again, s")
    more = ("from one start, s", "peer's first, s", "peer again, s", "ratio")
    print_table((*header, *more), map(shown, names or (*FILES, *SIZES)))
    middling = [row for row in rows if row.compartments >= 12 and math.isfinite(row.peer_again)]
    if middling:
        mean = statistics.geometric_mean(row.peer_again / row.again for row in middling)
        print(f"\nWith 12 compartments or more, the geometric mean of the ratios is {mean:.1f}.")
        mean = statistics.geometric_mean(row.peer_again / row.unsearched for row in middling)
        print(f"From one start, it is {mean:.1f}.")
    if not sys.argv[1:]:
        draw(rows)


if __name__ == "__main__":
    main()
