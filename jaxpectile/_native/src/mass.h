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

template <class T>
struct Mass {
  T scale = 1, total;  // of the weights times `scale`

  Mass(T* first, Size size) {
    const Points<T, false> weights{first, nullptr, size};
    total = sweep<TotalPass>(weights, scale).sum;
    if (total >= 1 && total <= T(0x1p32)) return;
    scale = scale_to(min(max(total, Limits<T>::min()), Limits<T>::max()), 16);
    total = std::isinf(total) ? sweep<TotalPass>(weights, scale).sum : total * scale;
  }
};

template <class P>
INLINE auto mass_of(const Batch<P>& batch, const Offsets& row) {
  return Mass<typename P::Real>(&batch.at(kWeights, row, 0), batch.length);
}

}  // namespace jaxpectile
