// The two-sided iteration, for one problem or one to a lane. It follows jaxpectile/_iteration.py,
// which explains the stopping rule; here it can also stop early, from the clearance around x.
#pragma once

#include "tails.h"

namespace jaxpectile {

constexpr int kMaxPasses = 4096;

template <class V>
struct Level {
  V alpha, complement;

  INLINE Mask<V> valid() const { return (alpha >= 0) & (complement >= 0); }
  INLINE Mask<V> interior() const { return (alpha > 0) & (complement > 0); }
  INLINE V balance(const Tails<V>& t) const { return alpha * t.upper - complement * t.lower; }
  INLINE V gross(const Tails<V>& t) const { return alpha * t.upper + complement * t.lower; }
  INLINE V slope(const Tails<V>& t) const { return alpha * t.above + complement * t.below; }
};

template <class V>
struct Root {
  V value = splat<V>(Limits<V>::quiet_NaN());  // NaN asks for the rescue
  V slope{};                                   // gamma at the value, per unit of weight
  V tie_share{};                               // how far the points equal to the value count as below it
  V steps{};
  V converged{};
  V half_deviation{};  // half the mean distance of the points from the value; the whole could overflow
};

struct Request {
  bool slope = false;
  int max_steps = kMaxPasses;
  bool deviation = false;
  bool scaled = false;  // the sample was brought to a safe magnitude, so small sums can be trusted
};

// Whether no sum overflowed or met a NaN, and neither a sum nor a step loses digits to underflow.
template <class V>
INLINE Mask<V> sound(const Tails<V>& t, const Level<V>& level, V x, const Request& request) {
  constexpr auto eps = Limits<V>::epsilon();
  const Element<V> least = request.scaled ? 0 : Limits<V>::min() / (eps * eps);
  const V slope = level.slope(t), size = level.gross(t) + slope * abs(x);
  return (size + t.above + t.below <= Limits<V>::max()) & (size >= max(splat<V>(least), slope * (least * eps))) & (slope > least);
}

// The distance from x to the next float.
template <class V>
INLINE V ulp(V x) {
  return max(abs(x) * (Element<V>(0.625) * Limits<V>::epsilon()), splat<V>(Limits<V>::min()));
}

// Whether a step lands on the root: it passes no point, and is too short to bring much rounding along.
template <class V>
INLINE Mask<V> is_clear(V step, V next, V spread, V clearance) {
  return (abs(step) + 2 * Limits<V>::epsilon() * abs(next) < clearance) & (4 * abs(step) <= spread);
}

// Fills in what a derivative needs of the `wanted` roots, where points may equal the value or lie within the last step.
template <class V, class TailsAt>
void resolve_ties(Root<V>& root, const TailsAt& tails_at, const Level<V>& level, Mask<V> wanted) {
  using T = Element<V>;
  if (!any(wanted)) return;
  const V x = wanted ? root.value : V{};
  const Tails<V> at = tails_at(x, wanted), before = tails_at(x - ulp(x), wanted);
  const V balance = level.balance(at), noise = 4 * Limits<V>::epsilon() * level.gross(at);
  const V share = balance > noise ? splat<V>(1) : balance < -noise ? V{} : splat<V>(T(0.5));
  const V slope = share * level.slope(at) + (1 - share) * level.slope(before);
  root.tie_share = wanted ? share : root.tie_share;
  root.slope = wanted ? slope / (at.above + at.below) : root.slope;
  root.half_deviation = wanted ? at.half_deviation() : root.half_deviation;
}

// `tails_at(x, wanted)` need only answer for the wanted lanes.
template <class V, class TailsAt>
INLINE Root<V> two_sided(const TailsAt& tails_at, const Level<V>& level, V x, Mask<V> active,
                         const Request& request) {
  using T = Element<V>;
  constexpr T eps = Limits<V>::epsilon();
  const V one = splat<V>(1), side = level.alpha < T(0.5) ? one : -one;
  Root<V> root;
  V last_slope{}, slack = splat<V>(Limits<V>::infinity());
  Mask<V> was_descending{}, was_short{}, may_tie{};

  for (int pass = 0; pass < kMaxPasses && any(active); ++pass) {
    const Tails<V> t = tails_at(x, active);
    const V slope = level.slope(t), step = level.balance(t) / slope, spread = level.gross(t) / slope;
    const V next = x + step, length = abs(step), rounding = eps * (abs(next) + spread);
    const Mask<V> descending = side * step < 0, is_short = length <= 8 * rounding;
    active = active & sound(t, level, x, request);

    const Mask<V> counted = active & !is_short & (slope != last_slope);
    const Mask<V> spent = counted & (root.steps >= T(request.max_steps));
    root.value = spent ? x : root.value;
    root.steps = (counted & !spent) ? root.steps + 1 : root.steps;
    active = active & !spent;

    const Mask<V> clear = is_clear(step, next, spread, t.clearance);
    const Mask<V> straight = (length * abs(last_slope / slope - 1) <= eps * (abs(x) + spread * (slope / last_slope))) &
                             (4 * length <= abs(next) + spread);
    const Mask<V> exact = clear | (length <= 2 * eps * spread) |
                          ((!descending) & ((next == x) | (was_descending & straight)));
    const Mask<V> done = active & (exact | ((!descending) & was_descending & was_short));
    root.value = done ? (exact ? next : x + side * min(length, ulp(x))) : root.value;
    root.converged = done ? one : root.converged;
    if (request.slope) root.slope = done ? slope / (t.above + t.below) : root.slope;
    if (RARELY(request.deviation)) root.half_deviation = done ? t.half_deviation(root.value - x) : root.half_deviation;
    may_tie = may_tie | (done & !clear);
    active = active & !done;

    x += side * (descending ? -max(length, ulp(x)) : min(length, slack));
    slack = descending ? 4 * rounding : 4 * slack;
    last_slope = slope, was_descending = descending, was_short = is_short;
  }
  if (request.slope) resolve_ties(root, tails_at, level, may_tie);
  return root;
}

}  // namespace jaxpectile
