"""A compiler for small programs that are run for many inputs, each in one vector lane.

XLA computes one array at a time, through memory. This writes out a model's compartments, so that a
step of an integrator stays in registers, and has LLVM turn that into machine code.
"""

from .programs import compiled_for_rows, prepared_call
from .teams import from_lanes, own_lane
from .tensors import LONG

# The code has a line for each entry. Beyond this it takes long to compile, and gains little.
WIDEST_MODEL = 14

__all__ = ["LONG", "WIDEST_MODEL", "compiled_for_rows", "from_lanes", "own_lane", "prepared_call"]
