"""Published problems with many local minima: the default against SciPy's local searches and pycma.

    python -m benchmarks.real.compare FILE values|gradients METHOD,... [PROBLEM ...]

A METHOD is `auto`, or a peer. The script adds a row to FILE for each run that it lacks. A peer's setting is
the best of three on one run from seed 100. It is then judged on three seeds from 1000, and jaxcc on five.
jaxcc was tuned on these problems, with other seeds. Peers, and jaxcc by values alone, call one outside
counter, for which a point counts once, with its constraints and any gradients. The judge keeps the best point
that breaks no constraint by more than a millionth.
"""

import contextlib
import json
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxcc
from benchmarks.manual.tables import runs_in
from benchmarks.real.problems import PROBLEMS

TO_CHOOSE, TO_JUDGE, TOLERANCE = 100, 1000, 1e-6
OWN_SEEDS = range(2000, 2005)  # Runs of jaxcc from 1000 were seen in tuning.
WITH_GRADIENTS = dict.fromkeys(("cluster38", "cluster55", "planar100", "circles26"), 300_000)
WITH_GRADIENTS |= dict.fromkeys(("wind36", "wind64"), 1_000_000)
KEYS = "problem given method setting seed"


class Spent(Exception):
    pass


class Counter:
    """The counter and the judge. A table has a row for each point: its value, then its constraints'."""

    def __init__(self, case):
        self.case, limits = case, case.constraints[0] if case.constraints else None
        self.rows = (lambda x: x[:0]) if limits is None else getattr(limits, "fun", lambda x: limits.A @ x)
        self.lower, self.upper = (limits.lb, limits.ub) if limits else (0, 0)
        self.is_equality = limits is not None and np.all(limits.lb == limits.ub)
        self._table = jax.jit(jax.vmap(lambda x: jnp.append(case.objective(x), self.rows(x))))
        self.gradient, self.jacobian = jax.jit(jax.grad(case.objective)), jax.jit(jax.jacfwd(self.rows))

    def begin(self, budget):
        self.left, self.best, self.x, self._last = budget, np.inf, None, (None, None)

    def table(self, points):
        if len(points) > self.left:
            raise Spent
        self.left -= len(points)
        table = np.asarray(self._table(points))
        values = np.where(self.violations(table).max(axis=1, initial=0) <= TOLERANCE, table[:, 0], np.inf)
        if (least := np.nanmin(values, initial=np.inf)) < self.best:
            self.best, self.x = least, np.array(points[np.nanargmin(values)])
        return table

    def violations(self, table):
        return abs(table[:, 1:] - table[:, 1:].clip(self.lower, self.upper))

    def at(self, x):
        if self._last[0] != x.tobytes():
            self._last = x.tobytes(), self.table(x[None].clip(self.case.lower, self.case.upper))[0]
        return self._last[1]

    def differences(self, x):
        """Forward ones, with SciPy's step, in one batch."""
        if getattr(self, "_slopes", [None])[0] != x.tobytes():
            steps = 1.49e-8 * np.maximum(abs(x), 1)
            steps = np.where(x + steps > self.case.upper, -steps, steps)
            self._slopes = x.tobytes(), (self.table(x + np.diag(steps)) - self.at(x)).T / steps
        return self._slopes[1]


def ours(counter, is_exact, setting, seed):
    """The constraints' values come with the objective's, so that the counter sees every point once.

    With gradients most batches are one point, and Python would take hours. So those runs are compiled, and
    the judge sees only their results.
    """
    case, width = counter.case, len(counter.rows(counter.case.lower))
    if is_exact:
        settings = {
            "constraints": case.constraints,
            "jac": "autodiff",
            "max_evals": counter.left,
            "seed": seed,
        }
        counter.table(jaxcc.minimize(*case[:3], **settings).x[None])
        return
    limits, is_linear = case.constraints, counter.is_equality
    if limits and not is_linear:
        sides = np.full(width, counter.lower), np.full(width, counter.upper)
        limits = optimize.NonlinearConstraint(None, *sides)

    def objective(points):
        table = counter.table(points)
        return table[:, 0] if is_linear or not width else (table[:, 0], table[:, 1:])

    budget, settings = counter.left, {"jit": False, "vectorized": True, "constraints": limits}
    result = jaxcc.minimize(objective, case.lower, case.upper, max_evals=budget, seed=seed, **settings)
    assert result.nfev == budget - counter.left


def local_search(counter, is_exact, setting):
    """The keywords for L-BFGS-B, or with constraints for SLSQP. The setting is its tolerance."""
    case = counter.case

    def gradient(x):
        return np.array(counter.gradient(x) if is_exact else counter.differences(x)[0])

    keywords = {"bounds": optimize.Bounds(case.lower, case.upper), "jac": gradient}
    if not case.constraints:
        return keywords | {"method": "L-BFGS-B", "options": {"ftol": setting, "maxcor": 30}}
    limits = {
        "type": "eq" if counter.is_equality else "ineq",
        "fun": lambda x: counter.at(x)[1:] - counter.lower,
        "jac": lambda x: np.array(counter.jacobian(x) if is_exact else counter.differences(x)[1:]),
    }
    options = {"ftol": setting, "maxiter": 500}
    return keywords | {"method": "SLSQP", "constraints": limits, "options": options}


