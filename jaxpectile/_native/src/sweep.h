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
constexpr int kRunsInPart = 4;

template <class V>
constexpr Size kBlock = 2 * kRunsInPart * kVectorsInRun * kLanes<V>;

// Whether the pass is the first to read its points, and so prefetches them.
template <class Pass>
constexpr bool kReadsFirst = false;

// Whether the pass has begin(points) and note(), to be called before a block and after each of its stretches.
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
  if constexpr (kNotesStretches<Pass>) pass.note();
}

// Runs over the whole vectors of at most one block. A copy of `points` stays in registers when a pass stores.
template <class V, class P, class Pass>
INLINE auto sweep_block(P points, Pass pass) {
  constexpr Size stretch = kVectorsInStretch * kLanes<V>;
  const auto begin_run = [&]() INLINE_LAMBDA { points.template prefetch_share<2 * stretch>(); };
  const auto add = [&](Size count = kVectorsInStretch) INLINE_LAMBDA {
    if (kReadsFirst<Pass> && points.ahead != 0) points.prefetch_for(0, stretch);
    add_stretch<V>(pass, points, 0, count), points.values += count * kLanes<V>;
    if constexpr (P::weighted) points.weights += count * kLanes<V>;
  };
  if constexpr (kNotesStretches<Pass>) pass.begin(points.values);
  const std::size_t vectors = std::size_t(points.size) / kLanes<V>, left = vectors % kVectorsInRun;
  for (std::size_t run = 1; run <= vectors / kVectorsInRun; ++run) {
    begin_run(), add(), add(), end_run(pass);
    if (run == kRunsInPart) end_part(pass);
  }
  end_part(pass);
  if (left) {
    begin_run();
    if (left >= kVectorsInStretch) add(), end_run(pass);
    if (left % kVectorsInStretch) add(left % kVectorsInStretch), end_run(pass);
    end_part(pass);
  }
  return pass.sums(Size(vectors));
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

// Adds the points after the last whole vector.
template <template <class, bool> class Pass, class V, class Sums, class P, class... Arguments>
INLINE void add_rest(Sums& sums, const P& block, Arguments... arguments) {
  if (const Size rest = std::size_t(block.size) % kLanes<V>) {
    // The last vector overlaps the one before it; the lanes already counted get no weight.
    const Size last = block.size - kLanes<V>;
    const V weight = P::weighted ? load<V>(block.weights + last) : splat<V>(1);
    Pass<V, true> pass{arguments...};
    pass.add(load<V>(block.values + last), lane_numbers<V>() >= Element<V>(kLanes<V> - rest) ? weight : V{});
    end_run(pass), end_part(pass);
    sums = sums + pass.sums(1);
  }
}

template <template <class, bool> class Pass, class V, class P, class... Arguments>
INLINE auto sweep_with_rest(const P& block, Arguments... arguments) {
  auto sums = sweep_block<V>(block, Pass<V, P::weighted>{arguments...});
  add_rest<Pass, V>(sums, block, arguments...);
  return sums;
}

template <template <class, bool> class Pass, class V, class P, class... Arguments>
OUT_OF_LINE auto sweep_to_end(const P& block, Arguments... arguments) {
  return sweep_with_rest<Pass, V>(block, arguments...);
}

template <template <class, bool> class Pass, class V, class P, class... Arguments>
INLINE auto sweep_blocks(const P points, Arguments... arguments) {
  return pairwise<V>(points, [=](const P& block) INLINE_LAMBDA { return sweep_with_rest<Pass, V>(block, arguments...); });
}

// The sums of each lane, over at least a vector's worth of points. There are two copies of the pass:
// a call for each block would slow a long row by a tenth, and the loop over blocks a short one by a twentieth.
// A loop over rows takes a third, `Inline`, and so prepares for it only once.
template <template <class, bool> class Pass, bool Inline = false, class P, class... Arguments>
INLINE auto sweep_lanes(const P& points, Arguments... arguments) {
  using V = Vector<typename P::Real>;
  if (!is_one_block<V>(points.size)) return sweep_blocks<Pass, V>(points, arguments...);
  if constexpr (Inline) return sweep_with_rest<Pass, V>(points, arguments...);
  else return sweep_to_end<Pass, V>(points, arguments...);
}

// The sums over all the points.
template <template <class, bool> class Pass, class P, class... Arguments>
auto sweep(const P& points, Arguments... arguments) {
  using T = typename P::Real;
  if (points.size < kWidth<T>) return sweep_block<T>(points, Pass<T, P::weighted>{arguments...});
  return sweep_lanes<Pass>(points, splat<Vector<T>>(arguments)...).fold();
}

}  // namespace jaxpectile
