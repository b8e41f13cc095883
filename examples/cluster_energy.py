"""The Lennard-Jones energy of 100 atoms in a plane: 200 variables, and a great many local minima."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcc

ATOMS, BOUND, MAX_EVALS = 100, 6.0, 300_000
PAIRS = np.triu_indices(ATOMS, 1)


def squared_distances(atoms):
    return sum((axis[PAIRS[0]] - axis[PAIRS[1]]) ** 2 for axis in atoms.T)


def energy(atoms):
    closeness = 1 / squared_distances(atoms) ** 3
    return jnp.sum(closeness * (closeness - 2))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    corner = np.full((ATOMS, 2), BOUND)  # The bounds have a row for each atom, and so will the points.
    result = jaxcc.minimize(energy, -corner, corner, jac="autodiff", max_evals=MAX_EVALS, progress=True)
    print(result)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    result.plot(left).set_ylim(1.02 * result.fun, 0.8 * result.fun)
    for pair in np.transpose(PAIRS)[squared_distances(result.x) < 1.3]:
        right.plot(*result.x[pair].T, color="0.7", zorder=0)
    right.scatter(*result.x.T)
    right.set(aspect="equal", title=f"energy {result.fun:.1f}")
    figure.savefig("cluster_energy.png")
