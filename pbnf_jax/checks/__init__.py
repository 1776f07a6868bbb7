"""Checks of inputs, memory and digits, and the errors that report them."""
