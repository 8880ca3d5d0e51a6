// Sums and counts of the lanes that a comparison marks.
#pragma once

#include "vectors.h"

namespace jaxpectile {

// Counts in the integer units, which have more room than the adders.
template <class V>
using Count = std::conditional_t<kLanes<V> == 1, int, Mask<V>>;

template <class V>
INLINE V to_real(Count<V> count) {
#if VECTOR_BYTES
  if constexpr (kLanes<V> > 1) return __builtin_convertvector(count, V);
  else
#endif
    return V(count);
}

template <class V>
INLINE Mask<V> less(V a, V b) { return a < b; }

// Only AVX-512 can mask an addition. Elsewhere a choice between two sums is dearer than adding zero.
template <class V>
INLINE void add_where(Mask<V> mask, V& sum, V term) {
  if constexpr (sizeof(V) == 64) sum = mask ? sum + term : sum;
  else sum += mask ? term : V{};
}

template <class V>
INLINE void add_weighted(Mask<V> mask, V& sum, V& mass, V term, V weight) {
  const V kept = mask ? weight : V{};
  sum += kept * (mask ? term : V{}), mass += kept;
}

template <class V>
INLINE void count_where(Mask<V> mask, Count<V>& count) {
  if constexpr (sizeof(V) == 64) count = mask ? count + 1 : count;
  else if constexpr (kLanes<V> > 1) count = in_order(count - mask);
  else count += mask;
}

#if VECTOR_BYTES == 64
// Here `less` gives a bit for each lane, and its sums are spelt out. For any other spelling, intrinsics too,
// GCC 12 copies the sum to another register first, which makes up a quarter of a pass's instructions.
INLINE __mmask16 less(Floats a, Floats b) { return _mm512_cmp_ps_mask(a, b, _CMP_LT_OQ); }
INLINE __mmask8 less(Doubles a, Doubles b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
INLINE bool any(__mmask16 mask) { return mask != 0; }
INLINE bool any(__mmask8 mask) { return mask != 0; }

// The sum is taken by value, since an operand that is part of a struct would keep that in memory.
template <class K, class V>
INLINE V masked_sum(K mask, V sum, V term) {
  using E = Element<V>;
  if constexpr (std::is_same_v<E, float>) asm("vaddps %2, %0, %0%{%1%}" : "+v"(sum) : "Yk"(mask), "v"(term));
  else if constexpr (std::is_same_v<E, double>) asm("vaddpd %2, %0, %0%{%1%}" : "+v"(sum) : "Yk"(mask), "v"(term));
  else if constexpr (sizeof(E) == 4) asm("vpaddd %2, %0, %0%{%1%}" : "+v"(sum) : "Yk"(mask), "v"(term));
  else asm("vpaddq %2, %0, %0%{%1%}" : "+v"(sum) : "Yk"(mask), "v"(term));
  return sum;
}

template <class K, class V>
INLINE V masked_sum(K mask, V sum, V term, V weight) {
  if constexpr (sizeof(Element<V>) == 4) asm("vfmadd231ps %3, %2, %0%{%1%}" : "+v"(sum) : "Yk"(mask), "v"(term), "v"(weight));
  else asm("vfmadd231pd %3, %2, %0%{%1%}" : "+v"(sum) : "Yk"(mask), "v"(term), "v"(weight));
  return sum;
}

template <class V>
using MaskBits = std::enable_if_t<sizeof(V) == 64, decltype(less(V{}, V{}))>;

template <class V>
INLINE void add_where(MaskBits<V> mask, V& sum, V term) { sum = masked_sum(mask, sum, term); }

template <class V>
INLINE void add_weighted(MaskBits<V> mask, V& sum, V& mass, V term, V weight) {
  weight = held(weight), sum = masked_sum(mask, sum, term, weight), mass = masked_sum(mask, mass, weight);
}

template <class V>
INLINE void count_where(MaskBits<V> mask, Count<V>& count) { count = masked_sum(mask, count, Count<V>{} + 1); }
#endif

}  // namespace jaxpectile
