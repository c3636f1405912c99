"""The method for large problems, which needs only gradients."""

from .method import Gradient

__all__ = ["Gradient"]
