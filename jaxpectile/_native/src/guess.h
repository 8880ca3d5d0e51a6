// How far an expectile lies from the mean, judged by the variance and the extremes alone.
#pragma once

#include <array>

#include "iteration.h"

namespace jaxpectile {

// All that a start needs of the level and the number of points. Its roots and divisions would hold up every group of
// rows, so a strategy keeps it from group to group.
//
// The constants are fitted to land near the expectiles of 32 to 16 384 points, at levels from 0.6 to 0.999, from
// these laws: normal, uniform, Laplace, Student's t (2, 3 and 5), and exponential and lognormal either way round.
template <class V>
class Aim {
  using T = Element<V>;

  Level<V> level{splat<V>(Limits<V>::quiet_NaN()), V{}};
  V depth{}, crowding{};
  T points = 0, outlying = 0;

  INLINE void turn_to(const Level<V>& wanted, Size length) {
    level = wanted, points = T(length), per_point = 1 / points, outlying = T(1.15) / (points + 128);
    const V major = max(level.alpha, level.complement);
    minor = min(level.alpha, level.complement), excess = major - minor, pull = excess / (excess + minor * points);
    // The depth is near log(1 / odds) / 8, but levels off in the tails.
    const V root_odds = sqrt(abs(minor / major)), fourth_root = sqrt(root_odds);
    depth = (1 - fourth_root) / (1 + fourth_root), crowding = (1 - root_odds) / (1 + T(0.42) * root_odds);
  }

 public:
  V minor{}, excess{};  // the lesser of the level and its complement, and what the other has more
  V pull{};             // the share of its distance by which one point alone moves the expectile from the mean
  T per_point = 0;

  // The length must be the same at every call.
  INLINE void take(const Level<V>& wanted, Size length) {
    if (any(Mask<V>((wanted.alpha != level.alpha) | (wanted.complement != level.complement)))) turn_to(wanted, length);
  }

  // `ahead` and `behind` are the distances from the mean to the extreme in the level's tail, and to the other.
  INLINE V guess(V variance, V ahead, V behind) const {
    // In a heavy tail the extremes alone can make most of the variance, so they are mostly left out.
    const V deviation = rough_sqrt(max(variance - (ahead * ahead + behind * behind) * outlying, variance / 16));
    const V crowded = ahead * crowding;                               // where the points pile up at that end
    if (points <= 128) return min(deviation * (3 * depth), crowded);  // too few to show the shape of a tail
    const auto lightness = [&](V reach) INLINE_LAMBDA { return rough_quotient(deviation, reach + T(3.3) * deviation); };
    const V shape = T(1.5) + T(6.1) * depth + (T(8.5) - 41 * depth) * lightness(ahead) + T(3.1) * lightness(behind);
    return min(deviation * depth * shape + T(0.22) * (ahead * pull), crowded);
  }
};

// One for each of the first few levels. Where there are more, the rows are long or go to another strategy.
template <class V>
using Aims = std::array<Aim<V>, 8>;

}  // namespace jaxpectile
