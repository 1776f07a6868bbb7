"""Poincaré-Birkhoff normal forms with JAX."""

import jax

jax.config.update("jax_enable_x64", True)
