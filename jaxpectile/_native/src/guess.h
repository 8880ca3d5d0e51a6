// How far an expectile lies from the mean, judged by the variance and the extremes alone.
#pragma once

#include "vectors.h"

namespace jaxpectile {

// `ahead` and `behind` are the distances from the mean to the extreme in the level's tail, and to the other.
// `pull` is how far the first alone would move the expectile. `odds` are those of the level, below 1.
//
// The constants are fitted to land near the expectiles of 32 to 16 384 points, at levels from 0.6 to 0.999, from
// these laws: normal, uniform, Laplace, Student's t (2, 3 and 5), and exponential and lognormal either way round.
template <class V, class T>
INLINE V guess(V variance, V ahead, V behind, V pull, V odds, T points) {
  // In a heavy tail the extremes alone can make most of the variance, so they are mostly left out.
  const V deviation = sqrt(max(variance - (ahead * ahead + behind * behind) * (T(1.15) / (points + 128)), variance / 16));
  // Near log(1 / odds) / 8, but levelling off in the tails.
  const V root_odds = sqrt(abs(odds)), fourth_root = sqrt(root_odds), depth = (1 - fourth_root) / (1 + fourth_root);
  const V crowded = ahead * ((1 - root_odds) / (1 + T(0.42) * root_odds));  // where the points pile up at that end
  if (points <= 128) return min(deviation * (3 * depth), crowded);  // too few to show the shape of a tail
  const auto lightness = [&](V reach) INLINE_LAMBDA { return deviation / (reach + T(3.3) * deviation); };
  const V shape = T(1.5) + T(6.1) * depth + (T(8.5) - 41 * depth) * lightness(ahead) + T(3.1) * lightness(behind);
  return min(deviation * depth * shape + T(0.22) * pull, crowded);
}

}  // namespace jaxpectile
