// Strategy for rows that fit in cache: pass over each row where it lies. A few rows advance together,
// so that one row's sums overlap the wait for another's division.
#pragma once

#include <algorithm>
#include <new>
#include <tuple>

#include "folding.h"
#include "group.h"
#include "lookahead.h"

namespace jaxpectile {

constexpr Size kGroupBytes = 64 << 10;

// Room for each row's sums from each kind of pass, until they are folded.
template <class V>
class SumsOfRows {
  template <class Sums>
  using ForEach = std::array<Sums, kLanes<V>>;

  std::tuple<ForEach<Moments<V>>, ForEach<Beyond<V>>, ForEach<SmallTail<V>>, ForEach<Tails<V>>> all;

 public:
  template <class Sums>
  INLINE Sums* of() { return std::get<ForEach<Sums>>(all).data(); }
};

// A group's rows, as the source of `Passes`.
template <class P>
class Rows {
  using T = typename P::Real;
  using V = Vector<T>;

  Storage<P> spare;
  P first{};
  Size spacing = 0, weight_spacing = 0;
  int rows = 0;
  Lookahead lookahead;
  SumsOfRows<V> kept;

  template <Reads Order, class Sums, class Pass>
  OUT_OF_LINE void pass_over(const T* x, unsigned wanted, Sums* sums, const Pass pass) {
    // Local copies stay in registers when a pass stores.
    const P start = first;
    const Size step = spacing, weight_step = weight_spacing;
    Lookahead shares = lookahead;
    while (wanted) {
      const int i = Order == Reads::kBackwards ? highest_bit(wanted) : lowest_bit(wanted);
      wanted ^= 1u << i;
      P row = start;
      row.values += i * step;
      if constexpr (P::weighted) row.weights += i * weight_step;
      // Zen 5 is quickest with a single stream, so a pass that prefetches for itself takes no share.
      if (kIsZen5 && std::is_same_v<Sums, Moments<V>> && start.ahead != 0) shares.pass_on(step * Size(sizeof(T)));
      else if (Order != Reads::kPeaks) row.later = shares.next_share(step * Size(sizeof(T)));
      new (&sums[i]) Sums(pass(row, i, splat<V>(x[i])));  // in place, with no copy
    }
    lookahead = shares;
  }

 public:
  static constexpr bool kHasLoop = true;

  INLINE Size size() const { return first.size; }
  INLINE int count() const { return rows; }

  INLINE void reset(const Group<P>& group) {
    rows = group.count, spacing = group.spacing(kValues), weight_spacing = group.spacing(kWeights);
    const Size bytes = rows * spacing * Size(sizeof(T));
    const bool is_cached = bytes <= kGroupBytes && lookahead.had_enough_passes();  // over the last group
    first = group.batch.points(group.first, spare);
    lookahead.restart(first.values, bytes, true);
    first.ahead = is_cached ? 0 : P::kAhead, first.apart = lookahead.stream_bytes;
  }

  // One pass over each wanted row, about its lane of x. The other lanes get no useful sums.
  template <Reads Order, class Pass>
  INLINE auto each(V x, Mask<V> wanted, const Pass& pass) {
    using Sums = decltype(pass(first, 0, x));
    Sums* const sums = kept.template of<Sums>();
    T points[kWidth<T>];
    store(points, x);
    pass_over<Order>(points, bits_of(wanted), sums, pass);
    return fold_each<V>(sums, rows);
  }
};

template <class P>
struct RowsStrategy {
  using T = typename P::Real;

  // On Zen 5 a group of 16 KB stays in the first cache, beside the next as it arrives. That outweighs the emptier lanes if they are
  // cheap to fold and the batch comes from beyond the second cache. With peaks or more levels, the work between passes counts for more.
  static int rows_at_once(const Batch<P>& batch) {
    if (!batch.contiguous()) return 1;
    const Size bytes = batch.length * Size(sizeof(T)) * (P::weighted ? 2 : 1), few = (16 << 10) / bytes;
    if (kIsZen5 && 1 < few && few <= kFewToFold<Vector<T>> && batch.rows * bytes > 2 << 20)
      if (batch.levels == 1 && !wants_peaks(batch, Offsets{}, kShortestAlone<T>)) return int(few);
    return int(std::clamp<Size>(kGroupBytes / bytes, 1, kWidth<T>));
  }

  Passes<P, Rows<P>> passes;

  void solve(const Group<P>& group) {
    passes.source.reset(group);
    solve_levels(group, passes, wants_peaks(group.batch, group.first, kShortestAlone<T>));
  }
};

}  // namespace jaxpectile
