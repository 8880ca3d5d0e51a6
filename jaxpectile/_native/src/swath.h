// The same vector of each line of a table, and the loop that takes a block of those through its sieve.
#pragma once

#include <vector>

#include "lines.h"
#include "sieve.h"

namespace jaxpectile {

// Remembers for each lane which lines of a block were marked, as bits, with no branch and no store.
template <class V>
class Marks {
  static_assert(kLinesInBlock < 8 * sizeof(Element<Count<V>>));

  Count<V> bits{};

 public:
  INLINE void add(Mask<V> mask) { bits += bits, count_where<V>(mask, bits); }

  // Calls `visit(lane, line)` for each mark, once so many `lines` have been added.
  template <class Visit>
  INLINE void for_each(int lines, const Visit& visit) const {
    for (unsigned lanes = bits_of(bits != 0); lanes; lanes &= lanes - 1)
      for (auto own = lane(bits, lowest_bit(lanes)); own; own &= own - 1) visit(lowest_bit(lanes), lines - 1 - lowest_bit(own));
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

  // A `Usual` block is whole, and its shares of the prefetching lie side by side. It is then read with no loop, so that
  // its stretches overlap, and asks for each cache line once.
  template <bool Keeps, bool Usual>
  INLINE void read(const Block<T>& block, RunningTails<V, P::weighted>& total, std::vector<Inside<T>>& inside) const {
    const T* const values = block.values + offset;
    const T* const weights = P::weighted ? block.weights_at(offset) : nullptr;
    const Size count = Usual ? kLinesInBlock : block.lines, step = block.step, weight_step = block.weight_step;
    // Nothing follows a block that was unpacked. A branch for that in the loop would slow plain tables by a tenth.
    const bool prefetches_weights = P::weighted && block.weights_in_place, looks_ahead = block.values_in_place || prefetches_weights;
    const T* const to_prefetch = block.values_in_place || !prefetches_weights ? values : weights;
    const Size later_step = Usual ? kWidth<T> : looks_ahead ? ahead_step : 0;
    Sieve<V, P::weighted> sieve{low, high};
    Tails<V> sums;
    Marks<V> marks;
    Size line = 0, at = 0, weight_at = 0, later = looks_ahead ? kLinesInBlock * std::max(step, weight_step) + ahead - offset : 0;
    const auto add = [&]() INLINE_LAMBDA {
      if (!Usual || line * Size(sizeof(V)) % kCacheLine == 0) {
        prefetch<false, kSecondCache>(to_prefetch, later * Size(sizeof(T)));
        if (prefetches_weights) prefetch<false, kSecondCache>(weights, later * Size(sizeof(T)));
      }
      const Mask<V> between = sieve.add(load<V>(values + at), P::weighted ? load<V>(weights + weight_at) : V{});
      if (Keeps) marks.add(between);
      ++line, at += step, weight_at += weight_step, later += later_step;
    };
    const auto end_stretch = [&]() INLINE_LAMBDA { sums = sums + std::exchange(sieve.chain, {}); };
    if constexpr (Usual) {
      UNROLL for (int j = 1; j <= kLinesInBlock; ++j)
        if (add(); j % kVectorsInStretch == 0) end_stretch();
    } else {
      while (line < count)
        if (add(); line % kVectorsInStretch == 0 || line == count) end_stretch();
    }
    total.add(sieve.completed(sums, count));
    marks.for_each(int(count), [&](int i, int marked) {
      inside.push_back({owners[i], values[marked * step + i], P::weighted ? weights[marked * weight_step + i] : 1});
    });
  }
};

}  // namespace jaxpectile
