// Strategy for several levels of short rows: sort a row to a lane with a sorting network, which has no
// branch on the data. The tails at each point then come from running sums over the gaps, and a level
// costs one search and one step.
#pragma once

#include "bitonic.h"
#include "lanes.h"
#include "ranks.h"

namespace jaxpectile {

constexpr Size kLongestSortedRow = 4096;  // for most shapes; see `network_pays`

template <class P>
struct NetworkStrategy {
  using T = typename P::Real;
  using V = Vector<T>;
  static constexpr int width = kWidth<T>;

  static int rows_at_once(const Batch<P>&) { return width; }

  Panels<P> panels;
  P points{};
  Size length = 0;
  // For gap i, between points i - 1 and i: the flanks, and the odds of the level whose expectile is point i.
  Scratch<Flanks<V>> gaps;
  Scratch<T> odds;

  INLINE V value(Size i) const { return load<V>(points.values + i * width); }
  INLINE V weight(Size i) const { return P::weighted ? load<V>(points.weights + i * width) : splat<V>(1); }

  // Gives absent points a harmless value, and returns the lanes that hold only what can be sorted.
  Mask<V> clean() {
    V poison{}, lightest{};
    for (Size i = 0; i < length; ++i) {
      if constexpr (P::weighted) store(points.values + i * width, weight(i) != 0 ? value(i) : V{});
      poison += value(i) * 0, lightest = min(lightest, weight(i));
    }
    return (poison == 0) & (lightest == 0);
  }

  OUT_OF_LINE void tabulate() {
    if (gaps.size != length + 1) gaps = Scratch<Flanks<V>>(length + 1), odds = Scratch<T>(points.size);
    Running<V> lower, below, upper, above;
    gaps[0] = gaps[length] = Flanks<V>{};
    gaps[0].low = value(0), gaps[length].high = value(length - 1);
    for (Size i = 0, j = length - 1; i < length; ++i, --j) {
      gaps[i + 1].low = value(i);
      gaps[i + 1].lower = lower.add(below.total * (value(i) - gaps[i].low));
      gaps[i + 1].below = below.add(weight(i));
      gaps[j].high = value(j);
      gaps[j].upper = upper.add(above.total * (gaps[j + 1].high - value(j)));
      gaps[j].above = above.add(weight(j));
    }
    for (Size i = 0; i < length; ++i) store(odds.items + i * width, gaps[i + 1].lower / gaps[i].upper);
  }

  // In each lane j, the gap after the last point whose key is at most the target, in the row of lane `row_of(j)`.
  template <class RowOf>
  INLINE Flanks<V> gap_at(const T* keys, V target, RowOf row_of) const {
    const auto ranks = ranks_of(target, keys, length, row_of);
    Flanks<V> flanks{};
    UNROLL for (int j = 0; j < width; ++j) {
      const Flanks<V>& gap = gaps[ranks[j]];
      const auto take = [j, r = row_of(j)](V& to, const V& from) INLINE_LAMBDA { to = lane_numbers<V>() == T(j) ? splat<V>(lane(from, r)) : to; };
      take(flanks.low, gap.low), take(flanks.lower, gap.lower), take(flanks.below, gap.below);
      take(flanks.high, gap.high), take(flanks.upper, gap.upper), take(flanks.above, gap.above);
    }
    return flanks;
  }

  template <class RowOf>
  INLINE Root<V> root_at(const Level<V>& level, Mask<V> usable, const Request& request, RowOf row_of) const {
    const Flanks<V> gap = gap_at(odds.items, level.alpha / level.complement, row_of);
    // A step carries the rounding of its start, so start from the end of the gap that weighs more.
    const V x = level.alpha * gap.above > level.complement * gap.below ? gap.high : gap.low;
    const Tails<V> t = gap.tails(x);
    const Mask<V> good = usable & level.interior() & sound(t, level, x, request);
    Root<V> root;
    root.value = good ? min(gap.high, max(gap.low, x + level.balance(t) / level.slope(t))) : root.value;
    if (RARELY(request.deviation)) root.half_deviation = t.half_deviation(root.value - x);
    if (request.slope) {
      const auto tails_at = [&](V at, Mask<V>) { return gap_at(points.values, at, row_of).tails(at); };
      root.slope = level.slope(t) / (t.above + t.below);
      resolve_ties(root, tails_at, level, (root.value == gap.low) | (root.value == gap.high));
    }
    return root;
  }

  // Where rows would leave most lanes idle, the lanes take the levels of row r.
  void solve_alone(const Group<P>& group, int r, bool usable) const {
    const Batch<P>& batch = group.batch;
    const Offsets row = group.row(r);
    for (Size k = 0; k < batch.levels; k += width) {
      const int count = int(std::min<Size>(width, batch.levels - k));
      Level<V> level{};
      UNROLL for (int j = 0; j < width; ++j) {
        const Level<T> own = batch.level(row, k + std::min(j, count - 1));
        set_lane(level.alpha, j, own.alpha), set_lane(level.complement, j, own.complement);
      }
      const Root<V> root = root_at(level, splat<V>(usable) != 0, batch.request, OneRow<V>{r});
      group.incomplete |= any(Mask<V>(root.value != root.value));
      for (int j = 0; j < count; ++j) batch.write(row, k + j, root, j);
    }
  }

  void solve(const Group<P>& group) {
    length = group.batch.length;
    panels.copy_from(group);
    points = panels[0];
    Mask<V> usable = group.occupied() & clean();
    sort_lanes(points);
    tabulate();
    usable = usable & (gaps[0].upper + gaps[length].lower <= Limits<V>::max());
    if (2 * group.count <= width)
      for (int r = 0; r < group.count; ++r) solve_alone(group, r, lane(usable, r));
    else
      for (Size k = 0; k < group.batch.levels; ++k)
        group.write(k, root_at(group.level(k), usable, group.batch.request, OwnRows<V>{}));
  }
};

}  // namespace jaxpectile