def in_unit_box(counter, keywords):
    """The objective and the keywords, for variables in widths of the box. SLSQP stalls on metres."""
    lower, widths = counter.case.lower, counter.case.upper - counter.case.lower
    if not counter.case.constraints:
        return (lambda x: counter.at(x)[0]), keywords, (counter.case.lower, counter.case.upper)

    def scaled(function, factor=1):
        return lambda unit: function(lower + unit * widths) * factor

    limits = keywords["constraints"]
    limits = limits | {"fun": scaled(limits["fun"]), "jac": scaled(limits["jac"], widths)}
    changed = {"jac": scaled(keywords["jac"], widths), "constraints": limits, "bounds": [(0, 1)] * len(lower)}
    return scaled(lambda x: counter.at(x)[0]), keywords | changed, (0 * lower, 0 * lower + 1)


def restarts(counter, is_exact, tolerance, seed):
    objective, keywords, box = in_unit_box(counter, local_search(counter, is_exact, tolerance))
    rng = np.random.default_rng(seed)
    while True:
        optimize.minimize(objective, rng.uniform(*box), **keywords)


def basinhopping(counter, is_exact, step, seed):
    """The setting is its first step, in widths of the box."""
    objective, keywords, box = in_unit_box(counter, local_search(counter, is_exact, 1e-9))
    rng, step = np.random.default_rng(seed), step * np.mean(box[1] - box[0])
    optimize.basinhopping(
        objective, rng.uniform(*box), 10**9, stepsize=step, minimizer_kwargs=keywords, rng=rng
    )


def pycma(counter, is_exact, sigma, seed):
    """Restarts double the samples. An equality is repaired, and inequalities get pycma's Lagrangian."""
    import cma

    (lower, upper), rng = counter.case[1:3], np.random.default_rng(seed)
    samples, has_limits = (
        4 + int(3 * np.log(len(lower))),
        counter.case.constraints and not counter.is_equality,
    )

    def repaired(x):
        for _ in range(len(lower) if counter.is_equality else 0):
            miss = counter.lower - x.sum(axis=1, keepdims=True)
            is_free = np.where(miss > 0, x < upper, x > lower)
            x = (x + is_free * miss / is_free.sum(axis=1, keepdims=True).clip(1)).clip(lower, upper)
            if abs(miss).max() < 1e-9:
                break
        return x

    while True:
        options = {"bounds": [0, 1], "popsize": samples, "verbose": -9, "seed": rng.integers(1, 2**31)}
        strategy, rows = cma.CMAEvolutionStrategy(rng.random(len(lower)), sigma, options), {}
        merit = cma.ConstrainedFitnessAL(
            lambda x, rows=rows: rows[id(x)][0], lambda x, rows=rows: -rows[id(x)][1:]
        )
        while not strategy.stop():
            points = strategy.ask()
            table = counter.table(repaired(lower + np.array(points) * (upper - lower)))
            rows.update(zip(map(id, points), table, strict=True))
            strategy.tell(points, [merit(x) for x in points] if has_limits else table[:, 0].tolist())
            if has_limits:
                merit.update(strategy)
        samples *= 2


METHODS = {
    "auto": (ours, [0.0]),
    "restarts": (restarts, [1e-6, 1e-9, 1e-12]),
    "basinhopping": (basinhopping, [0.03, 0.08, 0.2]),
    "pycma": (pycma, [0.03, 0.1, 0.3]),
}


def measure(file, name, given, method):
    make, _, budget = PROBLEMS[name]
    counter, (solve, settings) = Counter(make()), METHODS[method]

    def value(setting, seed):
        if (key := (name, given, method, str(setting), seed)) not in runs_in(file, KEYS, "value"):
            counter.begin(WITH_GRADIENTS[name] if given == "gradients" else budget)
            with contextlib.suppress(Spent), warnings.catch_warnings(action="ignore"):
                solve(counter, given == "gradients", setting, seed)
            with file.open("a") as rows:
                print(*key, f"{counter.best:.10g}", sep=",", file=rows)
            if counter.best < PROBLEMS[name][1] - 1e-3:  # It passes the best known.
                file.with_name(f"{name}-{-counter.best:.3f}.json").write_text(json.dumps(counter.x.tolist()))
        return runs_in(file, KEYS, "value")[key][0]

    setting = min(settings, key=lambda each: value(each, TO_CHOOSE)) if len(settings) > 1 else settings[0]
    seeds = OWN_SEEDS if method == "auto" else range(TO_JUDGE, TO_JUDGE + 3)
    print(name, given, method, *sorted(value(setting, seed) for seed in seeds), flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 4 or sys.argv[2] not in ("values", "gradients"):
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    jaxcc.enable_cache()
    if not (file := Path(sys.argv[1])).exists():
        file.write_text(",".join([*KEYS.split(), "value\n"]))
    for name in sys.argv[4:] or (WITH_GRADIENTS if sys.argv[2] == "gradients" else list(PROBLEMS)[:-1]):
        for method in sys.argv[3].split(","):
            measure(file, name, sys.argv[2], method)
