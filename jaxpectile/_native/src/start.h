// A start near enough to the expectile that one exact pass usually ends the iteration.
// Only the mean need be accurate: the start changes the time taken, never the answer.
#pragma once

#include "guess.h"
#include "present.h"

namespace jaxpectile {

// At a large offset the variance cancels. That spoils the start, within the range of the points.
template <class V>
struct Moments {
  V mass{}, first{}, second{}, low{}, high{};

  INLINE Moments operator+(const Moments& other) const {
    return {mass + other.mass, first + other.first, second + other.second, min(low, other.low), max(high, other.high)};
  }
  INLINE Moments<Element<V>> fold() const {
    return {sum_of(mass), sum_of(first), sum_of(second), min_of(low), max_of(high)};
  }
};

// The mean goes into the result, with the errors of two sums. After one huge term a chain of equal ones
// would round the same way each time, so these two are added pairwise.
template <class V, bool Weighted, int ExtremeChains, int SquareChains = Weighted ? 2 : 4>
struct MomentsAdder {
  StagedSum<V, TreeSum<V, Weighted>> mass{}, first{};
  ChainSum<V, SquareChains> second{};
  Chains<V, ExtremeChains> lows{splat<V>(Limits<V>::max())}, highs{splat<V>(-Limits<V>::max())};
  V lightest{};

  INLINE void add(V value) {
    first.run.add(value), second.next() += value * value;
    V &low = lows.next(), &high = highs.next();
    low = min(low, value), high = max(high, value);
  }
  INLINE void add(V value, V weight) {
    weight = held(weight);
    const Present<V> point(value, weight);
    mass.run.add(weight), first.run.add(point.term), point.add_square(second.next());
    lightest = min(lightest, weight);
    point.widen(lows.next(), highs.next());
  }
  template <class Visit>
  INLINE void each_sum(Visit visit) {
    visit(first);
    if constexpr (Weighted) visit(mass);
  }
  INLINE Moments<V> sums(Size count) const {
    const V checked = lightest < 0 ? splat<V>(Limits<V>::quiet_NaN()) : mass.whole;
    return {Weighted ? checked : splat<V>(Element<V>(count)), first.whole, second.total(),
            lows.all([](V a, V b) { return min(a, b); }), highs.all([](V a, V b) { return max(a, b); })};
  }
};

template <class V, bool Weighted>
using MomentsPass = MomentsAdder<V, Weighted, Weighted ? 1 : 2>;

template <class V, bool Weighted, int ExtremeChains>
constexpr bool kReadsFirst<MomentsAdder<V, Weighted, ExtremeChains>> = true;

// The points beyond x, at half the cost of an exact pass.
template <class V>
struct Beyond {
  V sum{}, count{};

  INLINE Beyond operator+(const Beyond& other) const { return {sum + other.sum, count + other.count}; }
};

template <class V, bool Weighted, bool Upward, int SumChains = 4>
struct BeyondPass {
  V x;
  ChainSum<V, SumChains> sum{}, weight_beyond{};
  ChainCount<V> count{};

  INLINE void add(V value) {
    value = held(value);
    const auto beyond = Upward ? less(x, value) : less(value, x);
    add_where(beyond, sum.next(), value), count_where<V>(beyond, count.next());
  }
  INLINE void add(V value, V weight) {
    value = held(value);
    const auto beyond = Upward ? less(x, value) : less(value, x);
    add_weighted(beyond, sum.next(), weight_beyond.next(), value, weight);
  }
  INLINE void skip_to(V) {}
  template <class Visit>
  INLINE void each_sum(Visit) {}
  INLINE Beyond<V> sums(Size) const { return {sum.total(), Weighted ? weight_beyond.total() : to_real<V>(count.total())}; }
};

template <class V, bool Weighted>
using AbovePass = BeyondPass<V, Weighted, true>;
template <class V, bool Weighted>
using BelowPass = BeyondPass<V, Weighted, false>;

// Takes steps of Halley's method from the guess, usually one. Distances count from the mean towards the
// level's tail, which is the upper one if `upward`.
template <class V>
class Approach {
  using T = Element<V>;

  V per_mass{}, mean{}, reach{}, nearest{}, distance{};
  Mask<V> active{};
  T side = 1;

 public:
  Approach() = default;
  INLINE Approach(const Moments<V>& moments, const Aim<V>& aim, bool upward, Mask<V> wanted)
      : per_mass(1 / moments.mass), mean(moments.first * per_mass), active(wanted), side(upward ? 1 : -1) {
    const V up = moments.high - mean, down = mean - moments.low, variance = abs(moments.second * per_mass - mean * mean);
    reach = upward ? up : down, nearest = reach * aim.pull;
    distance = max(max(aim.guess(variance, reach, upward ? down : up), nearest), V{});
  }

  INLINE V x() const { return mean + side * distance; }

  template <class BeyondAt>
  INLINE V finish(BeyondAt beyond_at, const Aim<V>& aim) {
    constexpr int kMostSteps = 4;
    const V minor = aim.minor, excess = aim.excess;
    for (int pass = 0; pass < kMostSteps; ++pass) {
      // Past this, the rounding of the sum would drown the tail.
      active = active & (distance > 64 * Limits<V>::epsilon() * abs(mean));
      if (!any(active)) break;
      const V at = x();
      const Beyond<V> beyond = beyond_at(at, active, side > 0);
      const V share = beyond.count * per_mass, tail = side * (beyond.sum * per_mass - share * at);
      const V per_slope = rough_quotient(splat<V>(1), excess * share + minor), step = (excess * tail - minor * distance) * per_slope;
      // The step passes this share of the points, if the tail is exponential.
      const V passed = step * rough_quotient(share * max(share - aim.per_point, V{}), tail);
      const V bend = min(max(passed * (excess / 2 * per_slope), splat<V>(T(-0.5))), splat<V>(T(0.5)));
      const V next = distance + rough_quotient(step, 1 - bend);
      active = active & (next < reach);
      distance = active ? max(next, nearest) : distance;
      active = active & (passed * bend > 2 * aim.per_point);  // below this, a further step costs more than it saves
    }
    return x();
  }
};

// For one row: the iteration on the points as they lie.
template <class P, class T = typename P::Real>
Root<T> solve_points(const P& points, const Level<T>& level, T start, const Request& request) {
  const auto tails_at = [&](T x, bool) { return sweep<TailsPass>(points, x); };
  return two_sided(tails_at, level, start, true, request);
}

template <class P, class T = typename P::Real>
T mean_of(const P& points) {
  const Tails<T> t = sweep<TailsPass>(points, T(0));
  return (t.upper - t.lower) / (t.above + t.below);
}

}  // namespace jaxpectile
