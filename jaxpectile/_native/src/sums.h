// Ways to add up terms, quickly and with little rounding. In unrolled code their bookkeeping costs nothing.
#pragma once

#include "masked.h"

namespace jaxpectile {

// Running values that take the terms in turn. More of them hide the wait for an operation, and need more registers.
template <class V, int Count>
struct Chains {
  V front;
  Chains<V, Count - 1> rest;

  INLINE explicit Chains(const V& start) : front(start), rest(start) {}

  // The value that has waited longest.
  INLINE V& next() {
    std::swap(front, rest.next());
    return front;
  }
  template <class Combine>
  INLINE V all(Combine combine) const {
    if constexpr (Count == 4) return combine(combine(front, rest.front), rest.rest.all(combine));
    else return combine(front, rest.all(combine));
  }
  INLINE V total() const { return all([](const V& a, const V& b) INLINE_LAMBDA { return a + b; }); }
};

template <class V>
struct Chains<V, 1> {
  V front;

  INLINE explicit Chains(const V& start) : front(start) {}
  INLINE V& next() { return front; }
  template <class Combine>
  INLINE V all(Combine) const { return front; }
  INLINE V total() const { return front; }
};

template <class V, int Count>
struct ChainSum : Chains<V, Count> {
  INLINE ChainSum() : Chains<V, Count>(empty_sum<V>()) {}
};

// Zen 5 takes at least two cycles to add integers. With narrower vectors there are no registers for a second chain.
template <class V>
struct ChainCount : Chains<Count<V>, sizeof(V) != 64 ? 1 : kIsZen5 ? 4 : 2> {
  INLINE ChainCount() : ChainCount::Chains(Count<V>{}) {}
};

// Adds at most 16 terms in pairs, and those in pairs, which takes no more additions than a chain.
// Beside other products, `plus` pays only with AVX2.
template <class V, bool BesideProducts = true>
struct TreeSum {
  V ones = empty_sum<V>(), twos = ones, fours = ones, eights = ones;
  int count = 0;

  static INLINE V pair(V a, V b) { return BesideProducts && sizeof(V) == 64 ? a + b : plus(a, b); }

  INLINE void add(V term) {
    ones = ++count % 2 == 0 ? pair(term, ones) : term;
    if (count % 2 == 0) twos = count % 4 == 0 ? pair(ones, twos) : ones, ones = empty_sum<V>();
    if (count % 4 == 0) fours += std::exchange(twos, empty_sum<V>());
    if (count % 8 == 0) eights += std::exchange(fours, empty_sum<V>());
  }
  INLINE V total() const { return eights + (fours + (twos + ones)); }
};

// A sum that goes into a result. The terms of a run go to `run`, a few runs make a part, and a few parts the whole.
template <class V, class Run>
struct StagedSum {
  Run run{};
  V part = empty_sum<V>(), whole = empty_sum<V>();

  INLINE void end_run() { part += run.total(), run = Run{}; }
  INLINE void end_part() { whole += std::exchange(part, empty_sum<V>()); }
};

// A running total that carries its own rounding error along (Kahan's summation).
template <class V>
struct Running {
  V total{}, excess{};

  INLINE V add(V term) {
    const V corrected = term - excess, next = total + corrected;
    excess = (next - total) - corrected;
    return total = next;
  }
};

}  // namespace jaxpectile
