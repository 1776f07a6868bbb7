"""From the end of Newton's iteration to the modes there."""

from jax import Array

from pbnf_jax.checks.status import Status, first_failure
from pbnf_jax.compilation.stage import Stage
from pbnf_jax.equilibrium.diagonalize import Spectrum, diagonalize
from pbnf_jax.equilibrium.newton import CriticalPoint
from pbnf_jax.equilibrium.tracking import relabel


@Stage
def linearize(point: CriticalPoint, reference: Array | None) -> Spectrum:
    """The modes, in the standard order or in that of a nearby symplectic matrix."""
    spectrum = diagonalize(point.hessian)
    if reference is not None:
        spectrum = relabel(reference, spectrum)
    status = first_failure(
        (point.status == Status.NOT_CONVERGED, Status.NOT_AN_EQUILIBRIUM),
        (point.status != Status.OK, point.status),
        (point.degenerate, Status.ZERO_EIGENVALUE),
        (True, spectrum.status),
    )
    return spectrum._replace(status=status)
