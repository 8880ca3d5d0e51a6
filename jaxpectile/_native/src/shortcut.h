// The usual end of the iteration, at two thirds of the cost of a full pass.
// Only the small tail is summed. The large one follows from the mean, and the level gives it so little
// weight that the mean's rounding stays one rounding of the result.
#pragma once

#include "halves.h"
#include "start.h"

namespace jaxpectile {

// Whether the sums neither overflowed, met a NaN or a bad weight, nor lost digits to underflow.
template <class V>
INLINE Mask<V> has_sound_mean(const Moments<V>& moments) {
  const V size = max(abs(moments.low), abs(moments.high));
  return (abs(moments.first) + moments.mass <= Limits<V>::max()) & (size >= Limits<V>::min() / Limits<V>::epsilon());
}

// Takes steps of psi from x, and accepts one that is short and passes no point. Returns the lanes that it settled.
template <class V, class SmallTailAt>
INLINE Mask<V> shortcut(SmallTailAt small_tail_at, const Moments<V>& moments, const Level<V>& level, bool upward,
                        const Request& request, V& x, Mask<V> active, Root<V>& root) {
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

    const V clearance = clearance_for(step, small.gaps);
    const Mask<V> done = active & is_clear(step, next, level.gross(t) / slope, clearance);
    root.value = done ? next : root.value;
    if (request.slope) root.slope = done ? slope / moments.mass : root.slope;
    if (RARELY(request.deviation)) root.half_deviation = done ? t.half_deviation(next - x) : root.half_deviation;
    x = active ? next : x;
    settled = settled | done, active = active & !done;
  }
  return settled;
}

}  // namespace jaxpectile
