"""The `native` backend: a compiler for small programs, through LLVM.

XLA computes one array at a time, through memory. This writes out a model's compartments, so that a
step of an integrator stays in registers. A vector instruction works on several numbers, each in a
*lane*, and the lanes hold rows, members of a team, or neighbouring time steps.

The passes, in order: `translate` turns a traced program into a `graph`, shortening its loops with
`chains` and `hoisting`; `verify` checks it; `schedule` and `registers` order it; `assembly` writes
LLVM's text; and `machine` makes and loads the machine code. `ops` lists the graph's operations.
"""
