// At an extreme level few points lie beyond the expectile. The pass for the moments then notes the
// extremes of each stretch of the points on its way, and the passes over the small tail skip most stretches.
#pragma once

#include "shortcut.h"

namespace jaxpectile {

template <class V, bool Weighted>
struct PeaksPass : MomentsAdder<V, Weighted, 1> {
  using T = Element<V>;
  const T* origin;
  T *to_lows, *to_highs;  // a vector for each stretch
  V lowest = this->lows.front, highest = this->highs.front;

  PeaksPass(const T* first_point, T* low_peaks, T* high_peaks) : origin(first_point), to_lows(low_peaks), to_highs(high_peaks) {}

  INLINE void note(const T* stretch) {
    const std::size_t at = std::size_t(stretch - origin) / kVectorsInStretch;
    const V low = std::exchange(this->lows.front, splat<V>(Limits<V>::max()));
    const V high = std::exchange(this->highs.front, splat<V>(-Limits<V>::max()));
    store(to_lows + at, low), store(to_highs + at, high);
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
    Pass<V, P::weighted> pass{x};
    unsigned reached = 0;
    for (Size s = stretches - 1; s >= 0; --s) {
      const V peak = load<V>(peaks + s * kLanes<V>);
      reached = 2 * reached + any(Mask<V>(Upward ? peak > x : peak < x));
      pass.skip_to(peak);
      block.prefetch_share((stretches - 1 - s) * kStretch, kStretch);
    }
    for (; reached; reached &= reached - 1) add_stretch<V>(pass, block, lowest_bit(reached) * kStretch), end_run(pass);
    end_part(pass);
    if (stretches * kStretch == block.size) return pass.sums(0);
    return pass.sums(0) + sweep_to_end<Pass, V>(block.slice(stretches * kStretch, block.size), x);
  }

  template <template <class, bool> class Pass, bool Upward>
  INLINE auto sweep_tail(V x) const {
    if (!has_peaks) return sweep_lanes<Pass>(points, x);
    if (is_one_block<V>(points.size)) return skim_block<Pass, Upward>(points, x);
    return pairwise<V>(points, [this, x](const P& block) { return skim_block<Pass, Upward>(block, x); });
  }

 public:
  // Whether a level this near to 0 or 1 leaves most stretches with no point in the tail.
  static bool peaks_pay(T distance) { return distance * kStretch < T(0.15); }

  // The shortest rows that have peaks, alone and in a panel. In a panel most stretches hold the extreme of some
  // row, so few are skipped, but the start from the peaks still pays. With narrower vectors, seven stretches
  // would cost light tails more than they save heavy ones.
  static constexpr Size kShortestAlone = (kLanes<V> == 16 ? 7 : 8) * kStretch, kShortestInPanel = 8 * kVectorsInStretch;

  INLINE void prefetch_from(Size later) { points.later = later; }

  INLINE Moments<V> moments(const P& row, bool with_peaks) {
    // A field at a time: a copy of the whole would wait for the last row's stores to reach the cache.
    points.values = row.values, points.weights = row.weights, points.size = row.size, points.apart = row.apart;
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
