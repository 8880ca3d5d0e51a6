// A vector of weighted points. Those of weight 0 are absent, whatever they hold.
#pragma once

#include "masked.h"

namespace jaxpectile {

template <class V, bool HasMasks = sizeof(V) == 64>
struct Present {
  Mask<V> mask;
  V value, kept, term;  // the last is weight times value

  INLINE Present(V given, V weight) : mask(weight != 0), value(given), kept(mask ? value : V{}), term(weight * kept) {}

  INLINE void add_square(V& sum) const { sum += term * kept; }
  INLINE void widen(V& low, V& high) const {
    const V marked = nan_unless(mask, value);
    low = min(marked, low), high = max(marked, high);
  }
};

#if VECTOR_BYTES == 64
// Each operation takes the mask itself, which spares a quarter of them.
template <class V>
struct Present<V, true> {
  static constexpr bool kSingle = sizeof(Element<V>) == 4;

  MaskBits<V> mask;
  V value, term;

  INLINE Present(V given, V weight) : value(held(given)) {
    if constexpr (kSingle) mask = _mm512_cmp_ps_mask(weight, V{}, _CMP_NEQ_UQ), term = _mm512_maskz_mul_ps(mask, weight, value);
    else mask = _mm512_cmp_pd_mask(weight, V{}, _CMP_NEQ_UQ), term = _mm512_maskz_mul_pd(mask, weight, value);
  }

  INLINE void add_square(V& sum) const { sum = masked_sum(mask, sum, term, value); }
  INLINE void widen(V& low, V& high) const {
    if constexpr (kSingle) low = _mm512_mask_min_ps(low, mask, value, low), high = _mm512_mask_max_ps(high, mask, value, high);
    else low = _mm512_mask_min_pd(low, mask, value, low), high = _mm512_mask_max_pd(high, mask, value, high);
  }
};
#endif

}  // namespace jaxpectile
