"""The instructions as a module of LLVM's, with the loop that calls them for each block of lanes."""

from collections.abc import Mapping

from .instructions import Lines

# As in XLA, numbers too small for full precision count as 0. They would be far slower.
_RUN = """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)

define void @run(ptr %inputs, ptr %outputs, ptr %scratch, i64 %blocks) nounwind {{
start:
  %before = alloca i32
  %flushing = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %before)
  store i32 {mode}, ptr %flushing
  call void @llvm.x86.sse.ldmxcsr(ptr %flushing)
  br label %again
again:
  %done = phi i64 [0, %start], [%next, %again]
  %input = getelementptr [{input_bytes} x i8], ptr %inputs, i64 %done
  %output = getelementptr [{output_bytes} x i8], ptr %outputs, i64 %done
  call void @block(ptr %input, ptr %output, ptr %scratch)
  %next = add i64 %done, 1
  %more = icmp slt i64 %next, %blocks
  br i1 %more, label %again, label %end
end:
  call void @llvm.x86.sse.ldmxcsr(ptr %before)
  ret void
}}
"""
# No traps, rounding to the nearest, and both of the bits that flush to zero.
_MODE = 0x1F80 | 0x8000 | 0x40
_MEMORY = "ptr noalias %input, ptr noalias %output, ptr noalias %scratch"
# Tuned for AMD's processors, LLVM would order each block a second time, which takes time with the
# square of its length and gains nothing.
_ATTRIBUTES = 'noinline nounwind alignstack(64) "min-legal-vector-width"="512" "tune-cpu"="skylake"'


def module(lines: Lines, declared: Mapping[str, str], input_bytes: int, output_bytes: int) -> str:
    """The module's text. The bytes are those of one block's inputs and outputs."""
    run = _RUN.format(mode=_MODE, input_bytes=input_bytes, output_bytes=output_bytes)
    opening = f"define internal void @block({_MEMORY}) {_ATTRIBUTES} {{"
    return "\n".join([*declared.values(), run, opening, "start:", *lines, "ret void", "}"])
