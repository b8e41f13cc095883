"""Denoising a signal of 10,000 samples. With declared terms, a visit evaluates only those it moves."""

import jax.numpy as jnp
import numpy as np

import jaxcc

dim = 10_000
clean = np.sign(np.sin(np.linspace(0.1, 40, dim)))
noisy = clean + 0.3 * np.random.default_rng(0).normal(size=dim)
neighbours = np.stack([np.arange(dim - 1), np.arange(1, dim)], axis=1)

misfit = jaxcc.Terms(lambda x, sample: (x - sample) ** 2, data=noisy)
roughness = jaxcc.Terms(lambda pair: jnp.sqrt((pair[1] - pair[0]) ** 2 + 0.01), neighbours)
objective = jaxcc.Structure(misfit, roughness, finish=lambda misfit, roughness: misfit + 2 * roughness)

result = jaxcc.minimize(objective, lower=-2, upper=2, dim=dim, max_evals=5e6, progress=True)
print(result)
print(f"RMS error: {np.std(noisy - clean):.3f} before, {np.std(result.x - clean):.3f} after")
