"""How each of JAX's primitives acts on series. Importing this fills the interpreter's table."""

from pbnf_jax.jet.rules import control, elementary, factors, kinks, poles, powers, spectra

__all__ = ["control", "elementary", "factors", "kinks", "poles", "powers", "spectra"]
