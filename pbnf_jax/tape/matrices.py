"""Small factorisations in scalars. A matrix is a list of rows of nodes."""

from collections.abc import Iterator

from pbnf_jax.tape.scalars import ONE, ZERO, Op, Scalars, Unsuited

Matrix = list[list[int]]
_LARGEST_BLOCK = 10


def solve(s: Scalars, rows: Matrix) -> list[int]:
    """The solution for an augmented matrix, by substitution as far as its literal zeros allow."""
    x: dict[int, int] = {}
    for equations, unknowns in _blocks(rows):
        block = [
            [*(row[j] for j in unknowns), s.sub(row[-1], s.total(s.mul(row[j], x[j]) for j in x))]
            for row in equations
        ]
        x.update(zip(unknowns, _eliminate(s, block), strict=True))
    return [x[j] for j in sorted(x)]


def _blocks(rows: Matrix) -> Iterator[tuple[Matrix, list[int]]]:
    """Equations and their unknowns, in an order in which each block needs only earlier ones."""
    unknown = set(range(len(rows)))
    needs = {i: {j for j in unknown if row[j] != ZERO} for i, row in enumerate(rows)}
    while needs:
        for columns in [*sorted(needs.values(), key=len), unknown]:
            block = [i for i in needs if needs[i] <= columns]
            if len(block) == len(columns):
                break
        yield [rows[i] for i in block], sorted(columns)
        needs, unknown = {i: needs[i] - columns for i in needs if i not in block}, unknown - columns


def _eliminate(s: Scalars, rows: Matrix) -> list[int]:
    """Gaussian elimination, with pivots chosen by the values alone."""
    if (n := len(rows)) > _LARGEST_BLOCK:
        raise Unsuited
    for k in range(n):
        for i in range(k + 1, n):
            sizes = (s.apply(Op.ABS, s.stop(rows[j][k])) for j in (k, i))
            swap = ZERO if rows[i][k] == ZERO else s.apply(Op.LT, *sizes)
            pairs = list(zip(rows[k][k:], rows[i][k:], strict=True))
            rows[k][k:] = [s.select(swap, b, a) for a, b in pairs]
            rows[i][k:] = [s.select(swap, a, b) for a, b in pairs]
        for row in rows[k + 1 :]:
            factor = row[k] and s.div(row[k], rows[k][k])
            for j in range(k + 1, n + 1):
                row[j] = s.sub(row[j], s.mul(factor, rows[k][j]))
    solution: list[int] = []
    for k in reversed(range(n)):
        rest = s.total(map(s.mul, rows[k][k + 1 :], solution))
        solution.insert(0, s.div(s.sub(rows[k][n], rest), rows[k][k]))
    return solution


def triangle(s: Scalars, rows: Matrix) -> Matrix:
    """The R of a QR factorisation, by Householder's reflections with LAPACK's signs."""
    for k in range(min(len(rows), len(rows[0]))):
        head, *below = (row[k] for row in rows[k:])
        rest = s.total(map(s.mul, below, below))
        in_place = s.apply(Op.EQ, rest, ZERO)
        length = s.apply(Op.SQRT, s.add(s.mul(head, head), rest))
        length = s.select(s.apply(Op.LT, head, ZERO), s.times(-1, length), length)
        normal = [s.add(head, length), *below]
        weight = s.select(in_place, ZERO, s.div(ONE, s.mul(length, normal[0])))
        for j in range(k + 1, len(rows[0])):
            share = s.mul(weight, s.total(map(s.mul, normal, (row[j] for row in rows[k:]))))
            for row, part in zip(rows[k:], normal, strict=True):
                row[j] = s.sub(row[j], s.mul(share, part))
        for row in rows[k:]:
            row[k] = ZERO
        rows[k][k] = s.select(in_place, head, s.times(-1, length))
    return rows
