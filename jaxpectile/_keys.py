"""Sorts floats by integers that have their order."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpectile._compiling import Terms
from jaxpectile._rules import CustomJvp


def _flip_negatives(bits: Array) -> Array:
    """Its own inverse, between the bits of floats and integers that have the floats' order."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def sort_as_keys(values: Array, *companions: Array) -> tuple[Array, ...]:
    """Sorts by integer keys, unstably: on a CPU that is about four times as fast as `jnp.sort`."""
    keys = _flip_negatives(lax.bitcast_convert_type(values, f"int{jnp.finfo(values.dtype).bits}"))
    return tuple(lax.sort((keys, *companions), is_stable=False))


def from_keys(keys: Array) -> Array:
    return lax.bitcast_convert_type(_flip_negatives(keys), f"float{jnp.iinfo(keys.dtype).bits}")


@CustomJvp
def sort_with(values: Array, *companions: Array) -> tuple[Array, ...]:
    keys, *moved = sort_as_keys(values, *companions)
    return from_keys(keys), *moved


def _sort_with_jvp(primals: Terms, tangents: Terms) -> tuple[Terms, Terms]:
    order = jnp.argsort(primals[0])
    return tuple(array[order] for array in primals), tuple(array[order] for array in tangents)


sort_with.defjvp(_sort_with_jvp)
