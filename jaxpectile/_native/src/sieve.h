// Sums the points outside a bracket, as the lower tail at `low` and the upper tail at `high`.
#pragma once

#include "tails.h"

namespace jaxpectile {

// An end of a bracket that is open on that side. The distance to any iterate stays finite.
template <class T>
constexpr T kOpenEnd = Limits<T>::max() / 2;

template <class V, bool Weighted>
struct Sieve {
  V low, high;
  Tails<V> chain{};  // the caller empties it after each stretch
  Count<V> not_above{};
  V lightest{};

  // Gives the lanes that lie inside.
  INLINE Mask<V> add(V point, V weight) {
    const V value = Weighted ? (weight != 0 ? point : low) : point;
    const Mask<V> over_low = value > low, under_high = value < high;
    const V upper = max(V{}, plus(value, -high)), lower = max(V{}, low - value);
    if constexpr (Weighted) {
      chain.upper = in_order(chain.upper + weight * upper), chain.lower = in_order(chain.lower + weight * lower);
      chain.above = in_order(plus(under_high ? V{} : weight, chain.above));
      chain.below = in_order(plus(over_low ? V{} : weight, chain.below));
      lightest = in_order(min(lightest, weight));
    } else {
      chain.upper = in_order(plus(upper, chain.upper)), chain.lower = in_order(plus(lower, chain.lower));
      count_where<V>(under_high, not_above);
    }
    return over_low & under_high;
  }

  // From the chains of `count` vectors. Without weights, `below` still counts the points inside.
  INLINE Tails<V> completed(Tails<V> sums, Size count) const {
    if constexpr (Weighted) sums.upper = lightest < 0 ? splat<V>(Limits<V>::quiet_NaN()) : sums.upper;
    else sums.below = to_real<V>(not_above), sums.above = Element<V>(count) - sums.below;
    return sums;
  }
};

// Overwrites the parts.
template <class V>
Tails<V> add_pairwise(Tails<V>* parts, std::size_t count) {
  for (std::size_t apart = 1; apart < count; apart *= 2)
    for (std::size_t i = 0; i + apart < count; i += 2 * apart) parts[i] = parts[i] + parts[i + apart];
  return parts[0];
}

}  // namespace jaxpectile
