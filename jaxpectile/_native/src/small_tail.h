// The pass over the points beyond x, which also finds how near they come to it.
#pragma once

#include "gaps.h"
#include "sweep.h"

namespace jaxpectile {

template <class V>
struct SmallTail {
  V sum{}, count{};
  Gaps<V> gaps{};

  INLINE SmallTail operator+(const SmallTail& other) const {
    return {sum + other.sum, count + other.count, gaps + other.gaps};
  }
};

template <class V, bool Weighted, bool Upward>
struct SmallTailPass {
  V x;
  StagedSum<V, ChainSum<V, 2>> sum{}, weight_beyond{};
  ChainCount<V> count{};
  Chains<Gaps<V>, kGapChains> gaps{Gaps<V>{}};

  INLINE void add(V value, V weight = V{}) {
    const V residual = x - value;  // this way round, the subtraction can load the point
    const auto beyond = Upward ? less(residual, V{}) : less(V{}, residual);
    if constexpr (Weighted) add_weighted(beyond, sum.run.next(), weight_beyond.run.next(), residual, weight);
    else add_where(beyond, sum.run.next(), residual), count_where<V>(beyond, count.next());
    gaps.next().add(residual);
  }
  INLINE void skip_to(V peak) { gaps.front.add(x - peak); }
  template <class Visit>
  INLINE void each_sum(Visit visit) {
    visit(sum);
    if constexpr (Weighted) visit(weight_beyond);
  }
  INLINE SmallTail<V> sums(Size) const {
    return {abs(sum.whole), Weighted ? weight_beyond.whole : to_real<V>(count.total()), gaps.total()};
  }
};

template <class V, bool Weighted>
using UpperTailPass = SmallTailPass<V, Weighted, true>;
template <class V, bool Weighted>
using LowerTailPass = SmallTailPass<V, Weighted, false>;

}  // namespace jaxpectile
