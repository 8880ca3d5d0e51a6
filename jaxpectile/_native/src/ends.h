// The expectiles of a row cut the line into pieces. Each piece includes its right end, and the last has none.
// This finds the piece of each point, for the derivatives of many levels.
#pragma once

#include <numeric>
#include <vector>

#include "sides.h"

namespace jaxpectile {

template <class T>
using Key = std::make_unsigned_t<Bits<T>>;

// Integers in the order of the numbers, which compare more quickly. Adding 0 makes all zeros one.
template <class T>
INLINE Key<T> key_of(T value) {
  value += T(0);
  const Bits<T> bits = load<Bits<T>>(&value);
  return Key<T>(bits ^ ((bits < 0 ? -1 : 0) | std::numeric_limits<Bits<T>>::min()));
}

template <class T>
class Ends {
  static constexpr int kAtOnce = 8;  // searches, to hide the wait for each node

  std::vector<Key<T>> tree;  // node i has a greater end at 2i and a lesser at 2i + 1
  int depth = 0;

  void plant() {
    for (depth = 1; values.size() >> depth;) ++depth;
    tree.resize(std::size_t(1) << depth);
    for (std::size_t step = tree.size(), nodes = 1; step > 1; step /= 2, nodes *= 2)
      for (std::size_t rank = step / 2 - 1, node = 2 * nodes - 1; rank < tree.size(); rank += step)
        tree[node--] = rank < values.size() ? key_of(values[rank]) : ~Key<T>(0);
  }

  template <int Count, class Visit>
  INLINE void search(const Key<T>* keys, Size first, const Visit& visit) const {
    const Key<T>* const ends = tree.data();
    const std::size_t last = 2 * tree.size() - 1;
    std::size_t nodes[Count];
    UNROLL for (int j = 0; j < Count; ++j) nodes[j] = 3 - (ends[1] < keys[j]);
    for (int step = 1; step < depth; ++step)
      UNROLL for (int j = 0; j < Count; ++j) nodes[j] = 2 * nodes[j] + 1 - (ends[nodes[j]] < keys[j]);
    UNROLL for (int j = 0; j < Count; ++j) visit(first + j, last - nodes[j], keys[j]);
  }

 public:
  std::vector<int> order;  // of the levels, by their expectiles
  std::vector<T> values;   // those in that order, without repeats

  // For at least one level.
  void build(const std::vector<Sides<T>>& levels) {
    order.resize(levels.size());
    std::iota(order.begin(), order.end(), 0);
    const auto precedes = [&](int a, int b) { return levels[a].value < levels[b].value; };
    if (!std::is_sorted(order.begin(), order.end(), precedes)) std::stable_sort(order.begin(), order.end(), precedes);
    values.resize(order.size());
    std::transform(order.begin(), order.end(), values.begin(), [&](int k) { return levels[k].value; });
    values.erase(std::unique(values.begin(), values.end()), values.end());
    plant();
  }

  // Calls `visit(i, piece, key)` for each point.
  template <class Visit>
  INLINE void place(const T* points, Size size, const Visit& visit) const {
    constexpr Size kKeys = 128;
    Key<T> keys[kKeys];
    for (Size first = 0; first < size; first += kKeys) {
      const int count = int(std::min(size - first, kKeys));
      for (int i = 0; i < count; ++i) keys[i] = key_of(points[first + i]);
      int i = 0;
      for (; i + kAtOnce <= count; i += kAtOnce) search<kAtOnce>(keys + i, first + i, visit);
      for (; i < count; ++i) search<1>(keys + i, first + i, visit);
    }
  }
};

}  // namespace jaxpectile
