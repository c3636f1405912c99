"""The interior-point method, which users know as the direct one."""

from .method import InteriorPoint

__all__ = ["InteriorPoint"]
