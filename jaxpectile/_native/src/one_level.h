// Strategy for one level that all rows share, on Zen 5. It has the passes of rows.h. A large batch is quickest in groups that
// stay in the first cache, but on groups that small rows.h spends over a quarter of its time around the passes. So here the
// level's side and the use of peaks are fixed when it is compiled, and the passes are inlined.
#pragma once

#include "rows.h"

namespace jaxpectile {

// A row whose pass always prefetches, and asks for `Share` sixteenths of what it reads.
template <class P, int Share>
struct Fetching : P {
  static constexpr Size ahead = 0;

  template <Size Count>
  INLINE void prefetch_share() {
    constexpr Size bytes = Count * Size(sizeof(typename P::Real)) * Share / 16;
    prefetch_lines<bytes>(this->later);
    if constexpr (P::weighted) prefetch_lines<bytes>(further(this->later, this->apart));
    this->later = further(this->later, bytes);
  }
};

// For rows that rows.h could take.
template <class P>
bool suits_one_level(const Batch<P>& batch) {
  if (batch.levels > 1 || !batch.shares_levels() || !batch.contiguous() || batch.is_packed()) return false;
  const auto level = batch.level(Offsets{}, 0);
  return level.interior() && level.alpha != level.complement && is_one_block<Vector<typename P::Real>>(batch.length);
}

template <class P, bool Upward, bool WithPeaks>
class OneLevelStrategy {
  using T = typename P::Real;
  using V = Vector<T>;
  // The three passes fetch the next group between them. The first two stop at these sixteenths of it.
  static constexpr int kAfterMoments = WithPeaks ? 8 : 5, kAfterStart = 10;

  Aim<V> aim;
  SumsOfRows<V> kept;
  alignas(V) T lows[kWidth<T> * kBlock<V> / kVectorsInStretch], highs[kWidth<T> * kBlock<V> / kVectorsInStretch];

  // Gives the sums of `pass(row, where its peaks begin, its lane of x)`, a lane for each wanted row.
  template <int From, int To, class Pass>
  INLINE auto each(const Group<P>& group, V x, Mask<V> wanted, const Pass& pass) {
    const Batch<P>& batch = group.batch;
    const Size bytes = group.spacing(kValues) * Size(sizeof(T)), noted = peaks_in<V>(batch.length);
    Fetching<P, To - From> row{batch.points_in_place(group.first)};
    row.later = further(row.values, group.count * bytes * (16 + From) >> 4), row.apart = bytes_between(row.values, row.weights);
    using Sums = decltype(pass(row, 0, x));
    Sums* const sums = kept.template of<Sums>();
    const unsigned bits = bits_of(wanted);
    for (int i = 0; i < group.count; ++i) {
      if (bits >> i & 1) new (&sums[i]) Sums(pass(row, i * noted, spread_lane(x, i)));
      row.values += group.spacing(kValues), row.later = further(row.later, bytes * (To - From) >> 4);
      if constexpr (P::weighted) row.weights += group.spacing(kWeights);
    }
    return fold_each<V>(sums, group.count);
  }

  template <template <class, bool> class Pass, int From, int To>
  INLINE auto sweep_tail(const Group<P>& group, V x, Mask<V> wanted) {
    return each<From, To>(group, x, wanted, [peaks = Upward ? highs : lows](const auto& row, Size first, V at) INLINE_LAMBDA {
      if constexpr (WithPeaks) return skim_with_rest<Pass, Upward>(row, peaks + first, at);
      else return sweep_with_rest<Pass, V>(row, at);
    });
  }

  INLINE Moments<V> moments_of(const Group<P>& group) {
    return each<0, kAfterMoments>(group, V{}, group.occupied(), [this](const auto& row, Size first, V) INLINE_LAMBDA {
      if constexpr (WithPeaks) return sweep_with_rest<PeaksPass, V>(row, row.values, lows + first, highs + first);
      else return sweep_with_rest<MomentsPass, V>(row);
    });
  }

  template <template <class, bool> class Pass>
  INLINE Beyond<V> start_from(const Group<P>& group, V x, Mask<V> wanted) {
    if constexpr (!WithPeaks || P::weighted) {
      return sweep_tail<Pass, kAfterMoments, kAfterStart>(group, x, wanted);
    } else {
      return each<kAfterMoments, kAfterStart>(group, x, wanted, [this](const auto& row, Size first, V at) INLINE_LAMBDA {
        const P peaks{(Upward ? highs : lows) + first, nullptr, peaks_in<V>(row.size), 0, row.later};
        return sweep_block<V>(Fetching<P, (kAfterStart - kAfterMoments) * kVectorsInStretch>{peaks}, Pass<V, false>{at});
      });
    }
  }

  OUT_OF_LINE Tails<V> tails(const Group<P>& group, V x, Mask<V> wanted) {
    return each<0, 0>(group, x, wanted, [](P row, Size, V at) { return row.later = nullptr, sweep_to_end<TailsPass, V>(row, at); });
  }

 public:
  // A batch that fits the second cache gains more from full lanes. A group just over `kFewToFold` does not repay its dearer fold.
  static int rows_at_once(const Batch<P>& batch) {
    constexpr int few = kFewToFold<V>;
    const Size bytes = batch.length * Size(sizeof(T)) * (P::weighted ? 2 : 1);
    if (batch.rows * bytes <= 1 << 20) return RowsStrategy<P>::rows_at_once(batch);
    const int rows = int(std::min<Size>(std::max<Size>((24 << 10) / bytes, 2), kWidth<T>));
    return few < rows && rows < 2 * few ? few : rows;
  }

  INLINE void solve(const Group<P>& group) {
    const Request& request = group.batch.request;
    const Level<T> shared = group.batch.level(Offsets{}, 0);
    const Level<V> level{splat<V>(shared.alpha), splat<V>(shared.complement)};
    const auto beyond_at = [&](V x, Mask<V> wanted, bool) INLINE_LAMBDA {
      if constexpr (Upward) return start_from<AbovePass>(group, x, wanted);
      else return start_from<BelowPass>(group, x, wanted);
    };
    const auto small_tail_at = [&](V x, Mask<V> wanted, bool) INLINE_LAMBDA {
      if constexpr (Upward) return sweep_tail<UpperTailPass, kAfterStart, 16>(group, x, wanted);
      else return sweep_tail<LowerTailPass, kAfterStart, 16>(group, x, wanted);
    };
    const auto tails_at = [&](V x, Mask<V> wanted) { return tails(group, x, wanted); };

    aim.take(level, group.batch.length);
    const Mask<V> active = group.occupied();
    const Moments<V> moments = moments_of(group);
    Root<V> root;
    V x = Approach<V>(moments, aim, Upward, active).finish(beyond_at, aim);
    const Mask<V> settled = shortcut(small_tail_at, moments, level, Upward, request, x, active, root);
    if (RARELY(any(Mask<V>(active & !settled)))) settle_rest(tails_at, moments, level, request, x, active, settled, root);
    group.write(0, root);
  }
};

}  // namespace jaxpectile
