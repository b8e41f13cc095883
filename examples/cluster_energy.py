"""The Lennard-Jones energy of 100 atoms in a plane: 200 variables, and a great many local minima."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxcc

ATOMS, BOUND, MAX_EVALS = 100, 6.0, 400_000


def squared_distances(vector):
    x, y = vector.reshape(2, ATOMS)
    return (x[:, None] - x) ** 2 + (y[:, None] - y) ** 2


def energy(vector):
    closeness = 1 / (squared_distances(vector) + jnp.eye(ATOMS)) ** 3
    return jnp.sum(jnp.where(jnp.eye(ATOMS, dtype=bool), 0, closeness * (closeness - 2))) / 2


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    result = jaxcc.minimize(
        energy, lower=-BOUND, upper=BOUND, dim=2 * ATOMS, max_evals=MAX_EVALS, progress=True
    )
    print(result)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    result.plot(left).set_ylim(1.05 * result.fun, 0)
    positions = result.x.reshape(2, ATOMS)
    for pair in jnp.argwhere(jnp.triu(squared_distances(result.x) < 1.3, 1)).tolist():
        right.plot(*positions[:, pair], color="0.7", zorder=0)
    right.scatter(*positions)
    right.set(aspect="equal", title=f"energy {result.fun:.1f}")
    figure.savefig("cluster_energy.png")
