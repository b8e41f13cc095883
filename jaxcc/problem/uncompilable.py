"""The error for a problem that compiling would change, and how to tell that JAX could not trace one."""

import traceback

import jax

X64 = 'jax.config.update("jax_enable_x64", True)'  # For messages.
FLOAT32_ADVICE = f'For float64, call {X64}. To accept float32, pass dtype="float32"'
_TRACING_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)
_SIGNS_OF_TRACING = ("JAX arrays are immutable", "Tracer", "Tensor")  # In the text of another error.
_UNTRACEABLE_LIBRARIES = ("torch", "pandas", "scipy", "numba", "sklearn", "tensorflow")


class Uncompilable(TypeError, ValueError):
    """Compiled, a problem would not be the user's. Called as plain Python, it would."""

    def __init__(self, reason: str, advice: str = "", *, is_random: bool = False) -> None:
        otherwise = "To call it as plain Python, pass jit=False, or --no-jit on the command line"
        super().__init__(". ".join(filter(None, (reason, advice, otherwise))))
        self.reason = reason
        self.is_random = is_random


def untraceable(name: str, error: Exception) -> Uncompilable:
    fault = f"JAX cannot trace {name} ({type(error).__name__})"
    return Uncompilable(fault, "To have it compiled, write it with jax.numpy")


def is_untraceable(error: Exception) -> bool:
    # NumPy sometimes wraps JAX's error in one of its own, and other libraries only name the tracer's type.
    if isinstance(error, _TRACING_ERRORS) or isinstance(error.__cause__, _TRACING_ERRORS):
        return True
    if any(sign in str(error) for sign in _SIGNS_OF_TRACING):
        return True
    library, _, _ = module_that_raised(error).partition(".")
    return library in _UNTRACEABLE_LIBRARIES and not isinstance(error, LookupError)


def module_that_raised(error: Exception) -> str:
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return frames[-1].f_globals.get("__name__", "") if frames else ""
