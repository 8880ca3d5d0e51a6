// The usual end of the iteration, at two thirds of the cost of a full pass.
// Only the small tail is summed. The large one follows from the mean, and the level gives it so little
// weight that the mean's rounding stays one rounding of the result.
#pragma once

#include "gaps.h"
#include "start.h"

namespace jaxpectile {

template <class V>
struct SmallTail {
  V sum{}, count{};
  Gaps<V> gaps{};  // the small tail lies ahead

  INLINE SmallTail operator+(const SmallTail& other) const {
    return {sum + other.sum, count + other.count, gaps + other.gaps};
  }
};

template <class V, bool Weighted, bool Upward>
struct SmallTailPass {
  V x;
  V sum = empty_sum<V>(), weight_beyond = empty_sum<V>();
  Count<V> count{};
  Gaps<V> gaps{};

  INLINE void add(V value, V weight = V{}) {
    const V excess = Upward ? value - x : x - value;
    const Mask<V> beyond = excess > 0;
    if constexpr (Weighted) {
      add_where(beyond, sum, weight * excess), add_where(beyond, weight_beyond, weight);
    } else {
      add_where(beyond, sum, excess), count_where<V>(beyond, count);
    }
    gaps.add(excess);
  }
  INLINE void skip_to(V peak) { gaps.add(Upward ? peak - x : x - peak); }
  INLINE void merge(const SmallTailPass& other) {
    sum += other.sum, gaps = gaps + other.gaps;
    if constexpr (Weighted) weight_beyond += other.weight_beyond;
    else count += other.count;
  }
  INLINE SmallTail<V> sums(Size) const { return {sum, Weighted ? weight_beyond : to_real<V>(count), gaps}; }
};

template <class V, bool Weighted>
using UpperTailPass = SmallTailPass<V, Weighted, true>;
template <class V, bool Weighted>
using LowerTailPass = SmallTailPass<V, Weighted, false>;

// Whether the sums neither overflowed, met a NaN or a bad weight, nor lost digits to underflow.
template <class V>
INLINE Mask<V> has_sound_mean(const Moments<V>& moments) {
  const V size = max(abs(moments.low), abs(moments.high));
  return (abs(moments.first) + moments.mass <= Limits<V>::max()) & (size >= Limits<V>::min() / Limits<V>::epsilon());
}

// Takes steps of psi from x, and accepts one that is short and passes no point. Returns the lanes that it settled.
template <class V, class SmallTailAt>
INLINE Mask<V> shortcut(const SmallTailAt& small_tail_at, const Moments<V>& moments, const Level<V>& level, bool upward,
                        V& x, Mask<V> active, Root<V>& root) {
  constexpr int kMostSteps = 4;
  const V mean = moments.first / moments.mass;
  Mask<V> settled{};
  active = active & has_sound_mean(moments);
  for (int pass = 0; pass < kMostSteps && any(active); ++pass) {
    const SmallTail<V> small = small_tail_at(x, active, upward);
    const V large = small.sum + moments.mass * (upward ? x - mean : mean - x), rest = moments.mass - small.count;
    const Tails<V> t = upward ? Tails<V>{small.sum, large, small.count, rest} : Tails<V>{large, small.sum, rest, small.count};
    const V slope = level.slope(t), step = level.balance(t) / slope, next = x + step;
    active = active & sound(t, level, x, Request{}) & (next > moments.low) & (next < moments.high);

    const V clearance = clearance_for(upward ? step : -step, small.gaps);
    const Mask<V> done = active & is_clear(step, next, level.gross(t) / slope, clearance);
    root.value = done ? next : root.value;
    root.slope = done ? slope / moments.mass : root.slope;
    x = active ? next : x;
    settled = settled | done, active = active & !done;
  }
  return settled;
}

}  // namespace jaxpectile
