// Evenly spaced rows that are solved side by side.
#pragma once

#include "batch.h"
#include "passes.h"

namespace jaxpectile {

template <class P>
struct Group {
  using T = typename P::Real;
  using V = Vector<T>;

  const Batch<P>& batch;
  Offsets first;
  int count;
  bool& incomplete;  // set when a result is left to the rescue

  INLINE Size spacing(Operand operand) const { return batch.dimensions[0].stride[operand]; }
  INLINE Offsets row(Size i) const {
    Offsets found;  // no copy of `first`: that would be one wide load, which waits for its narrow stores
    UNROLL for (int o = 0; o < kOperands; ++o) found[o] = first[o] + i * spacing(Operand(o));
    return found;
  }
  INLINE Group part(int begin, int most) const { return {batch, row(begin), std::min(most, count - begin), incomplete}; }

  // The rest is for a group of at most one row to a lane.
  INLINE Mask<V> occupied() const { return lane_numbers<V>() < T(count); }

  INLINE Level<V> level(Size k) const {
    const Level<T> shared = batch.level(first, k);
    Level<V> level{splat<V>(shared.alpha), splat<V>(shared.complement)};
    for (int i = 1; i < count && spacing(kLevels) != 0; ++i) {
      const Level<T> own = batch.level(row(i), k);
      set_lane(level.alpha, i, own.alpha), set_lane(level.complement, i, own.complement);
    }
    return level;
  }

  INLINE void write(Size k, const Root<V>& root) const {
    incomplete |= any(Mask<V>(occupied() & (root.value != root.value)));
    if (count == kLanes<V> && spacing(kResults) == 1 && batch.fields == 1) return store(&batch.at(kResults, first, k), root.value);
    for (int i = 0; i < count; ++i) batch.write(row(i), k, root, i);
  }
};

// Judged by one row, as this changes only the time taken and the rounding.
template <class P>
INLINE bool wants_peaks(const Batch<P>& batch, const Offsets& row, Size shortest) {
  if (batch.length < shortest) return false;
  for (Size k = 0; k < batch.levels; ++k)
    if (const auto own = batch.level(row, k); !peaks_pay(min(own.alpha, own.complement))) return false;
  return true;
}

// Whether products of weights and values may have underflowed, which the range of the values cannot show.
template <class V>
INLINE Mask<V> is_faint(const Moments<V>& moments) {
  return min(abs(moments.first), moments.mass) < Limits<V>::min() / (Limits<V>::epsilon() * Limits<V>::epsilon());
}

// Such a row needs no sum but to show that it holds no NaN or bad weight. Those of a row of zeros
// look as if they had underflowed.
template <class V>
INLINE Mask<V> is_constant(const Moments<V>& moments) {
  return (moments.low == moments.high) & (abs(moments.first) + moments.mass <= Limits<V>::max());
}

// At a level of one half no point changes sides, so the first sum is the answer.
template <class V>
INLINE Root<V> mean_as_root(const Moments<V>& moments) {
  const V mean = min(max(moments.first / moments.mass, moments.low), moments.high), half = splat<V>(Element<V>(0.5));
  return {(has_sound_mean(moments) | is_constant(moments)) ? mean : Root<V>{}.value, half, half};
}

// From the tails at the value. If they overflowed, the root is left to the rescue.
template <class V>
INLINE void measure_deviation(Root<V>& root, const Tails<V>& t) {
  root.half_deviation = t.half_deviation();
  root.value = root.half_deviation <= Limits<V>::max() ? root.value : Root<V>{}.value;
}

// Fills in the active roots that the shortcut has not settled.
template <class V, class TailsAt>
INLINE void settle_rest(const TailsAt& tails_at, const Moments<V>& moments, const Level<V>& level, const Request& request, V x,
                        Mask<V> active, Mask<V> settled, Root<V>& root) {
  const Mask<V> constant = active & is_constant(moments);
  const V half = splat<V>(Element<V>(0.5));
  const Root<V> rest = two_sided(tails_at, level, x, Mask<V>(active & !settled & !constant), request);
  root.value = constant ? moments.low : settled ? root.value : rest.value;
  root.slope = constant ? half : settled ? root.slope : rest.slope;
  root.tie_share = constant ? half : rest.tie_share;
  root.half_deviation = constant ? V{} : settled ? root.half_deviation : rest.half_deviation;
}

// Runs the iteration at each level, given a strategy's three kinds of pass.
template <class P, class V, class BeyondAt, class SmallTailAt, class TailsAt>
INLINE void solve_levels(const Group<P>& group, Aims<V>& aims, const Moments<V>& moments, const BeyondAt& beyond_at,
                         const SmallTailAt& small_tail_at, const TailsAt& tails_at) {
  const Request& request = group.batch.request;
  for (Size k = 0; k < group.batch.levels; ++k) {
    const Level<V> level = group.level(k);
    const Mask<V> active = group.occupied() & level.interior();
    if (!any(Mask<V>(level.alpha != level.complement)) && !(P::weighted && any(Mask<V>(active & is_faint(moments))))) {
      Root<V> root = mean_as_root(moments);
      if (RARELY(request.deviation)) measure_deviation(root, tails_at(root.value, active));
      group.write(k, root);
      continue;
    }
    Aim<V>& aim = aims[std::size_t(k) % aims.size()];
    aim.take(level, group.batch.length);
    V x{};
    Root<V> root;
    Mask<V> settled{};
    for (const bool upward : {true, false}) {
      const Mask<V> on_side = active & (upward ? level.alpha >= level.complement : level.alpha < level.complement);
      if (!any(on_side)) continue;
      x = on_side ? Approach<V>(moments, aim, upward, on_side).finish(beyond_at, aim) : x;
      settled = settled | shortcut(small_tail_at, moments, level, upward, request, x, on_side, root);
    }
    if (any(Mask<V>(active & !settled))) settle_rest(tails_at, moments, level, request, x, active, settled, root);
    group.write(k, root);
  }
}

template <class P, class Source>
INLINE void solve_levels(const Group<P>& group, Passes<P, Source>& passes, bool with_peaks) {
  using V = Vector<typename P::Real>;
  const auto beyond_at = [&](V x, Mask<V> wanted, bool upward) { return passes.beyond(x, wanted, upward); };
  const auto small_tail_at = [&](V x, Mask<V> wanted, bool upward) { return passes.small_tail(x, wanted, upward); };
  const auto tails_at = [&](V x, Mask<V> wanted) { return passes.tails(x, wanted); };
  solve_levels(group, passes.aims, passes.moments(group.occupied(), with_peaks), beyond_at, small_tail_at, tails_at);
}

}  // namespace jaxpectile
