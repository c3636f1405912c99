"""Machine code for this processor: LLVM makes it and loads it, and ctypes calls it."""

import bisect
import ctypes
import functools
import importlib.util
import math
import os
import platform
import re
import sys
import threading
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..packing import Type
from .lowering import Lowered, offsets

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)
# In a virtual machine, touching 60 MB of fresh memory can take longer than the solve that needs it.
_MOST_KEPT_BYTES = 128_000_000
# Earlier versions read another form of LLVM's text.
_OLDEST_LLVMLITE = (0, 46)
_linking = threading.Lock()


class Code(NamedTuple):
    """As `Lowered`, with an object file in place of the module."""

    object_file: bytes
    lanes: int
    scratch_bytes: int
    outputs: list[Type]


@functools.cache
def is_supported() -> bool:
    """Whether this platform has native code."""
    on_platform = (sys.platform, platform.machine()) == ("linux", "x86_64")
    return on_platform and importlib.util.find_spec("llvmlite") is not None


def require_llvmlite() -> None:
    """Raise `ImportError` for too old an llvmlite, which another package may have installed."""
    import llvmlite

    version = tuple(map(int, re.findall(r"\d+", llvmlite.__version__)[:2]))
    if version < _OLDEST_LLVMLITE:
        oldest = ".".join(map(str, _OLDEST_LLVMLITE))
        raise ImportError(f"llvmlite is {llvmlite.__version__}, and {oldest} or later is needed")


@functools.cache
def _llvm() -> Any:
    # It takes a tenth of a second to import.
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@functools.cache
def _features() -> Any:
    return _llvm().get_host_cpu_features()


def widest() -> int:
    """The doubles that one of this processor's instructions takes."""
    return 8 if _features().get("avx512dq") else 4


def _processor(optimise: bool = True) -> Any:
    """What chooses the instructions. It serves one thread at a time."""
    name = _llvm().get_host_cpu_name()
    features = _features().flatten()
    target = _llvm().Target.from_default_triple()
    return target.create_target_machine(
        name, features, opt=2 if optimise else 0, reloc="pic", codemodel="small"
    )


def compiled(text: Lowered, optimise: bool) -> Code:
    """The module's machine code. Unless told to `optimise`, this takes a third of the time, and
    the code takes twice as long.

    The graph has done what LLVM's optimiser would, so only instructions are left to choose.
    """
    parsed = _llvm().parse_assembly(text.module, _llvm().create_context())
    parsed.verify()
    return Code(
        object_file=_processor(optimise).emit_object(parsed),
        lanes=text.lanes,
        scratch_bytes=text.scratch_bytes,
        outputs=text.outputs,
    )


@functools.cache
def _linker() -> Any:
    return _llvm().create_lljit_compiler(_processor(), use_jit_link=True, suppress_errors=True)


class Loaded:
    """Machine code in this process's memory. Calling it runs it for each row of inputs."""

    def __init__(self, code: Code) -> None:
        builder = _llvm().JITLibraryBuilder()
        builder.add_object_img(code.object_file)
        builder.add_current_process().export_symbol("run")
        with _linking:
            # The code stays in memory for as long as this does.
            self._library = builder.link(_linker(), os.urandom(8).hex())
        self._run = _SIGNATURE(self._library["run"])
        self._code = code
        self.output_size = offsets(code.outputs)[-1]

    def once(self, inputs: Float[np.ndarray, " inputs"]) -> Float[np.ndarray, " outputs"]:
        """Run a program that was compiled for one input."""
        outputs = np.empty(self.output_size)
        self._on(inputs, outputs, 1)
        return outputs

    def __call__(self, rows: Float[np.ndarray, "rows inputs"]) -> Float[np.ndarray, "rows outputs"]:
        lanes = self._code.lanes
        count, size = rows.shape
        blocks = -(-count // lanes)
        # The last row fills the last block.
        padded = rows[np.minimum(np.arange(blocks * lanes), count - 1)] if count % lanes else rows
        inputs = _aligned(blocks, size, lanes)
        outputs = _aligned(blocks, self.output_size, lanes)
        inputs[:] = padded.reshape(blocks, lanes, size).swapaxes(1, 2)
        self._on(inputs, outputs, blocks)
        return outputs.swapaxes(1, 2).reshape(blocks * lanes, self.output_size)[:count]

    def _on(self, inputs: np.ndarray, outputs: np.ndarray, blocks: int) -> None:
        scratch = _idle.taken(self._code.scratch_bytes)
        self._run(_address(inputs), _address(outputs), scratch.address, blocks)
        _idle.keep(scratch)


class _Scratch(NamedTuple):
    """The memory that one call works in."""

    size: int
    address: int
    memory: np.ndarray


class _IdleScratch:
    """Scratch memory between calls, since fresh memory is slow to touch. There are at most as many
    pieces as calls have run at once."""

    def __init__(self) -> None:
        self._by_size: list[_Scratch] = []
        self._lock = threading.Lock()

    def taken(self, size: int) -> _Scratch:
        """The smallest piece that is large enough, or else a new one in place of the smallest."""
        with self._lock:
            for place, piece in enumerate(self._by_size):
                if piece.size >= size:
                    return self._by_size.pop(place)
            del self._by_size[:1]
        memory = _aligned(size // 8)
        return _Scratch(size=size, address=_address(memory), memory=memory)

    def keep(self, piece: _Scratch) -> None:
        if piece.size <= _MOST_KEPT_BYTES:
            with self._lock:
                bisect.insort(self._by_size, piece, key=lambda each: each.size)


_idle = _IdleScratch()


def _aligned(*shape: int) -> np.ndarray:
    """An array that starts a line of the processor's cache."""
    memory = np.empty(math.prod(shape) + 8)
    return memory[-_address(memory) % 64 // 8 :][: math.prod(shape)].reshape(shape)


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]
