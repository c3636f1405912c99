"""One program for many inputs: side by side, to suit vector instructions, or in turn."""

from .in_turn import map_first
from .mapping import lanewise

__all__ = ["lanewise", "map_first"]
