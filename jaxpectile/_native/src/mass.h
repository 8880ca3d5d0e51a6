// Each point's share of the total weight of a row, at any size of the weights.
#pragma once

#include "sweep.h"

namespace jaxpectile {

template <class V>
struct Total {
  V sum{};

  INLINE Total operator+(const Total& other) const { return {sum + other.sum}; }
  INLINE Total<Element<V>> fold() const { return {sum_of(sum)}; }
};

template <class V, bool Weighted>
struct TotalPass {
  V scale;
  StagedSum<V, TreeSum<V>> total{};

  INLINE void add(V value, V weight = splat<V>(1)) { total.run.add(value * scale * weight); }
  template <class Visit>
  INLINE void each_sum(Visit visit) { visit(total); }
  INLINE Total<V> sums(Size) const { return {total.whole}; }
};

// A weight times `scale`, and that times `per_mass`, is its share.
template <class T>
struct Shares {
  T scale = 1, per_mass;

  Shares(T* first, Size size) {
    const Points<T, false> weights{first, nullptr, size};
    T mass = sweep<TotalPass>(weights, scale).sum;
    if (mass > Limits<T>::max() / 8 || mass < Limits<T>::min()) {
      scale = T(mass > 1 ? 0x1p-64 : 0x1p64);
      mass = sweep<TotalPass>(weights, scale).sum;
    }
    per_mass = 1 / mass;
  }
};

}  // namespace jaxpectile
