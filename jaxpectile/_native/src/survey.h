// One pass for the extremes of a row, and for what is wrong with it.
#pragma once

#include "sweep.h"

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

}  // namespace jaxpectile
