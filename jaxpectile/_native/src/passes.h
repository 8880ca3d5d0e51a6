// The passes that the iteration asks for, over a panel or over a few rows.
#pragma once

#include "peaks.h"

namespace jaxpectile {

// What a pass reads, which decides whether it prefetches, and in which order it takes the rows. Passes change
// direction, so that each begins with the rows that the one before left in the first cache.
enum class Reads { kForwards, kBackwards, kPeaks };

// `Source` has `size()` points in each of `count()` rows. Its `each<Reads>(x, wanted, pass)` gives the sums of
// `pass(points, row, x)`, a lane for each problem. `moments` comes first.
template <class P, class Source>
class Passes {
  using T = typename P::Real;
  using V = Vector<T>;
  using Peaks = Points<T, false>;
  static constexpr bool kInline = Source::kHasLoop;

  Storage<Peaks> lows, highs;
  Size noted = 0;  // for each row; 0 if there are no peaks

  template <template <class, bool> class Pass, Reads Order, bool Inline = kInline>
  INLINE auto sweep_all(V x, Mask<V> wanted) {
    return source.template each<Order>(x, wanted, [](const P& row, int, V at) INLINE_LAMBDA { return sweep_lanes<Pass, Inline>(row, at); });
  }

  template <template <class, bool> class Pass, bool Upward, Reads Order>
  INLINE auto sweep_tail(V x, Mask<V> wanted) {
    if (!noted) return sweep_all<Pass, Order>(x, wanted);
    const auto some = [peaks = (Upward ? highs : lows).values, noted = noted](const P& row, int i, V at) INLINE_LAMBDA {
      return skim_lanes<Pass, Upward, kInline>(row, peaks + i * noted, at);
    };
    return source.template each<Order>(x, wanted, some);
  }

  // The peaks are nearly all of a sparse tail, which is enough for a start. They carry no weights.
  template <template <class, bool> class Pass, bool Upward>
  INLINE Beyond<V> start_from(V x, Mask<V> wanted) {
    if (!noted) return sweep_all<Pass, Reads::kBackwards>(x, wanted);
    if constexpr (P::weighted) {
      return sweep_tail<Pass, Upward, kIsZen5 ? Reads::kPeaks : Reads::kBackwards>(x, wanted);  // there it is too quick to prefetch
    } else {
      const auto only_peaks = [peaks = (Upward ? highs : lows).values, noted = noted](const P&, int i, V at) INLINE_LAMBDA {
        return sweep_lanes<Pass, kInline>(Peaks{peaks + i * noted, nullptr, noted}, at);
      };
      return source.template each<Reads::kPeaks>(x, wanted, only_peaks);
    }
  }

 public:
  Source source;
  Aims<V> aims;

  INLINE Moments<V> moments(Mask<V> wanted, bool with_peaks) {
    noted = with_peaks ? peaks_in<V>(source.size()) : 0;
    const auto plain = [](const P& row, int, V) INLINE_LAMBDA { return sweep_lanes<MomentsPass, kInline>(row); };
    if (!noted) return source.template each<Reads::kForwards>(V{}, wanted, plain);
    if (const Size needed = noted * source.count(); lows.size < needed) lows = Storage<Peaks>(needed), highs = Storage<Peaks>(needed);
    const auto noting = [lows = lows.values, highs = highs.values, noted = noted](const P& row, int i, V) INLINE_LAMBDA {
      return sweep_lanes<PeaksPass, kInline>(row, row.values, lows + i * noted, highs + i * noted);
    };
    return source.template each<Reads::kForwards>(V{}, wanted, noting);
  }
  INLINE Beyond<V> beyond(V x, Mask<V> wanted, bool upward) {
    return upward ? start_from<AbovePass, true>(x, wanted) : start_from<BelowPass, false>(x, wanted);
  }
  INLINE SmallTail<V> small_tail(V x, Mask<V> wanted, bool upward) {
    if (upward) return sweep_tail<UpperTailPass, true, Reads::kForwards>(x, wanted);
    return sweep_tail<LowerTailPass, false, Reads::kForwards>(x, wanted);
  }
  INLINE Tails<V> tails(V x, Mask<V> wanted) { return sweep_all<TailsPass, Reads::kForwards, false>(x, wanted); }
};

}  // namespace jaxpectile
