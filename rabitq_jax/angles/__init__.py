"""Angle testing: kernels that compare angles through the nearest of a set of projection vectors."""

from rabitq_jax.angles.configurations import Configuration, Reference
from rabitq_jax.angles.kernel import AngleKernel

__all__ = ["AngleKernel", "Configuration", "Reference"]
