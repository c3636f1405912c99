"""LLVM's instructions for loops and branches."""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterator, Mapping
from typing import TypeAlias

from .instructions import Lines
from .memory import Memory

# What a loop hands from round to round: under any key, its type and its first value.
Firsts: TypeAlias = Mapping[Hashable, tuple[str, str]]


@dataclasses.dataclass
class Round:
    """The registers of a loop. The code for its body sets each of the `following` values."""

    # The rounds before this one.
    counter: str
    # As the round begins; and once the loop is closed, as it has ended.
    values: dict[Hashable, str]
    following: dict[Hashable, str] = dataclasses.field(default_factory=dict)


class Blocks(Memory):
    def __init__(self, lanes: int) -> None:
        super().__init__(lanes)
        self._label = "%start"

    @contextlib.contextmanager
    def rounds(self, length: int, firsts: Firsts | None = None) -> Iterator[Round]:
        """A loop of at least one round. Just one is written out, since every block of code adds to
        LLVM's time, and keeps it from handing a stored value straight to a load."""
        firsts = firsts or {}
        if length == 1:
            yield (loop := Round("0", {key: first for key, (_, first) in firsts.items()}))
        else:
            loop = Round(self.name(), {key: self.name() for key in firsts})
            before, body, end = self._label, self.name(), self.name()
            phis = self._entered(body)
            yield loop
            count = self._counted(loop, phis, before)
            phis += self._phis(loop, firsts, before)
            self._branch(self.add(f"icmp ne i64 {count}, {length}"), body, end)
            self._begin(end)
        loop.values = loop.following

    @contextlib.contextmanager
    def while_active(self, active: Hashable, firsts: Firsts) -> Iterator[Round]:
        """A loop that goes on for as long as the value under the key `active` holds in any lane."""
        loop = Round(self.name(), {key: self.name() for key in firsts})
        before, head, body, end = self._label, self.name(), self.name(), self.name()
        phis = self._entered(head)
        self._branch(self.any(loop.values[active]), body, end)
        self._begin(body)
        yield loop
        self._counted(loop, phis, before)
        phis += self._phis(loop, firsts, before)
        self.lines.append(f"br label {head}")
        self._begin(end)

    @contextlib.contextmanager
    def if_any(self, lanes: str, firsts: Firsts | None = None) -> Iterator[Round]:
        """One round, which is skipped unless the truth value holds in some lane."""
        firsts = firsts or {}
        loop = Round("0", {key: first for key, (_, first) in firsts.items()})
        before, body, end = self._label, self.name(), self.name()
        self._branch(self.any(lanes), body, end)
        self._begin(body)
        yield loop
        loop.values = {key: self.name() for key in firsts}
        phis = self._phis(loop, firsts, before)
        self._entered(end).extend(phis)

    def _counted(self, loop: Round, phis: Lines, before: str) -> str:
        """The rounds that have been made, with this one."""
        count = self.add(f"add i64 {loop.counter}, 1")
        phis.append(f"{loop.counter} = phi i64 [0, {before}], [{count}, {self._label}]")
        return count

    def _phis(self, loop: Round, firsts: Firsts, before: str) -> Lines:
        """What gives the loop's registers their values, by the block that the code came from."""
        return [
            f"{loop.values[key]} = phi {kind} [{first}, {before}], "
            f"[{loop.following[key]}, {self._label}]"
            for key, (kind, first) in firsts.items()
        ]

    def _branch(self, condition: str, if_true: str, if_false: str) -> None:
        self.lines.append(f"br i1 {condition}, label {if_true}, label {if_false}")

    def _entered(self, label: str) -> Lines:
        """Goes on into a new block. The result is the place for its first lines."""
        self.lines.append(f"br label {label}")
        self._begin(label)
        return self.gap()

    def _begin(self, label: str) -> None:
        self.lines.append(f"{label[1:]}:")
        self._label = label
        self.in_block = {}
