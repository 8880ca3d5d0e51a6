// At an extreme level few points lie beyond the expectile. The pass for the moments then notes the
// extremes of each stretch of the points on its way, and the passes over the small tail skip most stretches.
#pragma once

#include "shortcut.h"

namespace jaxpectile {

template <class T>
constexpr Size kStretch = kVectorsInStretch * kWidth<T>;

// How many peaks of each side are noted for so many points.
template <class V>
INLINE Size peaks_in(Size size) { return divide_up(size / kLanes<V>, kVectorsInStretch) * kLanes<V>; }

// Whether a level this near to 0 or 1 leaves most stretches with no point in the tail.
template <class T>
INLINE bool peaks_pay(T distance) { return distance * kStretch<T> < T(0.15); }

// The shortest rows that have peaks, alone and in a panel. In a panel most stretches hold the extreme of some
// row, so few are skipped, but the start from the peaks still pays. With narrower vectors, seven stretches
// would cost light tails more than they save heavy ones.
template <class T>
constexpr Size kShortestAlone = (kWidth<T> == 16 ? 7 : 8) * kStretch<T>;
constexpr Size kShortestInPanel = 8 * kVectorsInStretch;

template <class V, bool Weighted>
struct PeaksPass : MomentsAdder<V, Weighted, 1> {
  using T = Element<V>;
  const T* origin;
  T *to_lows, *to_highs;  // a vector for each stretch
  V lowest = this->lows.front, highest = this->highs.front;

  PeaksPass(const T* first_point, T* low_peaks, T* high_peaks) : origin(first_point), to_lows(low_peaks), to_highs(high_peaks) {}

  INLINE void begin(const T* block) {
    const std::size_t at = std::size_t(block - origin) / kVectorsInStretch;
    to_lows += at, to_highs += at;
  }
  INLINE void note() {
    const V low = std::exchange(this->lows.front, splat<V>(Limits<V>::max()));
    const V high = std::exchange(this->highs.front, splat<V>(-Limits<V>::max()));
    store(to_lows, low), store(to_highs, high), to_lows += kLanes<V>, to_highs += kLanes<V>;
    lowest = min(lowest, low), highest = max(highest, high);
  }
  INLINE Moments<V> sums(Size count) const {
    Moments<V> all = MomentsAdder<V, Weighted, 1>::sums(count);
    all.low = min(all.low, lowest), all.high = max(all.high, highest);
    return all;
  }
};

template <class V, bool Weighted>
constexpr bool kNotesStretches<PeaksPass<V, Weighted>> = true;
template <class V, bool Weighted>
constexpr bool kReadsFirst<PeaksPass<V, Weighted>> = true;

template <template <class, bool> class Pass, bool Upward, class P, class T, class V>
INLINE auto skim_with_rest(const P block, const T* peaks, V x) {
  const Size stretches = std::size_t(block.size) / kStretch<T>, end = stretches * kStretch<T>;
  Pass<V, P::weighted> pass{x};
  P shares = block;
  unsigned reached = 0;
  for (Size s = stretches - 1; s >= 0; --s) {
    const V peak = held(load<V>(peaks + s * kLanes<V>));
    reached = 2 * reached + any(Upward ? less(x, peak) : less(peak, x));
    pass.skip_to(peak);
    shares.template prefetch_share<kStretch<T>>();
  }
  for (; reached; reached &= reached - 1) add_stretch<V>(pass, block, lowest_bit(reached) * kStretch<T>), end_run(pass);
  end_part(pass);
  if (end == block.size) return pass.sums(0);
  return pass.sums(0) + sweep_to_end<Pass, V>(block.slice(end, block.size), x);
}

template <template <class, bool> class Pass, bool Upward, class P, class T, class V>
OUT_OF_LINE auto skim_block(const P& block, const T* peaks, V x) { return skim_with_rest<Pass, Upward>(block, peaks, x); }

// The sums of `sweep_lanes`, from those stretches alone whose peak lies beyond x.
template <template <class, bool> class Pass, bool Upward, bool Inline, class P, class T, class V>
INLINE auto skim_lanes(const P& points, const T* peaks, V x) {
  if (Inline && is_one_block<V>(points.size)) return skim_with_rest<Pass, Upward>(points, peaks, x);
  if (is_one_block<V>(points.size)) return skim_block<Pass, Upward>(P(points), peaks, x);
  return pairwise<V>(P(points), [=, origin = points.values](const P& block) {
    return skim_block<Pass, Upward>(block, peaks + (block.values - origin) / kVectorsInStretch, x);
  });
}

}  // namespace jaxpectile
