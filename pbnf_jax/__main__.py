"""``python -m pbnf_jax`` is the ``pbnf`` command."""

from pbnf_command import main

if __name__ == "__main__":
    raise SystemExit(main())
