// With AVX2, the pass over the small tail of unweighted points counts them and finds the gaps two at a time.
// Two residuals share a lane, by their upper halves, which makes a gap up to 1% too small. A residual too
// small to show there has no sure side, but it leaves no gap either.
#pragma once

#include "small_tail.h"

#if VECTOR_BYTES == 32
namespace jaxpectile {

template <class V, bool Upward>
struct SmallTailPass<V, false, Upward> {
  using H = Halves<V>;
  using Unsigned = Vector<std::make_unsigned_t<Element<H>>>;
  static constexpr int kHalf = 8 * sizeof(Element<H>);

  V x;
  StagedSum<V, ChainSum<V, 4>> sum{};
  H minus_count{}, negative = splat<H>(Limits<H>::max());
  Unsigned positive = Unsigned(negative);
  Gaps<V> skipped{};
  V waiting{};
  bool is_waiting = false;

  INLINE void add(V value) {
    const V residual = x - value;
    const Mask<V> bits = Mask<V>(residual);  // as an integer it has the same sign
    V& chain = sum.run.next();
    chain = in_order(chain + V(Upward ? min(bits, Mask<V>{}) : max(bits, Mask<V>{})));
    if (is_waiting) add_pair(upper_halves(residual, waiting));
    waiting = residual, is_waiting = !is_waiting;
  }
  INLINE void add_pair(H halves) {
    minus_count = in_order(minus_count + (Upward ? halves < 0 : halves > 0));
    negative = in_order(min(negative, halves)), positive = in_order(min(positive, Unsigned(halves)));
  }
  INLINE void skip_to(V peak) { skipped.add(x - peak); }
  template <class Visit>
  INLINE void each_sum(Visit visit) { visit(sum); }

  INLINE SmallTail<V> sums(Size) {
    if (is_waiting) add_pair(upper_halves(splat<V>(Upward ? Limits<V>::max() : -Limits<V>::max()), waiting));
    const auto least = [](auto a, auto b) { return min(a, b); };
    const Mask<V> count = -joined(minus_count, [](H a, H b) { return a + b; });
    const Gaps<V> gaps{V(joined(positive, least) << kHalf), V(joined(negative, least) << kHalf)};
    return {abs(sum.whole), to_real<V>(count), gaps + skipped};
  }

  // The two halves of each lane, combined into one signed integer.
  template <class Both, class Combine>
  static INLINE Mask<V> joined(Both both, Combine combine) {
    return Mask<V>(combine(both, Both(Mask<V>(both) << kHalf))) >> kHalf;
  }
};

}  // namespace jaxpectile
#endif
