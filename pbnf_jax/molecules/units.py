"""From atomic units to the spectroscopist's, by CODATA 2018."""

DALTON = 1822.888486209  # electron masses
HARTREE = 219474.6313632  # cm⁻¹
ANGSTROM = 1 / 0.529177210903  # bohr
