// The tails of a sample at a point x: all that the iteration asks of it.
#pragma once

#include "sweep.h"

namespace jaxpectile {

template <class V>
struct Tails {
  V upper{};      // sum of w (z - x) over z > x
  V lower{};      // sum of w (x - z) over z <= x
  V above{};      // sum of w over z > x
  V below{};      // sum of w over z <= x
  V clearance{};  // no point is nearer to x than this

  INLINE Tails operator+(const Tails& other) const {
    return {upper + other.upper, lower + other.lower, above + other.above, below + other.below,
            min(clearance, other.clearance)};
  }
  INLINE Tails<Element<V>> fold() const {
    return {sum_of(upper), sum_of(lower), sum_of(above), sum_of(below), min_of(clearance)};
  }
  // Half the mean distance of the points from x + move, if none lies between the two.
  INLINE V half_deviation(V move = V{}) const {
    constexpr Element<V> half = 0.5;
    const V mass = above + below;
    return max(V{}, (upper * half + lower * half) / mass + (below - above) / mass * (move * half));
  }
};

// A NaN or infinite point, or a weight that is not allowed, makes the sums non-finite.
template <class V, bool Weighted>
struct TailsPass {
  V x;
  StagedSum<V, ChainSum<V, 2>> upper{}, lower{}, above{}, below{};
  Count<V> count_above{};
  V lightest{}, clearance = splat<V>(Limits<V>::max());

  INLINE void add(V value) {
    const V residual = value - x;
    const Mask<V> is_above = residual > 0;
    add_where(is_above, upper.run.next(), residual);
    lower.run.next() -= min(V{}, residual);
    count_where<V>(is_above, count_above);
    clearance = min_magnitude(clearance, residual);
  }
  INLINE void add(V value, V weight) {
    const V residual = weight != 0 ? value - x : splat<V>(Limits<V>::max());
    const V weight_above = residual > 0 ? weight : V{}, weight_below = weight - weight_above;
    upper.run.next() += weight_above * residual;
    lower.run.next() -= weight_below * residual;
    above.run.next() += weight_above;
    below.run.next() += weight_below;
    lightest = min(lightest, weight);
    clearance = min_magnitude(clearance, residual);
  }
  template <class Visit>
  INLINE void each_sum(Visit visit) {
    visit(upper), visit(lower);
    if constexpr (Weighted) visit(above), visit(below);
  }
  INLINE Tails<V> sums(Size count) const {
    const V counted = to_real<V>(count_above), checked = lightest < 0 ? splat<V>(Limits<V>::quiet_NaN()) : upper.whole;
    if constexpr (Weighted) return {checked, lower.whole, above.whole, below.whole, clearance};
    else return {upper.whole, lower.whole, counted, Element<V>(count) - counted, clearance};
  }
};

// The points at or below `low` and those at or above `high`, summed once. They answer for any x
// in [low, high) with terms that are never negative, so nothing cancels.
template <class V>
struct Flanks {
  V low, lower, below;
  V high, upper, above;

  INLINE Tails<V> tails(V x) const {
    return {upper + above * (high - x), lower + below * (x - low), above, below, min(x - low, high - x)};
  }
};

}  // namespace jaxpectile
