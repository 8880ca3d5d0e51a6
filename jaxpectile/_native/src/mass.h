// The total weight of a row, in units in which it is safe to multiply by a slope and to divide by.
#pragma once

#include "rescue.h"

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

// What to multiply weights by, given their total. One that is not finite has overflowed.
template <class T>
INLINE T scale_for_total(T total) {
  return total >= 1 && total <= T(0x1p32) ? 1 : scale_to(max(min(total, Limits<T>::max()), Limits<T>::min()), 16);
}

template <class T>
struct Mass {
  T scale = 1, total;  // of the weights times `scale`

  Mass(T* first, Size size) {
    const Points<T, false> weights{first, nullptr, size};
    total = sweep<TotalPass>(weights, scale).sum;
    scale = scale_for_total(total);
    total = std::isinf(total) ? sweep<TotalPass>(weights, scale).sum : total * scale;
  }
};

// The same in the units of jaxpectile/_masses.py, in which the heaviest weight is near 1. They leave the most room for
// further factors.
template <class T>
Mass<T> mass_by_heaviest(T* weights, Size size) {
  using V = Vector<T>;
  Mass<T> mass(weights, size);
  Chains<V, 4> chains(splat<V>(Limits<T>::min()));
  Size i = 0;
  for (; i + 4 * kWidth<T> <= size; i += 4 * kWidth<T>)
    UNROLL for (int j = 0; j < 4; ++j) {
      V& most = chains.next();
      most = max(load<V>(weights + i + j * kWidth<T>), most);
    }
  T heaviest = max_of(chains.all([](V a, V b) INLINE_LAMBDA { return max(a, b); }));
  for (; i < size; ++i) heaviest = max(weights[i], heaviest);
  const T scale = scale_to(min(heaviest, Limits<T>::max()), 0);
  mass.total *= scale / mass.scale, mass.scale = scale;
  return mass;
}

}  // namespace jaxpectile
