"""The assimilation methods: frozen settings, and steps on explicit state. These names are for writing one."""

from assim.methods.base import Context, Method, Outcome, Progress

__all__ = ["Context", "Method", "Outcome", "Progress"]
