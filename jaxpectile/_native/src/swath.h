// The same vector of each line of a table, and the loop that takes a block of those through its sieve.
#pragma once

#include <vector>

#include "lines.h"
#include "sieve.h"

namespace jaxpectile {

// Remembers for each lane which lines of a block were marked, as bits, with no branch and no store.
template <class V>
class Marks {
  using Word = std::make_unsigned_t<Bits<Element<V>>>;
  static_assert(kLinesInBlock <= 8 * sizeof(Word));

  Vector<Word> bits{}, next = bits + 1;

 public:
  INLINE void add(Mask<V> mask) { add_where(mask, bits, next), next += next; }

  // Calls `visit(lane, line)` for each mark.
  template <class Visit>
  INLINE void for_each(const Visit& visit) const {
    for (unsigned lanes = bits_of(Mask<V>(bits != 0)); lanes; lanes &= lanes - 1)
      for (Word own = lane(bits, lowest_bit(lanes)); own; own &= own - 1) visit(lowest_bit(lanes), lowest_bit(own));
  }
};

// The sums of many blocks. Counts need no care, and an infinite sum must not turn into the NaN that shows a fault.
template <class V, bool Weighted>
struct RunningTails {
  Running<V> upper, lower, above, below;
  V rough_upper{};

  INLINE void add(const Tails<V>& t) {
    upper.add(t.upper), lower.add(t.lower), rough_upper += t.upper;
    if constexpr (Weighted) above.add(t.above), below.add(t.below);
    else above.total += t.above, below.total += t.below;
  }
  INLINE Tails<V> total() const { return {upper.total == upper.total ? upper.total : rough_upper, lower.total, above.total, below.total}; }
};

// A point inside the bracket with this number.
template <class T>
struct Inside {
  int owner;
  T value, weight;
};

template <class P>
struct Swath {
  using T = typename P::Real;
  using V = Vector<T>;

  V low, high;
  Size offset;             // in a line
  Size ahead, ahead_step;  // where its share of the prefetching lies in the next block
  int owners[kWidth<T>];   // the number of each lane's bracket, or -1

  template <bool Keeps>
  OUT_OF_LINE void read(const Block<T>& block, RunningTails<V, P::weighted>& total, std::vector<Inside<T>>& inside) const {
    const T* const values = block.values + offset;
    const T* const weights = P::weighted ? block.weights_at(offset) : nullptr;
    const Size count = block.lines, step = block.step, weight_step = block.weight_step;
    // Nothing follows a block that was unpacked. A branch for that in the loop would slow plain tables by a tenth.
    const bool prefetches_weights = P::weighted && block.weights_in_place, looks_ahead = block.values_in_place || prefetches_weights;
    const T* const to_prefetch = block.values_in_place || !prefetches_weights ? values : weights;
    const Size later_step = looks_ahead ? ahead_step : 0;
    Sieve<V, P::weighted> sieve{low, high};
    Tails<V> sums;
    Marks<V> marks;
    Size line = 0, at = 0, weight_at = 0, later = looks_ahead ? kLinesInBlock * std::max(step, weight_step) + ahead - offset : 0;
    const auto add = [&]() INLINE_LAMBDA {
      prefetch<false, kSecondCache>(to_prefetch, later * Size(sizeof(T)));
      if (prefetches_weights) prefetch<false, kSecondCache>(weights, later * Size(sizeof(T)));
      const Mask<V> between = sieve.add(load<V>(values + at), P::weighted ? load<V>(weights + weight_at) : V{});
      if (Keeps) marks.add(between);
      ++line, at += step, weight_at += weight_step, later += later_step;
    };
    while (line + kVectorsInStretch <= count) {
      UNROLL for (int j = 0; j < kVectorsInStretch; ++j) add();
      sums = sums + std::exchange(sieve.chain, {});
    }
    while (line < count) add();
    total.add(sieve.completed(sums + sieve.chain, count));
    marks.for_each([&](int i, int marked) {
      inside.push_back({owners[i], values[marked * step + i], P::weighted ? weights[marked * weight_step + i] : 1});
    });
  }
};

}  // namespace jaxpectile
