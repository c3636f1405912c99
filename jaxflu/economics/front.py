"""The result of `tradeoff`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ..control.solution import Solution
from ..errors import unknown
from ..integrate import tables
from ..model.problem import Problem, spec_of

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

# What each point has besides its two outcomes.
KEYS = ("slope", "converged")
KINDS = ("front",)
_MARKED = 4


@dataclass(frozen=True, eq=False)
class Tradeoff:
    """The Pareto front of the two outcomes in `between`, from the least of the second to its most.

    Each point of `front` maps the two names to their values, and has `converged` and the `slope`:
    the change in the first outcome for one more unit of the second. At the ends, and wherever no
    limit binds, that is the slope of the line to the next point. `solutions` has their policies.
    """

    problem: Problem = field(repr=False)
    between: tuple[str, str]
    front: tuple[dict[str, float | bool], ...]
    solutions: tuple[Solution, ...] = field(repr=False)
    converged: bool
    status: str

    def _columns(self) -> dict[str, list[float | bool]]:
        """The points, with the value of each decision."""
        columns = {key: [point[key] for point in self.front] for key in (*self.between, *KEYS)}
        for rows in zip(*(each._decision_rows() for each in self.solutions), strict=True):
            heading = rows[0][0]
            while heading in columns:
                heading = f"decision_{heading}"
            columns[heading] = [row[1] for row in rows]
        return columns

    def _policies(self) -> dict[str, np.ndarray]:
        """Every point's trajectory in one table, whose first column counts the points from 1."""
        parts = [each._columns() for each in self.solutions]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        numbers = np.repeat(np.arange(1, len(parts) + 1), len(parts[0]["t"]))
        return {tables.claim("point", set(columns)): numbers} | columns

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row for each point."""
        import pandas

        return pandas.DataFrame(self._columns())

    def plot(self, kind: str = "front") -> "Figure":
        """The "front", with the policies at a few of its points."""
        from ..integrate import figures
        from ..plots.front import Front, Policy, plot_front
        from ..plots.style import plain_label, time_label

        if kind not in KINDS:
            raise unknown("kind of plot", kind, KINDS)
        problem = self.problem
        sound = [index for index, point in enumerate(self.front) if point["converged"]]
        # The ends are all or nothing, so the marked points lie between them.
        places = np.linspace(0, len(sound) - 1, 2 * _MARKED + 1)[1::2].round().astype(int)
        policies = []
        for index in dict.fromkeys(sound[place] for place in places if sound):
            solution = self.solutions[index]
            panels = [*figures.control_panels(solution), *figures.timetable_panels(solution)]
            decided = (f"{name} = {value:.4g}" for name, value, _, _ in solution._decision_rows())
            policies.append(Policy(index, panels, ", ".join(decided)))
        columns = self._columns()
        front = Front(
            title=spec_of(problem).title,
            labels=[plain_label(problem, name) for name in self.between],
            values=np.array([columns[name] for name in self.between], float),
            converged=np.array(columns["converged"]),
        )
        return plot_front(front, policies, time_label(problem))
