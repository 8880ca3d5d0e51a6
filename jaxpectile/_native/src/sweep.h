// The loop that sums over points, which the kinds of pass share.
#pragma once

#include <algorithm>
#include <new>

#include "points.h"

namespace jaxpectile {

// A pass has add(value), add(value, weight), merge(pass) and sums(count); its sums have +, and fold() for `sweep`.
// A chain of additions covers at most a stretch, a run is two stretches, and a block is a few runs. The rest
// is pairwise. No chain is long, so the error of a sum stays within a few roundings at any length.
constexpr int kVectorsInStretch = 8;
constexpr int kVectorsInRun = 2 * kVectorsInStretch;

template <class V>
constexpr Size kBlock = 8 * kVectorsInRun * kLanes<V>;

// Two or four chains share a run. More of them hide the wait for an addition, and need more registers.
template <class Pass>
constexpr int kChains = 2;

// Whether the pass is the first to read its points, and so prefetches them.
template <class Pass>
constexpr bool kReadsFirst = false;

// Whether the pass has note(stretch), to be called on the chain that has just covered that stretch.
template <class Pass>
constexpr bool kNotesStretches = false;

template <class V, class P, class Pass>
INLINE void add_at(Pass& pass, const P& points, Size i) {
  if constexpr (P::weighted) pass.add(load<V>(points.values + i), load<V>(points.weights + i));
  else pass.add(load<V>(points.values + i));
}

template <class V, class P, class Pass>
INLINE Pass sweep_run(const P& points, Size begin, const Pass& empty) {
  constexpr int chains = kChains<Pass>;
  Pass a = empty, b = empty, c = empty, d = empty;
  points.prefetch_share(begin, kVectorsInRun * kLanes<V>);
  UNROLL for (int j = 0; j < kVectorsInRun; ++j) {
    if (kReadsFirst<Pass> && j * sizeof(V) % kCacheLine == 0) points.prefetch_for(begin + j * kLanes<V>);
    const int chain = j % chains, vector = chain * (kVectorsInRun / chains) + j / chains;
    add_at<V>(chain == 0 ? a : chain == 1 ? b : chain == 2 ? c : d, points, begin + vector * kLanes<V>);
  }
  if constexpr (kNotesStretches<Pass>) a.note(points.values + begin), b.note(points.values + begin + kVectorsInStretch * kLanes<V>);
  a.merge(b);
  if constexpr (chains == 4) c.merge(d), a.merge(c);
  return a;
}

// Runs over the whole vectors of at most one block. A copy of `points` stays in registers when a pass stores.
template <class V, class P, class Pass>
INLINE auto sweep_block(const P points, const Pass& empty) {
  constexpr Size step = kLanes<V>;
  const Size end = points.size / step * step;
  Pass total = empty;
  Size i = 0;
  while (i + kVectorsInRun * step <= end) {
    Pass part = empty;
    const Size last = std::min(end, i + kBlock<V> / 2) - kVectorsInRun * step;
    for (; i <= last; i += kVectorsInRun * step) part.merge(sweep_run<V>(points, i, empty));
    total.merge(part);
  }
  for (; i < end; i += kVectorsInStretch * step) {
    Pass chain = empty;
    UNROLL for (int j = 0; j < kVectorsInStretch; ++j) {
      if (i + j * step == end) break;
      add_at<V>(chain, points, i + j * step);
    }
    if constexpr (kNotesStretches<Pass>) chain.note(points.values + i);
    total.merge(chain);
  }
  return total.sums(end / step);
}

// Only the last block may end in part of a vector.
template <class V>
INLINE bool is_one_block(Size size) { return size < kBlock<V> + kLanes<V>; }

// Adds up `leaf(block)` over blocks of the points. The sums that wait for a partner are like the
// digits of a binary count of the blocks.
template <class V, class P, class Leaf>
OUT_OF_LINE auto pairwise(const P& points, const Leaf& leaf) {
  using Sums = decltype(leaf(points));
  union Uninitialised {
    Uninitialised() {}
    Sums sums;
  } waiting[64];
  for (Size block = 0, depth = 0;; ++block) {
    const Size begin = block * kBlock<V>;
    const bool last = is_one_block<V>(points.size - begin);
    Sums sums = leaf(points.slice(begin, last ? points.size : begin + kBlock<V>));
    for (Size carry = block; depth > 0 && (last || carry % 2); carry /= 2) sums = waiting[--depth].sums + sums;
    if (last) return sums;
    new (&waiting[depth++].sums) Sums(sums);
  }
}

template <template <class, bool> class Pass, class V, class P, class... Arguments>
INLINE auto sweep_with_rest(const P& block, Arguments... arguments) {
  auto sums = sweep_block<V>(block, Pass<V, P::weighted>{arguments...});
  if (const Size rest = block.size % kLanes<V>) {
    // The last vector overlaps the one before it; the lanes already counted get no weight.
    const Size last = block.size - kLanes<V>;
    const V weight = P::weighted ? load<V>(block.weights + last) : splat<V>(1);
    Pass<V, true> pass{arguments...};
    pass.add(load<V>(block.values + last), lane_numbers<V>() >= Element<V>(kLanes<V> - rest) ? weight : V{});
    sums = sums + pass.sums(1);
  }
  return sums;
}

template <template <class, bool> class Pass, class V, class P, class... Arguments>
OUT_OF_LINE auto sweep_to_end(const P& block, Arguments... arguments) {
  return sweep_with_rest<Pass, V>(block, arguments...);
}

// The sums of each lane, over at least a vector's worth of points. There are two copies of the pass:
// a call for each block would slow a long row by a tenth, and the loop over blocks a short one by a twentieth.
template <template <class, bool> class Pass, class P, class... Arguments>
INLINE auto sweep_lanes(const P& points, Arguments... arguments) {
  using V = Vector<typename P::Real>;
  if (is_one_block<V>(points.size)) return sweep_to_end<Pass, V>(points, arguments...);
  return pairwise<V>(points, [=](const P& block) INLINE_LAMBDA { return sweep_with_rest<Pass, V>(block, arguments...); });
}

// The sums over all the points.
template <template <class, bool> class Pass, class P, class... Arguments>
auto sweep(const P& points, Arguments... arguments) {
  using T = typename P::Real;
  if (points.size < kWidth<T>) return sweep_block<T>(points, Pass<T, P::weighted>{arguments...});
  return sweep_lanes<Pass>(points, splat<Vector<T>>(arguments)...).fold();
}

// Sums are moved a field at a time. GCC copies a whole struct in 16-byte pieces, and a wider load must
// then wait for those to reach the cache.
template <int Half, bool FirstRound, class V, class Sums>
INLINE Sums interleave_fields(const Sums& a, const Sums& b) {
  Sums mixed;
  UNROLL for (std::size_t at = 0; at < sizeof(Sums); at += sizeof(V)) {
    const auto field = [at](const Sums& sums) { return load<V>(reinterpret_cast<const char*>(&sums) + at); };
    store(reinterpret_cast<char*>(&mixed) + at, interleave<Half, FirstRound>(field(a), field(b)));
  }
  return mixed;
}

// Folds the sums of a vector's worth of rows at once, row i into lane i.
template <class V, int Apart = 1, class Sums>
INLINE Sums fold_each(const Sums* rows) {
  if constexpr (kLanes<V> == 1) {
    return rows[0];
  } else if constexpr (2 * Apart == kLanes<V>) {
    return interleave_fields<0, true, V>(rows[0], rows[Apart]) + interleave_fields<1, true, V>(rows[0], rows[Apart]);
  } else {
    const Sums a = fold_each<V, 2 * Apart>(rows), b = fold_each<V, 2 * Apart>(rows + Apart);
    return interleave_fields<0, false, V>(a, b) + interleave_fields<1, false, V>(a, b);
  }
}

// Adds terms in pairs, and those in pairs. In unrolled code that takes no more additions than a chain.
template <class V>
struct TreeSum {
  V ones = empty_sum<V>(), twos = empty_sum<V>(), fours = empty_sum<V>();
  int count = 0;

  INLINE void add(V term) {
    ones += term;
    if (++count % 2 == 0) twos += std::exchange(ones, empty_sum<V>());
    if (count % 4 == 0) fours += std::exchange(twos, empty_sum<V>());
  }
  INLINE V total() const { return fours + (twos + ones); }
  INLINE void merge(const TreeSum& other) { fours += other.total(); }
};

// A running total that carries its own rounding error along (Kahan's summation).
template <class V>
struct Running {
  V total{}, excess{};

  INLINE V add(V term) {
    const V corrected = term - excess, next = total + corrected;
    excess = (next - total) - corrected;
    return total = next;
  }
};

}  // namespace jaxpectile
