// Searches the sorted rows of a panel, in which vector i holds key i of each row. Each lane has a target of its own.
#pragma once

#include <array>

#include "masked.h"

namespace jaxpectile {

// The row that each lane searches: its own, or one for all. `keys_at` gives the lanes their keys from one vector.
template <class V>
struct OwnRows {
  INLINE int operator()(int j) const { return j; }
  INLINE V keys_at(const Element<V>* keys) const { return load<V>(keys); }
};

template <class V>
struct OneRow {
  int row;

  INLINE int operator()(int) const { return row; }
  INLINE V keys_at(const Element<V>* keys) const { return splat<V>(keys[row]); }
};

// The number of keys that are at most each target. The lanes count evenly spaced keys together,
// and in a long row each then bisects one space, at many times the cost for a key.
template <class V, class RowOf, class T = Element<V>>
INLINE auto ranks_of(V target, const T* keys, Size length, RowOf row_of) {
  using Rank = Element<Count<V>>;
  constexpr int width = kLanes<V>;
  constexpr Size kMostCounted = 64, kSpaces = 2 * width;
  const Size space = length <= kMostCounted ? 1 : divide_up(length, kSpaces) | 1;  // an even one would crowd a few cache sets
  Count<V> counted{}, more{};
  const auto count = [&](Size i, Count<V>& into) INLINE_LAMBDA { count_where<V>(row_of.keys_at(keys + i * width) <= target, into); };
  Size i = 0;
  for (; i + space < length; i += 2 * space) count(i, counted), count(i + space, more);
  if (i < length) count(i, counted);
  counted += more;
  if (space == 1) return load<std::array<Rank, width>>(&counted);

  const Count<V> first = min(max(counted - 1, Count<V>{}) * Rank(space), Count<V>{} + Rank(length - space)) * width;
  auto ranks = load<std::array<Rank, width>>(&first);
  const auto targets = load<std::array<T, width>>(&target);
  Size found[width];
  UNROLL for (int j = 0; j < width; ++j) found[j] = ranks[j] + row_of(j);
  for (Size left = space; left > 1; left -= left / 2) {
    const Size jump = left / 2 * width;
    UNROLL for (int j = 0; j < width; ++j) found[j] += jump & -Size(keys[found[j] + jump] <= targets[j]);
  }
  UNROLL for (int j = 0; j < width; ++j) ranks[j] = Rank(std::size_t(found[j]) / width + (keys[found[j]] <= targets[j]));
  return ranks;
}

}  // namespace jaxpectile
