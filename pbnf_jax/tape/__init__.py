"""A function as data: a tape of scalar instructions, which one compiled machine can run.

Compiling a long function takes far longer than expanding it. So where it consists of ordinary
arithmetic, it is flattened into scalars, differentiated there, and never compiled at all.
"""
