"""A neural network, held as a pytree, learns to swing up a pendulum whose motor is too weak to lift it."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcc

HIDDEN, STEPS, STEP_SECONDS, MOST_TORQUE = 40, 80, 0.08, 2.0
START_ANGLES = np.array([3.1, 2.0, -2.5, -1.0])  # 0 is upright.
BOUND, MAX_EVALS = 2.0, 100_000
BLANK = {"hidden": np.zeros((3, HIDDEN)), "bias": np.zeros(HIDDEN), "output": np.zeros(HIDDEN)}


def rollout(network):
    def step(state, _):
        angle, speed = state
        sensed = jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 4], axis=-1)
        torque = MOST_TORQUE * jnp.tanh(
            jnp.tanh(sensed @ network["hidden"] + network["bias"]) @ network["output"]
        )
        speed = jnp.clip(speed + STEP_SECONDS * (15 * sensed[:, 1] + 3 * torque), -8, 8)
        angle = angle + STEP_SECONDS * speed
        return (angle, speed), (1 - sensed[:, 0], speed)

    angles = jnp.asarray(START_ANGLES)
    return jax.lax.scan(step, (angles, jnp.zeros_like(angles)), length=STEPS)[1]


def cost(network):
    drop, speed = rollout(network)
    return jnp.mean(drop + 0.002 * speed**2)


if __name__ == "__main__":
    result = jaxcc.minimize(cost, -BOUND, BOUND, x0=BLANK, max_evals=MAX_EVALS, progress=True)
    print(f"cost {cost(BLANK):.3f} with no control, {result.fun:.3f} after {result.nfev:,} evaluations")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    result.plot(left)
    right.plot(STEP_SECONDS * np.arange(STEPS), 1 - rollout(result.x)[0])
    right.set(xlabel="seconds", ylabel="height of the tip", title="Swing-up from four starts")
    figure.savefig("neural_controller.png")
