"""A problem for the command line: the least risky portfolio of 40 assets that is expected to earn 6%.

jaxcc run examples/model.py:problem
"""

import numpy as np
from scipy.optimize import LinearConstraint

import jaxcc

ASSETS = 40
rng = np.random.default_rng(0)  # The market is made up.
exposures = rng.normal(0.5, 0.5, (ASSETS, 3)) * 0.15
covariance = exposures @ exposures.T + np.diag(rng.uniform(0.1, 0.3, ASSETS) ** 2)
returns = 0.02 + 0.15 * exposures.sum(axis=1)


def risk(weights):
    return (weights @ covariance @ weights) ** 0.5


problem = jaxcc.Problem(
    risk,
    lower=0,
    upper=0.2,
    dim=ASSETS,
    constraints=[LinearConstraint(np.ones(ASSETS), 1, 1), LinearConstraint(returns, lb=0.06)],
    name="portfolio",
)
