// Strategy for rows that fit in cache: pass over each row where it lies. A few rows advance together,
// so that one row's sums overlap the wait for another's division.
#pragma once

#include <algorithm>
#include <new>

#include "group.h"
#include "lookahead.h"

namespace jaxpectile {

template <class P>
struct RowsStrategy {
  using T = typename P::Real;
  using V = Vector<T>;

  static constexpr Size kGroupBytes = 64 << 10;

  static int rows_at_once(const Batch<P>& batch) {
    const Size bytes = batch.length * Size(sizeof(T)) * (P::weighted ? 2 : 1);
    return batch.contiguous() ? int(std::clamp<Size>(kGroupBytes / bytes, 1, kWidth<T>)) : 1;
  }

  Storage<P> spare;

  Passes<P> rows[kWidth<T>];

  Lookahead lookahead;
  Size row_bytes, group_bytes = 0;

  INLINE Size next_share(int row) { return group_bytes + lookahead.next_share(row_bytes) - row * row_bytes; }

  // One pass over each wanted row, about its lane of x. The other lanes get no useful sums.
  template <class Sums, class Pass>
  INLINE Sums pass_over(V x, Mask<V> wanted, Sums (&sums)[kWidth<T>], const Pass& pass) {
    T points[kWidth<T>];
    store(points, x);
    for (unsigned left = bits_of(wanted); left; left &= left - 1) {
      const int i = lowest_bit(left);
      rows[i].prefetch_from(next_share(i));
      new (&sums[i]) Sums(pass(rows[i], splat<V>(points[i])));  // in place, with no copy
    }
    return fold_each<V>(sums);
  }

  Moments<V> moments[kWidth<T>];
  Beyond<V> beyond[kWidth<T>];
  SmallTail<V> small[kWidth<T>];
  Tails<V> tails[kWidth<T>];

  void solve(const Group<P>& group) {
    const bool wants_peaks = group.wants_peaks(Passes<P>::kShortestAlone);
    const bool is_cached = group_bytes <= kGroupBytes && lookahead.is_complete();  // by the passes over the last group
    row_bytes = group.spacing(kValues) * Size(sizeof(T)), group_bytes = group.count * row_bytes;
    lookahead.restart(group_bytes);
    for (int i = 0; i < group.count; ++i) {
      P row = group.batch.points(group.row(i), spare);
      row.later = next_share(i), row.apart = lookahead.stream_bytes, row.ahead = is_cached ? 0 : kStreamAhead;
      new (&moments[i]) Moments<V>(rows[i].moments(row, wants_peaks));
    }
    const auto beyond_at = [&](V x, Mask<V> wanted, bool upward) {
      const Size before = lookahead.prefetched;
      const auto sums = pass_over(x, wanted, beyond, [=](const Passes<P>& row, V at) { return row.beyond(at, upward); });
      if (rows[0].starts_from_peaks()) lookahead.prefetched = before;  // no row was read, so none was prefetched
      return sums;
    };
    const auto small_tail_at = [&](V x, Mask<V> wanted, bool upward) {
      return pass_over(x, wanted, small, [=](const Passes<P>& row, V at) { return row.small_tail(at, upward); });
    };
    const auto tails_at = [&](V x, Mask<V> wanted) {
      return pass_over(x, wanted, tails, [](const Passes<P>& row, V at) { return row.tails(at); });
    };
    solve_levels(group, fold_each<V>(moments), beyond_at, small_tail_at, tails_at);
  }
};

}  // namespace jaxpectile
