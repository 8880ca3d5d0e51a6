// What the derivative of one expectile in a point or a weight is made of.
#pragma once

#include "batch.h"

namespace jaxpectile {

enum Moving { kInPoints, kInWeights };

// Halved first, because the difference of two finite numbers can overflow.
template <class V>
INLINE V half_gap(V top, V bottom) { return top * Element<V>(0.5) - bottom * Element<V>(0.5); }

// The derivative is one of three numbers, by the point's side of the value. All are NaN if that is not finite.
// With weights, it is that number times the point's weight, in the units of `mass`.
template <class V>
struct Sides {
  V value, above, below, on;

  INLINE V at(V point) const { return point > value ? above : point < value ? below : on; }
  // Half of the derivative in the point's weight, in the same units.
  INLINE V moment_at(V point) const { return (point > value ? above : below) * half_gap(point, value); }
};

template <class V, class T>
INLINE Sides<V> widened(const Sides<T>& sides) {
  return {splat<V>(sides.value), splat<V>(sides.above), splat<V>(sides.below), splat<V>(sides.on)};
}

template <class P, class T = typename P::Real>
INLINE Sides<T> sides_of(const Batch<P>& batch, const Offsets& row, T mass, Size k = 0) {
  const Level<T> level = batch.level(row, k);
  const T value = batch.at(kResults, row, k), slope = batch.at(kResults, row, batch.levels + k);
  const T share = batch.at(kResults, row, 2 * batch.levels + k);
  const T unit = std::isfinite(value) && slope > 0 ? 1 / (slope * mass) : Limits<T>::quiet_NaN();
  return {value, level.alpha * unit, level.complement * unit, (share * level.complement + (1 - share) * level.alpha) * unit};
}

}  // namespace jaxpectile
