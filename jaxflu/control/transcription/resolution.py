"""The steps of a solve: as many in each interval, with spare ones that end on its jumps."""

from typing import NamedTuple

from jaxtyping import Array, PyTree

from ...integrate.integrator import Integrator
from ...integrate.jumps import Jumps, find_jumps
from ...integrate.mesh import Demand, Mesh, nodes
from ...integrate.system import Moment, Operands, System
from ...model.problem import Problem, spec_of
from ..lowering.form import as_written

MAX_STEPS = 1_000_000
# Automatic refinement stops at this many steps times compartments.
_MOST_REFINED_STATES = 4_000_000


class Resolution(NamedTuple):
    """The steps that a solve takes, and what takes them."""

    integrator: Integrator
    # Regular steps to an interval, and spare ones for the jumps in it.
    substeps: int
    spare: int = 0
    # Whether the jumps' times will be differentiated.
    moving: bool = False

    def for_hessians(self) -> "Resolution":
        """The same steps, in the form whose second derivatives compile fastest."""
        return self._replace(integrator=self.integrator._replace(loops_over_stages=True))


def most_substeps(problem: Problem) -> int:
    """The most steps to an interval that a solve takes unasked, or that its status advises."""
    states = spec_of(problem).state_layout.size
    return min(MAX_STEPS // 4, _MOST_REFINED_STATES // states) // problem.intervals


def watched_for_jumps(moment: Moment) -> list[PyTree]:
    """All that a solution reads between its nodes."""
    spec = spec_of(moment.problem)
    form = as_written(spec)
    formulas = (*form.formulas, *spec.outcomes.values())
    return [form.path(moment), Operands(formulas)(moment), Operands(formulas, "peak")(moment)]


def jumps_by_interval(system: System, substeps: int) -> tuple[Array, Jumps]:
    """The regular edges, and the jumps of all that a solve reads."""
    regular = nodes(system.problem, system.problem.intervals * substeps)
    watched = watched_for_jumps if system.spec.may_read_time else None
    changes = [regular[substeps::substeps]]
    # On short intervals a control changes too little at a time for its bends to matter.
    bends = changes if substeps > 1 and system.spec.controls else []
    return regular, find_jumps(system, regular, changes, watched, bends)


def mesh_by_interval(
    system: System, substeps: int, spare: int, moving: bool
) -> tuple[Mesh, Demand]:
    """The mesh of a solve, and how many spare steps it should have had."""
    regular, jumps = jumps_by_interval(system, substeps)
    mesh, demand = Mesh.by_interval(regular, system.problem.intervals, jumps, spare, moving)
    return mesh.of_remainder(system.problem), demand
