// Strategy for many levels of short rows: sort a row to a lane with a sorting network, which has no
// branch on the data. The tails at each point then come from running sums over the gaps, and a level
// costs one bisection and one step.
#pragma once

#include "lanes.h"

namespace jaxpectile {

constexpr Size kLongestSortedRow = 4096;

template <class P>
struct NetworkStrategy {
  using T = typename P::Real;
  using V = Vector<T>;
  using Positions = std::array<Size, kWidth<T>>;
  static constexpr int width = kWidth<T>;

  static int rows_at_once(const Batch<P>&) { return width; }

  Panels<P> panels;
  P points{};
  Size length = 0;
  // For gap i, between points i - 1 and i: the flanks, and the odds of the level whose expectile is point i.
  std::vector<Flanks<V>> gaps;
  Storage<Points<T, false>> odds;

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

  // Batcher's merge exchange (Knuth, The Art of Computer Programming, 5.2.2, Algorithm M).
  void sort() {
    const P p = points;
    const Size n = length;
    Size top = 1;
    while (2 * top < n) top *= 2;
    for (Size run = top; run > 0; run /= 2)
      for (Size q = top, first = 0, distance = run;; distance = q - run, q /= 2, first = run) {
        // i takes the numbers whose bit `run` is clear.
        for (Size i = 0; i + first < n - distance; i = ((i | run) + 1) & ~run)
          exchange(p, (i + first) * width, (i + first + distance) * width);
        if (q == run) break;
      }
  }

  static INLINE void exchange(const P& p, Size i, Size j) {
    const V a = load<V>(p.values + i), b = load<V>(p.values + j);
    store(p.values + i, min(b, a)), store(p.values + j, max(a, b));
    if constexpr (P::weighted) {
      const V u = load<V>(p.weights + i), v = load<V>(p.weights + j);
      store(p.weights + i, a > b ? v : u), store(p.weights + j, a > b ? u : v);
    }
  }

  void tabulate() {
    gaps.resize(length + 1);
    if (odds.size != points.size) odds = Storage<Points<T, false>>(points.size);
    Running<V> lower, below, upper, above;
    gaps[0].low = value(0), gaps[length].high = value(length - 1);
    for (Size i = 0, j = length - 1; i < length; ++i, --j) {
      gaps[i + 1].low = value(i);
      gaps[i + 1].lower = lower.add(below.total * (value(i) - gaps[i].low));
      gaps[i + 1].below = below.add(weight(i));
      gaps[j].high = value(j);
      gaps[j].upper = upper.add(above.total * (gaps[j + 1].high - value(j)));
      gaps[j].above = above.add(weight(j));
    }
    for (Size i = 0; i < length; ++i) store(odds.values + i * width, gaps[i + 1].lower / gaps[i].upper);
  }

  // In each lane, the gap after the last point whose key is at most the target.
  INLINE Flanks<V> bisect(const T* keys, V target) const {
    Size found[width];
    T targets[width];
    store(targets, target);
    for (int j = 0; j < width; ++j) found[j] = j;
    for (Size left = length; left > 1; left -= left / 2) {
      const Size jump = left / 2 * width;
      UNROLL for (int j = 0; j < width; ++j) found[j] += jump & -Size(keys[found[j] + jump] <= targets[j]);
    }
    Flanks<V> flanks{};
    for (int j = 0; j < width; ++j) {
      const Flanks<V>& gap = gaps[found[j] / width + (keys[found[j]] <= targets[j])];
      set_lane(flanks.low, j, lane(gap.low, j)), set_lane(flanks.high, j, lane(gap.high, j));
      set_lane(flanks.lower, j, lane(gap.lower, j)), set_lane(flanks.upper, j, lane(gap.upper, j));
      set_lane(flanks.below, j, lane(gap.below, j)), set_lane(flanks.above, j, lane(gap.above, j));
    }
    return flanks;
  }

  void solve(const Group<P>& group) {
    const Request& request = group.batch.request;
    length = group.batch.length;
    panels.copy_from(group);
    points = panels[0];
    Mask<V> usable = group.occupied() & clean();
    sort();
    tabulate();
    usable = usable & (gaps[0].upper + gaps[length].lower <= Limits<V>::max());
    const auto tails_at = [&](V x, Mask<V>) { return bisect(points.values, x).tails(x); };
    for (Size k = 0; k < group.batch.levels; ++k) {
      const Level<V> level = group.level(k);
      const Flanks<V> gap = bisect(odds.values, level.alpha / level.complement);
      // A step carries the rounding of its start, so start from the end of the gap that weighs more.
      const V x = level.alpha * gap.above > level.complement * gap.below ? gap.high : gap.low;
      const Tails<V> t = gap.tails(x);
      const Mask<V> good = usable & level.interior() & sound(t, level, x, request);
      Root<V> root;
      root.value = good ? min(gap.high, max(gap.low, x + level.balance(t) / level.slope(t))) : root.value;
      if (request.slope) {
        root.slope = level.slope(t) / (t.above + t.below);
        resolve_ties(root, tails_at, level, (root.value == gap.low) | (root.value == gap.high));
      }
      group.write(k, root);
    }
  }
};

}  // namespace jaxpectile
