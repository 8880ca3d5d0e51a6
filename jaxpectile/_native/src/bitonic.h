// Sorts the rows of a panel, each in its lane, with Batcher's bitonic network. Two sorted halves of a block merge
// by comparing each point with its mirror image, and then with its neighbours at half the distance each time.
// So the lesser point always goes first, and points beyond the end can all be one infinite point.
#pragma once

#include <algorithm>

#include "points.h"

namespace jaxpectile {

// Points that go through several stages in registers.
template <class V, bool Weighted, int Count>
struct Handful {
  V values[Count], weights[Count];

  // Compares the points whose numbers differ in these bits.
  template <int Differing>
  INLINE void stage() {
    UNROLL for (int i = 0; i < Count; ++i) {
      const int j = i ^ Differing;
      if (j < i) continue;
      const V a = values[i], b = values[j];
      values[i] = min(b, a), values[j] = max(a, b);
      if constexpr (Weighted) {
        const V u = weights[i], v = weights[j];
        weights[i] = a > b ? v : u, weights[j] = a > b ? u : v;
      }
    }
  }
  template <int Block, bool Mirrors>
  INLINE void merge() {
    stage<Mirrors ? Block - 1 : Block / 2>();
    if constexpr (Block > 2) merge<Block / 2, false>();
  }
  template <int Block = Count>
  INLINE void sort() {
    if constexpr (Block > 2) sort<Block / 2>();
    merge<Block, true>();
  }
};

enum class Round { kSorts, kBeginsMerge, kContinuesMerge };

// Takes `Count` evenly spaced points of each block at a time, and so does log2(Count) stages in one pass.
template <Round Kind, int Count, class P>
OUT_OF_LINE void bitonic_round(const P panel, Size block) {
  using V = Vector<typename P::Real>;
  const Size step = block / Count;
  const auto pass = [&](Size begin, auto within) INLINE_LAMBDA {
    for (Size i = 0; i < step; i += kLanes<V>) {
      const auto at = [&](int j) INLINE_LAMBDA {
        return within(begin + j * step + (Kind == Round::kBeginsMerge && 2 * j >= Count ? step - kLanes<V> - i : i));
      };
      Handful<V, P::weighted, Count> some;
      UNROLL for (int j = 0; j < Count; ++j) {
        some.values[j] = load<V>(panel.values + at(j));
        if constexpr (P::weighted) some.weights[j] = load<V>(panel.weights + at(j));
      }
      if constexpr (Kind == Round::kSorts) some.sort();
      else some.template merge<Count, Kind == Round::kBeginsMerge>();
      UNROLL for (int j = 0; j < Count; ++j) {
        store(panel.values + at(j), some.values[j]);
        if constexpr (P::weighted) store(panel.weights + at(j), some.weights[j]);
      }
    }
  };
  Size begin = 0;
  for (; begin + block <= panel.size; begin += block) pass(begin, [](Size i) { return i; });
  if (begin + (Kind == Round::kBeginsMerge ? block / 2 : step) < panel.size) pass(begin, [&](Size i) { return std::min(i, panel.size); });
}

// A round takes up to eight points, which fit in one cache set. The panel needs room for one more vector.
// A lane that holds a NaN is left in no useful state.
template <class P>
void sort_lanes(const P& panel) {
  using V = Vector<typename P::Real>;
  constexpr Size least = 8 * kLanes<V>;
  store(panel.values + panel.size, splat<V>(Limits<V>::infinity()));
  if constexpr (P::weighted) store(panel.weights + panel.size, V{});
  bitonic_round<Round::kSorts, 8>(panel, least);
  // The first round of a merge takes the stages that would not fill a later one.
  for (Size block = 2 * least, rest = least; block / 2 < panel.size; block *= 2) {
    if (block > rest * 8) rest *= 8;
    if (block == 2 * rest) bitonic_round<Round::kBeginsMerge, 2>(panel, block);
    else if (block == 4 * rest) bitonic_round<Round::kBeginsMerge, 4>(panel, block);
    else bitonic_round<Round::kBeginsMerge, 8>(panel, block);
    for (Size part = rest; part >= least; part /= 8) bitonic_round<Round::kContinuesMerge, 8>(panel, part);
  }
}

}  // namespace jaxpectile
