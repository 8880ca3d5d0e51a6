// The loop that sums over points, which the kinds of pass share.
#pragma once

#include <algorithm>
#include <new>

#include "points.h"
#include "sums.h"

namespace jaxpectile {

// A pass has add(value), add(value, weight), each_sum(visit) for its `StagedSum`s, and sums(count). What that
// gives has +, and fold() for `sweep`. A run is two stretches, and a block is two parts of a few runs. The rest
// is pairwise. No chain is long, so the error of a sum stays within a few roundings at any length.
constexpr int kVectorsInStretch = 8;
constexpr int kVectorsInRun = 2 * kVectorsInStretch;

template <class V>
constexpr Size kBlock = 8 * kVectorsInRun * kLanes<V>;

// Whether the pass is the first to read its points, and so prefetches them.
template <class Pass>
constexpr bool kReadsFirst = false;

// Whether the pass has note(stretch), to be called when it has just covered that stretch.
template <class Pass>
constexpr bool kNotesStretches = false;

template <class V, class P, class Pass>
INLINE void add_at(Pass& pass, const P& points, Size i) {
  if constexpr (P::weighted) pass.add(load<V>(points.values + i), load<V>(points.weights + i));
  else pass.add(load<V>(points.values + i));
}

template <class Pass>
INLINE void end_run(Pass& pass) { pass.each_sum([](auto& sum) INLINE_LAMBDA { sum.end_run(); }); }
template <class Pass>
INLINE void end_part(Pass& pass) { pass.each_sum([](auto& sum) INLINE_LAMBDA { sum.end_part(); }); }

// Adds the vectors of a stretch, or the first `count` of them.
template <class V, class P, class Pass>
INLINE void add_stretch(Pass& pass, const P& points, Size begin, Size count = kVectorsInStretch) {
  UNROLL for (int j = 0; j < kVectorsInStretch; ++j) {
    if (j == count) break;
    add_at<V>(pass, points, begin + j * kLanes<V>);
  }
  if constexpr (kNotesStretches<Pass>) pass.note(points.values + begin);
}

template <class V, class Pass, class P>
INLINE void prefetch_run(const P& points, Size begin) {
  constexpr Size run = kVectorsInRun * kLanes<V>;
  points.prefetch_share(begin, run);
  if (kReadsFirst<Pass> && points.ahead != 0) points.prefetch_for(begin, run);
}

// Runs over the whole vectors of at most one block. A copy of `points` stays in registers when a pass stores.
template <class V, class P, class Pass>
INLINE auto sweep_block(const P points, Pass pass) {
  constexpr Size step = kLanes<V>, stretch = kVectorsInStretch * step, run = kVectorsInRun * step;
  const Size end = points.size / step * step;
  Size i = 0;
  while (i + run <= end) {
    for (const Size last = std::min(end, i + kBlock<V> / 2) - run; i <= last; i += run) {
      prefetch_run<V, Pass>(points, i);
      add_stretch<V>(pass, points, i), add_stretch<V>(pass, points, i + stretch), end_run(pass);
    }
    end_part(pass);
  }
  if (i < end) {
    prefetch_run<V, Pass>(points, i);
    if (i + stretch <= end) add_stretch<V>(pass, points, i), end_run(pass), i += stretch;
    // Less than a stretch is left, which the remainder tells the compiler.
    if (i < end) add_stretch<V>(pass, points, i, (end - i) / step % kVectorsInStretch), end_run(pass);
    end_part(pass);
  }
  return pass.sums(end / step);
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
    end_run(pass), end_part(pass);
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

}  // namespace jaxpectile
