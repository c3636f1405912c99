"""LLVM's instructions for loops."""

import contextlib
from collections.abc import Iterator, Mapping

from .memory import Memory


class Blocks(Memory):
    def __init__(self, lanes: int) -> None:
        super().__init__(lanes)
        self._label = "%start"

    @contextlib.contextmanager
    def rounds(
        self, carried: Mapping[str, tuple[str, str]], length: int | None, active: str | None = None
    ) -> Iterator[tuple[str, dict[str, str]]]:
        """A loop of `length` rounds, which also ends once no lane is `active`.

        `carried` has the type and the first value for each name. This yields the register that
        counts the rounds, and a dictionary to put each name's next value in.
        """
        before = self._label
        head, body, end, counter = (self.name() for _ in range(4))
        self.lines.append(f"br label {head}")
        self._begin(head)
        phis = self.gap()
        going = self.add(f"icmp ne i64 {counter}, {length}") if length else "true"
        if active:
            going = self.add(f"and i1 {going}, {self.any(active)}")
        self.lines.append(f"br i1 {going}, label {body}, label {end}")
        self._begin(body)
        following: dict[str, str] = {}
        yield counter, following
        following[counter] = self.add(f"add i64 {counter}, 1")
        for name, (kind, first) in {counter: ("i64", "0"), **carried}.items():
            sources = f"[{first}, {before}], [{following[name]}, {self._label}]"
            phis.append(f"{name} = phi {kind} {sources}")
        self.lines.append(f"br label {head}")
        self._begin(end)

    def _begin(self, label: str) -> None:
        self.lines.append(f"{label[1:]}:")
        self._label = label
        self.in_block = {}
