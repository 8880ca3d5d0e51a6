// The mirror image of pieces.h: the points add their tangents to their pieces, and each level then takes the
// pieces on either side of it.
#pragma once

#include "ends.h"
#include "points.h"
#include "sums.h"
#include "tally.h"

namespace jaxpectile {

template <class T, Moving What>
class PieceSums {
  // The first and the last piece have one end, twice.
  struct Piece {
    double left, right;
    Key<T> end;                   // of `right`
    Wide<T> terms[2]{};           // in the points, the second has those on the right end
    Wide<T> upper{}, lower{};     // in the weights, the terms times half their distances from the left end and from the right
    double above = 0, below = 0;  // the sums for a level on the left end, and for one on the right
  };

  const Ends<T>& ends;
  const double mass;  // by which the terms are divided, so that no sum overflows
  std::vector<Piece> pieces;

  // Sums from each end inwards, as in pieces.h.
  void accumulate() {
    Running<double> above, below, upper, lower;
    for (std::size_t p = 0, q = pieces.size() - 1; q > 0; ++p, --q) {
      Piece &rising = pieces[p], &falling = pieces[q];
      if constexpr (What == kInWeights) {
        rising.below = lower.add(rising.lower.rounded() + below.total * half_gap(rising.left, rising.right));
        falling.above = upper.add(falling.upper.rounded() + above.total * half_gap(falling.right, falling.left));
      }
      below.add(rising.terms[0].rounded()), above.add(falling.terms[0].rounded() + falling.terms[1].rounded());
      if constexpr (What == kInPoints) rising.below = below.total, falling.above = above.total, below.add(rising.terms[1].rounded());
    }
  }

 public:
  PieceSums(const Ends<T>& given, double total) : ends(given), mass(total), pieces(given.values.size() + 1) {
    for (std::size_t p = 0; p < pieces.size(); ++p) {
      const T left = ends.values[p - (p > 0)], right = ends.values[std::min(p, pieces.size() - 2)];
      pieces[p].left = left, pieces[p].right = right, pieces[p].end = key_of(right);
    }
  }

  // The points' weights are their terms.
  MOSTLY_SCALAR void add(const Points<T, true> points) {
    const double unit = 1 / mass;
    ends.place(points.values, points.size, [=, first = pieces.data()](Size i, std::size_t number, Key<T> key) INLINE_LAMBDA {
      Piece& piece = first[number];
      const double point = points.values[i], term = points.weights[i] * unit;
      piece.terms[What == kInPoints && key == piece.end].add(term);
      if (What == kInWeights) piece.upper.add(term * half_gap(point, piece.left)), piece.lower.add(term * half_gap(point, piece.right));
    });
  }

  // Gives each level's sum of the terms times `Sides::at`, or in the weights `Sides::moment_at`. There no term is on an end.
  void give(const std::vector<Sides<T>>& levels, double* sums) {
    accumulate();
    const Piece* piece = pieces.data();
    for (const int k : ends.order) {
      const Sides<T>& sides = levels[k];
      piece += sides.value != piece->right;
      sums[k] = sides.below * mass * piece->below + sides.on * mass * piece->terms[1].rounded() + sides.above * mass * piece[1].above;
    }
  }
};

}  // namespace jaxpectile
