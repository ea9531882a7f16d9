"""Angle testing: kernels that compare angles through the nearest of a set of projection vectors."""

from rabitq_jax.angles.configurations import Configuration

__all__ = ["Configuration"]
