"""``python -m pbnf_jax`` is the ``pbnf`` command."""

from pbnf_jax.command.options import main

if __name__ == "__main__":
    raise SystemExit(main())
