"""Eight seeds of DECC-ML in one vmap, as an accelerator would run them."""

import jax

import jaxcc

jax.config.update("jax_enable_x64", True)

problem = jaxcc.suites.cec2008(4, dim=25)
algorithm = jaxcc.decc_ml()
keys = jax.random.split(jax.random.key(0), 8)

results = jax.vmap(lambda key: jaxcc.run(algorithm, problem, key, max_evals=125_000, count="trials"))(keys)
print(results)
