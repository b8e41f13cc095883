"""FastFractal "DoubleDip" (MacNish), which is f7 of CEC 2008."""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.problem.structure import Terms

# At each scale, the unit interval is cut into that many cells. A cell has up to two dips.
_CELLS = [(scale, cell) for scale in (1, 2, 4) for cell in range(1, scale + 1)]
_UNIFORMS = 16384  # The length of the table that widths and centres are read from.
_COUNTS = 256  # The length of the table of how many dips a cell has.


def _uniforms(seed: int) -> np.ndarray:
    states = [seed]
    for _ in range(_UNIFORMS + 1):
        states.append((1664525 * states[-1] + 1013904223) % 2**32)
    return np.array(states[2:]) / (2**32 - 1)


def _dips(dim: int, seed: int) -> np.ndarray:
    """Shape (variables, 3, dips): each dip's centre, 2 / width, and depth (0 where there is none)."""
    uniforms = _uniforms(seed)
    counts = np.floor(3 * uniforms[:_COUNTS])
    dips = []
    for scale, cell in _CELLS:
        entry = 6 * np.arange(dim) + scale + cell
        for dip in range(2):
            width = 1 / (scale * (2 - uniforms[(entry + 2 * dip) % _UNIFORMS]))
            centre = (cell - uniforms[(entry + 2 * dip + 1) % _UNIFORMS]) / scale
            dips.append([centre, 2 / width, np.where(dip < counts[entry % _COUNTS], width, 0)])
    table = np.transpose(dips)
    # No variable has all 14: put those that exist first, and drop the slots that none uses.
    table = np.take_along_axis(table, np.argsort(table[:, 2:] == 0, axis=2, kind="stable"), axis=2)
    return table[..., : max(1, np.count_nonzero(table[:, 2], axis=1).max())]


def _depth(pair: Array, dips: Array) -> Array:
    previous = pair[0] - jnp.trunc(pair[0])
    position = pair[1] + 4 * (previous * (1 - previous)) ** 2

    def dip(centre: Array, steepness: Array, depth: Array) -> Array:
        # No dip is wider than the period, so only its nearest image counts. The cubic is 0 at its rim.
        distance = position - centre
        square = ((distance - jnp.round(distance)) * steepness) ** 2
        square = jnp.where(square > 1, 1, square)
        return depth * (((193 - 96 * square) * square - 98) * square + 1)

    return functools.reduce(operator.add, (dip(*dips[:, number]) for number in range(dips.shape[1])))


def fractal_terms(dim: int, seed: int) -> Terms:
    """Each variable's term also reads the variable before it."""
    variables = np.arange(dim)
    return Terms(_depth, np.stack([np.roll(variables, 1), variables], axis=1), data=_dips(dim, seed))
