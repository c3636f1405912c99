"""The steps of a solve: as many in each interval, with spare ones that end on its jumps."""

from typing import NamedTuple

from jaxtyping import Array, PyTree

from ...integrate.jumps import Jumps, find_jumps
from ...integrate.mesh import Demand, Mesh, nodes
from ...integrate.runge_kutta import Solver
from ...integrate.system import Moment, Operands, System
from ...model.problem import spec_of
from ..lowering.form import as_written


class Resolution(NamedTuple):
    solver: Solver
    # Regular steps to an interval, and spare ones for the jumps in it.
    substeps: int
    spare: int = 0
    # Whether the jumps' times will be differentiated.
    moving: bool = False
    # Whether the steps are for our own compiler, rather than for XLA.
    native: bool = False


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
    return regular, find_jumps(system, regular, [regular[substeps::substeps]], watched)


def mesh_by_interval(
    system: System, substeps: int, spare: int, moving: bool
) -> tuple[Mesh, Demand]:
    regular, jumps = jumps_by_interval(system, substeps)
    return Mesh.by_interval(regular, system.problem.intervals, jumps, spare, moving)
