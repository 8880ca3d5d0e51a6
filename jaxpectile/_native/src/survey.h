// One pass for the extremes of a row, and for what is wrong with it.
#pragma once

#include <numeric>
#include <vector>

#include "sweep.h"
#include "threads.h"

namespace jaxpectile {

template <class V>
struct Survey {
  V low = splat<V>(Limits<V>::infinity()), high = splat<V>(-Limits<V>::infinity());
  V heaviest{};
  V faults{};  // positive after a NaN point or a weight that is not allowed

  INLINE Survey operator+(const Survey& other) const {
    return {min(low, other.low), max(high, other.high), max(heaviest, other.heaviest), max(faults, other.faults)};
  }
  INLINE Survey<Element<V>> fold() const { return {min_of(low), max_of(high), max_of(heaviest), max_of(faults)}; }
};

template <class V, bool Weighted>
struct SurveyPass {
  Survey<V> survey{};

  INLINE void add(V value) {
    survey.low = min(value, survey.low), survey.high = max(value, survey.high);
    survey.faults = value == value ? survey.faults : splat<V>(1);
    survey.heaviest = splat<V>(1);
  }
  INLINE void add(V value, V weight) {
    const Mask<V> present = weight != 0;
    survey.low = present ? min(value, survey.low) : survey.low;
    survey.high = present ? max(value, survey.high) : survey.high;
    const Mask<V> fine = (value == value) & (weight > 0) & (weight <= Limits<V>::max());
    survey.faults = (present & !fine) ? splat<V>(1) : survey.faults;
    survey.heaviest = max(weight, survey.heaviest);
  }
  template <class Visit>
  INLINE void each_sum(Visit) {}
  INLINE Survey<V> sums(Size) const { return survey; }
};

// A long row has left the cache again.
template <class V, bool Weighted>
constexpr bool kReadsFirst<SurveyPass<V, Weighted>> = true;

template <class P, class T = typename P::Real>
Survey<T> survey_of(const P& row, const Threads& threads) {
  constexpr Size kChunk = 1 << 17;  // points in a task
  if (row.size <= kChunk) return sweep<SurveyPass>(row);
  std::vector<Survey<T>> parts(divide_up(row.size, kChunk));
  threads.for_ranges(row.size, kChunk, [&](Size begin, Size end) { parts[begin / kChunk] = sweep<SurveyPass>(row.slice(begin, end)); });
  return std::accumulate(parts.begin(), parts.end(), Survey<T>{});
}

}  // namespace jaxpectile
