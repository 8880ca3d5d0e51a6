// The share of a row's weight that lies on one value. At a level of 0 or 1 that is the slope.
#pragma once

#include "sweep.h"

namespace jaxpectile {

template <class V>
struct Ties {
  V tied{}, all{};

  INLINE Ties operator+(const Ties& other) const { return {tied + other.tied, all + other.all}; }
  INLINE Ties<Element<V>> fold() const { return {sum_of(tied), sum_of(all)}; }
};

template <class V, bool Weighted>
struct TiesPass {
  V value, scale;  // the second keeps the sum of the weights finite, and the light ones from underflow
  StagedSum<V, TreeSum<V>> tied{}, all{};

  INLINE void add(V point, V weight = splat<V>(1)) {
    tied.run.add(point == value ? weight * scale : V{}), all.run.add(weight * scale);
  }
  template <class Visit>
  INLINE void each_sum(Visit visit) { visit(tied), visit(all); }
  INLINE Ties<V> sums(Size) const { return {tied.whole, all.whole}; }
};

}  // namespace jaxpectile
