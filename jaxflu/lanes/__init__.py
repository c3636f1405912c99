"""A `vmap` that suits a processor's vector instructions."""

from .mapping import lanewise

__all__ = ["lanewise"]
