// The sums of the points in one bin, taken one point at a time. Such a chain is long, and its sums are of
// values and not of residuals, so it has twice the digits of the points.
#pragma once

#include <algorithm>

#include "vectors.h"

namespace jaxpectile {

template <class T>
struct Wide;

template <>
struct Wide<float> {
  double total = 0;

  INLINE void add(double term) { total += term; }
  INLINE void merge(const Wide& other) { total += other.total; }
  double rounded() const { return total; }
  double less(const Wide& factor, double x) const { return total - factor.total * x; }
};

template <>
struct Wide<double> {
  double total = 0, lost = 0;

  // Knuth's two-sum finds what the addition rounded away, whichever term is larger.
  INLINE void add(double term) {
    const double next = total + term, taken = next - total;
    lost += (total - (next - taken)) + (term - taken), total = next;
  }
  INLINE void merge(const Wide& other) { add(other.total), lost += other.lost; }
  double rounded() const { return total + lost; }
  double less(const Wide& factor, double x) const { return std::fma(-factor.total, x, total) + (lost - factor.lost * x); }
};

// A NaN or infinite point, or a weight that is not allowed, makes the sums non-finite.
template <class T, bool Weighted>
struct Tally {
  using Value = T;

  Size count = 0;
  Range<T> range;
  Wide<T> sums[Weighted ? 2 : 1];  // of weight times value, and of the weights

  INLINE void add(T value, T weight) {
    ++count, widen(range, value);
    sums[0].add(double(weight) * value);
    if constexpr (Weighted) sums[1].add(weight < 0 ? Limits<T>::quiet_NaN() : weight);
  }
  INLINE void merge(const Tally& other) {
    count += other.count, range = {min(range.low, other.range.low), max(range.high, other.range.high)};
    for (int i = 0; i <= Weighted; ++i) sums[i].merge(other.sums[i]);
  }

  Wide<T> mass() const { return Weighted ? sums[Weighted] : Wide<T>{double(count)}; }
  T upper() const { return within(sums[0].less(mass(), range.low)); }    // the upper tail at `low`
  T lower() const { return within(-sums[0].less(mass(), range.high)); }  // the lower tail at `high`

 private:
  T within(double tail) const { return std::isfinite(tail) && (tail < 0 || range.low == range.high) ? 0 : T(tail); }
};

// The form in which points are quickest to add. It converts to a Tally with the same bits.
template <class T, bool Weighted>
struct QuickTally : Tally<T, Weighted> {};

#if VECTOR_BYTES > 16
// One vector, so a point costs one load and one store.
template <>
struct QuickTally<float, false> {
  using Value = double;

  FourDoubles fields{0, 0, Limits<double>::infinity(), Limits<double>::infinity()};  // count, sum, low and -high

  INLINE void add(double value, float) { fields = sums_and_minima(fields, one_and_copies(value)); }
  INLINE void merge(const QuickTally& other) { fields = sums_and_minima(fields, other.fields); }
  operator Tally<float, false>() const { return {Size(fields[0]), {float(fields[2]), float(-fields[3])}, {{fields[1]}}}; }
};
#endif

// Adds each of at most `Most` points to the tally that `bins` names. A few tallies are found before any of them
// is written, which Intel's Skylake does up to a fifth sooner.
template <int Most, class Quick, class P>
INLINE void add_points(Quick* tallies, const P points, const Bits<typename P::Real>* bins) {
  constexpr int kAtOnce = 8;
  if (points.size < Most) {
    for (Size i = 0; i < points.size; ++i) tallies[bins[i]].add(points.values[i], points.weight(i));
    return;
  }
  typename Quick::Value widened[Most];
  const typename Quick::Value* values = widened;
  if constexpr (std::is_same_v<typename Quick::Value, typename P::Real>) values = points.values;
  else std::copy_n(points.values, Most, widened);
  for (int first = 0; first < Most; first += kAtOnce) {
    Quick* own[kAtOnce];
    UNROLL for (int i = 0; i < kAtOnce; ++i) own[i] = tallies + bins[first + i];
    UNROLL for (int i = 0; i < kAtOnce; ++i) own[i]->add(values[first + i], points.weight(first + i));
  }
}

}  // namespace jaxpectile
