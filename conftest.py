import jax

import pbnf_jax  # noqa: F401  (turns on float64 before any test builds an array)

jax.config.update("jax_numpy_rank_promotion", "raise")
