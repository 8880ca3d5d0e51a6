// Sums of the derivatives of many levels. Between two neighbouring expectiles every level has a point on the same
// side, so the sum is constant there in the points and straight in the weights. A point only has to find its piece.
#pragma once

#include <numeric>
#include <vector>

#include "sides.h"
#include "sums.h"

namespace jaxpectile {

template <class T>
class Pieces {
  using Key = std::make_unsigned_t<Bits<T>>;
  static constexpr int kAtOnce = 8;  // searches, to hide the wait for each node

  // From one expectile to the next, which it includes. The first and the last piece have one end, twice.
  struct Piece {
    T left, right;
    T above, below;  // sums over the levels whose expectiles the piece lies above, and below
    T whole[2];      // the sum over all levels inside the piece, and on its right end
    T moment;        // those two sums' half distances, from the left end and from the right
    Key end;         // of `right`
  };

  std::vector<int> order;
  std::vector<Piece> pieces;
  std::vector<Key> tree;  // the right ends; node i has a greater one at 2i and a lesser at 2i + 1
  int depth = 0;

  // Integers in the order of the numbers, which compare more quickly. Adding 0 makes all zeros one.
  static INLINE Key key_of(T value) {
    value += T(0);
    const Bits<T> bits = load<Bits<T>>(&value);
    return Key(bits ^ ((bits < 0 ? -1 : 0) | std::numeric_limits<Bits<T>>::min()));
  }

  void sort(const std::vector<Sides<T>>& levels) {
    order.resize(levels.size());
    std::iota(order.begin(), order.end(), 0);
    const auto precedes = [&](int a, int b) { return levels[a].value < levels[b].value; };
    if (!std::is_sorted(order.begin(), order.end(), precedes)) std::stable_sort(order.begin(), order.end(), precedes);
  }

  // Sums from each end inwards: a difference from a total would lose the small side of an extreme level.
  void accumulate() {
    Running<T> above, below, upper, lower;
    for (std::size_t p = 1, q = pieces.size() - 1; q-- > 0; ++p) {
      Piece &rising = pieces[p], &falling = pieces[q];
      rising.moment += upper.add(above.total * half_gap(rising.left, pieces[p - 1].left));
      falling.moment += lower.add(below.total * half_gap(falling.right, pieces[q + 1].right));
      rising.above = above.add(rising.above), rising.whole[1] += above.total;
      falling.whole[1] += below.total, falling.below = below.add(falling.below);
    }
    for (Piece& piece : pieces) piece.whole[0] = piece.above + piece.below, piece.end = key_of(piece.right);
  }

  void plant() {
    const std::size_t ends = pieces.size() - 1;
    for (depth = 1; ends >> depth;) ++depth;
    tree.resize(std::size_t(1) << depth);
    for (std::size_t step = tree.size(), nodes = 1; step > 1; step /= 2, nodes *= 2)
      for (std::size_t rank = step / 2 - 1, node = 2 * nodes - 1; rank < tree.size(); rank += step)
        tree[node--] = rank < ends ? pieces[rank].end : ~Key(0);
  }

  template <Moving What, int Count>
  INLINE void search(const Key* keys, const T* points, T* to) const {
    const Key* const ends = tree.data();
    const Piece* const first = pieces.data();
    std::size_t nodes[Count];
    UNROLL for (int j = 0; j < Count; ++j) nodes[j] = 3 - (ends[1] < keys[j]);
    for (int step = 1; step < depth; ++step)
      UNROLL for (int j = 0; j < Count; ++j) nodes[j] = 2 * nodes[j] + 1 - (ends[nodes[j]] < keys[j]);
    UNROLL for (int j = 0; j < Count; ++j) {
      const Piece& piece = first[2 * tree.size() - 1 - nodes[j]];
      if constexpr (What == kInPoints) to[j] = piece.whole[keys[j] == piece.end];
      else to[j] = piece.above * half_gap(points[j], piece.left) + piece.below * half_gap(points[j], piece.right) + piece.moment;
    }
  }

 public:
  // For at least one level.
  void build(const std::vector<Sides<T>>& levels) {
    sort(levels);
    const T least = levels[order[0]].value;
    pieces.resize(levels.size() + 1);
    Piece* piece = pieces.data();
    *piece = {least, least, 0, 0, {}, 0, 0};
    for (std::size_t k = 0; k < order.size(); ++piece) {
      const T value = piece->right = levels[order[k]].value;
      Running<T> above, below, on;
      do {
        const Sides<T>& sides = levels[order[k]];
        above.add(sides.above), below.add(sides.below), on.add(sides.on);
      } while (++k < order.size() && levels[order[k]].value == value);
      piece->below = below.total, piece->whole[1] = on.total;
      piece[1] = {value, value, above.total, 0, {}, 0, 0};
    }
    pieces.resize(piece + 1 - pieces.data());
    accumulate(), plant();
  }

  template <Moving What>
  MOSTLY_SCALAR void write(const T* points, T* to, Size size) const {
    constexpr Size kKeys = 128;
    Key keys[kKeys];
    for (int count; size > 0; points += count, to += count, size -= count) {
      count = int(std::min(size, kKeys));
      for (int i = 0; i < count; ++i) keys[i] = key_of(points[i]);
      int i = 0;
      for (; i + kAtOnce <= count; i += kAtOnce) search<What, kAtOnce>(keys + i, points + i, to + i);
      for (; i < count; ++i) search<What, 1>(keys + i, points + i, to + i);
    }
  }
};

}  // namespace jaxpectile
