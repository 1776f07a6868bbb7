"""Cases computed with a separate 200-bit solver."""

import json
from pathlib import Path

import numpy as np

REFERENCES = json.loads((Path(__file__).parent / "data" / "references.json").read_text())
QUANTUM = json.loads((Path(__file__).parent / "data" / "quantum.json").read_text())


def table(name, cases=REFERENCES):
    """The action coefficients of a case, keyed by their powers."""
    rows = cases[name]["coefficients"]
    return {tuple(map(int, key.split())): value for key, value in rows.items()}


def assert_coefficients(form, expected, tolerance=1e-11):
    """Each coefficient is within `tolerance` of the largest of its degree."""
    for powers, value in expected.items():
        largest = max(abs(v) for k, v in expected.items() if sum(k) == sum(powers))
        np.testing.assert_allclose(
            form.coefficient(powers), value, rtol=0, atol=tolerance * largest, err_msg=str(powers)
        )


def assert_errors(form, expected):
    """No estimate is below a tenth of the true error, and the median is within 300 times it."""
    true = np.array([abs(float(form.coefficient(k)) - value) for k, value in expected.items()])
    estimates = np.array([float(form.error(powers)) for powers in expected])
    assert (estimates >= true / 10).all()
    # The reference itself is rounded to float64.
    rounding = 1e-17 * np.abs(list(expected.values())) + 1e-300
    assert np.median(estimates / np.maximum(true, rounding)) < 300
