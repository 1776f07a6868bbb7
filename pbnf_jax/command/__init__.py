"""The ``pbnf`` command: its options, and what it does with them."""
