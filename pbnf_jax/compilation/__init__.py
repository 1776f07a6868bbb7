"""How things are compiled, kept and waited for. The mathematics knows none of this."""
