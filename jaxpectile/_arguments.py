"""Turns what a caller passes into arrays and axes, or refuses it by name.

Python and NumPy values are checked here, on the host. JAX arrays pass through unread, so that no
call waits on a device; what is wrong with them becomes NaN later.
"""

import decimal
import numbers
import operator
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

AnyArray: TypeAlias = jax.Array | np.ndarray
Axis: TypeAlias = int | Sequence[int] | None
Shape: TypeAlias = tuple[int, ...]

FLOAT32 = np.dtype(np.float32)
FLOAT64 = np.dtype(np.float64)


def float_type(dtype: Any) -> np.dtype:
    """The type of a result: floats keep theirs as far as JAX allows, the rest take the default."""
    if dtype == FLOAT32:
        return FLOAT32
    if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 8:
        return dtype.newbyteorder("=") if dtype.kind == "f" else dtype
    return jax.dtypes.canonicalize_dtype(FLOAT64)


def working_type(dtype: Any) -> np.dtype:
    """The type in which sums are taken."""
    return FLOAT64 if float_type(dtype) == FLOAT64 else FLOAT32


def _host_array(value: Any, name: str) -> AnyArray:
    try:
        if isinstance(value, list | tuple) and any(
            isinstance(leaf, np.ma.MaskedArray) for leaf in _nested_arrays(value)
        ):
            return np.ma.stack([_host_array(item, name) for item in value])
        return value if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None


def _nested_arrays(items: Sequence[Any]) -> list[Any]:
    if set(map(type, items)) <= {float, int, bool}:
        return []
    return [x for item in items for x in (_nested_arrays(item) if isinstance(item, list | tuple) else [item])]


def real_array(value: Any, name: str) -> AnyArray:
    """An array of booleans, integers or floats. A masked array keeps its mask."""
    array = value if type(value) is np.ndarray or isinstance(value, jax.Array) else _host_array(value, name)
    dtype = array.dtype
    if isinstance(dtype, np.dtype):
        if dtype.kind in "fiub" or jnp.issubdtype(dtype, jnp.floating):
            return array
        if dtype.kind == "O":
            for item in np.ma.compressed(array):
                if not isinstance(item, numbers.Real | decimal.Decimal | np.bool_):
                    raise TypeError(f"{name} must hold real numbers, but it holds {item!r}")
            return array.astype(FLOAT64)
    raise TypeError(f"{name} must hold real numbers (floats, integers or booleans), but its type is {dtype}")


def split_mask(array: AnyArray) -> tuple[AnyArray, np.ndarray | None]:
    """The plain data of an array that may be masked, and where it is not masked."""
    if not isinstance(array, np.ma.MaskedArray):
        return array, None
    return np.asarray(array.filled(0)), ~np.ma.getmaskarray(array)


def unmasked(value: Any, name: str) -> AnyArray:
    """A real array for an argument in which nothing can be absent."""
    array, present = split_mask(real_array(value, name))
    if present is not None and not present.all():
        raise ValueError(f"{name} has masked entries; every entry of it must be a number")
    return array


def to_float(array: AnyArray, name: str, dtype: np.dtype | None = None) -> AnyArray:
    """Casts host data before JAX sees it, since JAX would wrap a large int64."""
    if not isinstance(array, np.ndarray):
        return array
    dtype = float_type(array.dtype) if dtype is None else dtype
    if array.dtype == dtype:
        return array
    try:
        with np.errstate(over="raise", under="ignore"):
            return array.astype(dtype)
    except FloatingPointError:
        raise ValueError(
            f"{name} holds finite numbers too large for {dtype}; rescale it, or pass float64 data after "
            "jax.config.update('jax_enable_x64', True)"
        ) from None


def float_array(value: Any, name: str) -> jax.Array:
    array = jnp.asarray(to_float(unmasked(value, name), name))
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float_type(array.dtype))


def common_type(*values: Any) -> np.dtype:
    """The float type of a result. Python numbers, integers and booleans take that of the others."""
    types = {
        float_type(value.dtype)
        for value in values
        if hasattr(value, "dtype")
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    }
    if len(types) == 1:
        return types.pop()
    return FLOAT32 if types and FLOAT64 not in types else float_type(FLOAT64)


def require(array: AnyArray, test: Callable[[Any], Any], name: str, rule: str) -> None:
    """Refuses host values that fail the test."""
    if isinstance(array, np.ndarray):
        passed = np.asarray(test(array))
        if not passed.all():
            raise ValueError(
                f"{name} must be {rule}, but got {np.broadcast_to(array, passed.shape)[~passed][0]}"
            )


def weight_array(weights: AnyArray, dtype: np.dtype) -> tuple[AnyArray, int]:
    """Only ratios matter, so weights near the ends of the type's range come divided by 2**exponent."""
    exponent = 0
    if isinstance(weights, np.ndarray) and weights.size:
        require(weights, lambda w: (w >= 0) & (w < np.inf), "weights", "finite and not negative")
        if weights.dtype.kind == "f" and weights.dtype.itemsize > dtype.itemsize:
            exponent = found if abs(found := int(np.frexp(weights.max())[1])) > 64 else 0
            weights = np.ldexp(weights, -exponent) if exponent else weights
    return to_float(weights, "weights", dtype), exponent


def boolean_array(value: Any, name: str) -> AnyArray:
    array = split_mask(real_array(value, name))[0]
    if array.dtype != bool and array.size:
        raise TypeError(f"{name} must be boolean, but its type is {array.dtype}; compare first, as in x != 0")
    return array if array.dtype == bool else array.astype(bool)


def integer(value: Any, name: str, least: int | None = None) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer (static under jit), but got {value!r}") from None
    if least is not None and number < least:
        raise ValueError(f"{name} must be at least {least}, but got {number}")
    return number


def sample_axes(axis: Axis, ndim: int) -> Shape:
    """The axes in increasing order, counted from the end so that vmap can add axes in front."""
    if axis is None:
        return tuple(range(-ndim, 0))
    given = [integer(one, "axis") for one in (axis if isinstance(axis, tuple | list) else [axis])]
    if not all(-ndim <= one < ndim for one in given):
        raise ValueError(f"axis {axis} is out of range for an array with {ndim} dimensions")
    axes = sorted({one % ndim - ndim for one in given})
    if len(axes) < len(given):
        raise ValueError(f"axis {axis} names a dimension twice")
    return tuple(axes)


def broadcast(*shapes: Shape) -> Shape:
    try:
        return np.broadcast_shapes(*shapes)
    except TypeError:
        raise TypeError(
            f"shapes must be fixed, but got {', '.join(map(str, shapes))}; for a batch of symbolic size, "
            "apply jax.vmap to a function of one row"
        ) from None


def common_shape(**shapes: Shape) -> Shape:
    try:
        return broadcast(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"these shapes must broadcast together, but do not: {listed}") from None


def option(value: Any, name: str, accepted: Collection[str]) -> str:
    if not isinstance(value, str) or value not in accepted:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, accepted))}, but got {value!r}")
    return value
