// Sums of the derivatives of many levels. Between two neighbouring expectiles every level has a point on the same
// side, so the sum is constant there in the points and straight in the weights. A point only has to find its piece.
#pragma once

#include "ends.h"
#include "sums.h"

namespace jaxpectile {

template <class T>
class Pieces {
  // The first and the last piece have one end, twice.
  struct Piece {
    T left, right;
    T above, below;  // sums over the levels whose expectiles the piece lies above, and below
    T whole[2];      // the sum over all levels inside the piece, and on its right end
    T moment;        // those two sums' half distances, from the left end and from the right
    Key<T> end;      // of `right`
  };

  Ends<T> ends;
  std::vector<Piece> pieces;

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

 public:
  // For at least one level.
  void build(const std::vector<Sides<T>>& levels) {
    ends.build(levels);
    pieces.resize(ends.values.size() + 1);
    Piece* piece = pieces.data();
    *piece = {ends.values[0], ends.values[0], 0, 0, {}, 0, 0};
    for (std::size_t k = 0; k < levels.size(); ++piece) {
      const T value = piece->right = levels[ends.order[k]].value;
      Running<T> above, below, on;
      do {
        const Sides<T>& sides = levels[ends.order[k]];
        above.add(sides.above), below.add(sides.below), on.add(sides.on);
      } while (++k < levels.size() && levels[ends.order[k]].value == value);
      piece->below = below.total, piece->whole[1] = on.total;
      piece[1] = {value, value, above.total, 0, {}, 0, 0};
    }
    accumulate();
  }

  template <Moving What>
  MOSTLY_SCALAR void write(const T* points, T* to, Size size) const {
    ends.place(points, size, [=, first = pieces.data()](Size i, std::size_t number, [[maybe_unused]] Key<T> key) INLINE_LAMBDA {
      const Piece& piece = first[number];
      if constexpr (What == kInPoints) to[i] = piece.whole[key == piece.end];
      else to[i] = piece.above * half_gap(points[i], piece.left) + piece.below * half_gap(points[i], piece.right) + piece.moment;
    });
  }
};

}  // namespace jaxpectile
