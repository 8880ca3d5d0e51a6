// At an extreme level few points lie beyond the expectile. The pass for the moments then notes the
// extremes of each stretch of the points on its way, and the passes over the small tail skip most stretches.
#pragma once

#include "shortcut.h"

namespace jaxpectile {

template <class V, bool Weighted>
struct PeaksPass : MomentsPass<V, Weighted> {
  using T = Element<V>;
  const T* origin;
  T *lows, *highs;  // a vector for each stretch

  PeaksPass(const T* first_point, T* to_lows, T* to_highs) : origin(first_point), lows(to_lows), highs(to_highs) {}

  INLINE void note(const T* stretch) const {
    const std::size_t at = std::size_t(stretch - origin) / kVectorsInStretch;
    store(lows + at, this->low), store(highs + at, this->high);
  }
};

template <class V, bool Weighted>
constexpr bool kNotesStretches<PeaksPass<V, Weighted>> = true;
template <class V, bool Weighted>
constexpr bool kReadsFirst<PeaksPass<V, Weighted>> = true;

// The passes over one row or panel. `moments` comes first, and says which points the others are about.
template <class P>
class Passes {
  using T = typename P::Real;
  using V = Vector<T>;
  using Peaks = Points<T, false>;
  static constexpr Size kStretch = kVectorsInStretch * kLanes<V>;

  P points{};
  Storage<Peaks> lows, highs;
  bool has_peaks = false;

  template <template <class, bool> class Pass, bool Upward>
  OUT_OF_LINE auto skim_block(const P& block, V x) const {
    const T* const peaks = (Upward ? highs : lows).values + (block.values - points.values) / kVectorsInStretch;
    const Size stretches = block.size / kStretch;
    const Pass<V, P::weighted> empty{x};
    auto total = empty;
    unsigned reached = 0;
    for (Size s = stretches - 1; s >= 0; --s) {
      const V peak = load<V>(peaks + s * kLanes<V>);
      reached = 2 * reached + any(Mask<V>(Upward ? peak > x : peak < x));
      total.skip_to(peak);
      block.prefetch_share((stretches - 1 - s) * kStretch, kStretch);
    }
    for (; reached; reached &= reached - 1) {
      const Size begin = lowest_bit(reached) * kStretch;
      auto a = empty, b = empty;
      UNROLL for (int j = 0; j < kVectorsInStretch; ++j) add_at<V>(j % 2 ? b : a, block, begin + j * kLanes<V>);
      a.merge(b), total.merge(a);
    }
    if (stretches * kStretch == block.size) return total.sums(0);
    return total.sums(0) + sweep_to_end<Pass, V>(block.slice(stretches * kStretch, block.size), x);
  }

  template <template <class, bool> class Pass, bool Upward>
  INLINE auto sweep_tail(V x) const {
    if (!has_peaks) return sweep_lanes<Pass>(points, x);
    if (is_one_block<V>(points.size)) return skim_block<Pass, Upward>(points, x);
    return pairwise<V>(points, [this, x](const P& block) { return skim_block<Pass, Upward>(block, x); });
  }

 public:
  // Whether a level this near to 0 or 1 leaves most stretches with no point in the tail.
  static bool peaks_pay(T distance, Size size) { return distance * kStretch < T(0.15) && size >= 8 * kStretch; }

  INLINE void prefetch_from(Size later) { points.later = later; }

  INLINE Moments<V> moments(const P& row, bool with_peaks) {
    // A field at a time: a copy of the whole would wait for the last row's stores to reach the cache.
    points.values = row.values, points.weights = row.weights, points.size = row.size;
    has_peaks = with_peaks;
    if (!has_peaks) return sweep_lanes<MomentsPass>(row);
    const Size needed = divide_up(points.size / kLanes<V>, kVectorsInStretch) * kLanes<V>;
    if (lows.size != needed) lows = Storage<Peaks>(needed), highs = Storage<Peaks>(needed);
    return sweep_lanes<PeaksPass>(row, row.values, lows.values, highs.values);
  }

  // The peaks are nearly all of a sparse tail, which is enough for a start. They carry no weights.
  INLINE bool starts_from_peaks() const { return has_peaks && !P::weighted; }
  INLINE Beyond<V> beyond(V x, bool upward) const {
    if (starts_from_peaks()) return upward ? sweep_lanes<AbovePass, Peaks>(highs, x) : sweep_lanes<BelowPass, Peaks>(lows, x);
    return upward ? sweep_tail<AbovePass, true>(x) : sweep_tail<BelowPass, false>(x);
  }
  INLINE SmallTail<V> small_tail(V x, bool upward) const {
    return upward ? sweep_tail<UpperTailPass, true>(x) : sweep_tail<LowerTailPass, false>(x);
  }
  INLINE Tails<V> tails(V x) const { return sweep_lanes<TailsPass>(points, x); }
};

}  // namespace jaxpectile
