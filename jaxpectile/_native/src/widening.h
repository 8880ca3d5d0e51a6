// Loads a vector or a number from narrower ones: the bytes of a mask, or 16-bit floats.
#pragma once

#include "vectors.h"

namespace jaxpectile {

enum class Bfloat16 : std::uint16_t {};
enum class Float16 : std::uint16_t {};

// A word of 32 bits for each lane, from one of 16.
template <class V>
INLINE Count<V> load_short_words(const void* from) {
  if constexpr (kLanes<V> == 1) {
    return load<std::uint16_t>(from);
  } else {
#if VECTOR_BYTES == 64
    return Count<V>(_mm512_maskz_cvtepu16_epi32(0xffff, load<__m256i>(from)));
#elif VECTOR_BYTES == 32
    return Count<V>(_mm256_cvtepu16_epi32(load<__m128i>(from)));
#elif VECTOR_BYTES
    using Shorts = Vector<std::uint16_t>;
    const Shorts given = Shorts(Vector<std::uint64_t>{load<std::uint64_t>(from), 0});
    return Count<V>(interleave<0, true>(given, given)) & 0xffff;
#endif
  }
}

template <class V>
INLINE V widened_from(const Bfloat16* from) {
  using Words = std::conditional_t<kLanes<V> == 1, std::uint32_t, Vector<std::uint32_t>>;
  const Words bits = Words(load_short_words<V>(from)) << 16;
  return load<V>(&bits);
}

// No operand is a subnormal float, as XLA's threads would read that as 0.
template <class V>
INLINE V widened_from(const Float16* from) {
  using Words = Count<V>;
  const Words bits = load_short_words<V>(from), size = bits & 0x7fff, moved = size << 13;
  const Words rebiased = size < 0x7c00 ? moved + ((127 - 15) << 23) : moved | (0xff << 23);
  const V magnitude = size < 0x400 ? to_real<V>(size) * 0x1p-24f : load<V>(&rebiased);
  return bits < 0x8000 ? magnitude : -magnitude;
}

// For vectors of 16 bytes each word gets all the bytes, and tests that of its lane.
template <class V>
INLINE V widened_from(const std::uint8_t* from) {
  if constexpr (kLanes<V> == 1) {
    return V(*from);
  } else {
    using Words = Vector<std::int32_t>;
    static_assert(sizeof(Words) == sizeof(V) && sizeof(V) == 16);
    constexpr int n = kLanes<V>;
    std::uint8_t own[16] = {};
    UNROLL for (int word = 0; word < 4; ++word) own[4 * word + word * n / 4] = 1;
    const std::int32_t bytes = n == 4 ? load<std::int32_t>(from) : load<std::uint16_t>(from) * 0x10001;
    return V(Words(splat<V>(1)) & ((load<Words>(own) & bytes) == load<Words>(own)));
  }
}

#if VECTOR_BYTES == 64
template <>
INLINE Floats widened_from(const Float16* from) { return _mm512_maskz_cvtph_ps(0xffff, load<__m256i>(from)); }
template <>
INLINE Floats widened_from(const std::uint8_t* from) { return _mm512_maskz_cvtepi32_ps(0xffff, _mm512_maskz_cvtepu8_epi32(0xffff, load<__m128i>(from))); }
template <>
INLINE Doubles widened_from(const std::uint8_t* from) { return _mm512_maskz_cvtepi32_pd(0xff, _mm256_cvtepu8_epi32(_mm_loadu_si64(from))); }
#elif VECTOR_BYTES == 32
template <>
INLINE Floats widened_from(const std::uint8_t* from) { return _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(_mm_loadu_si64(from))); }
template <>
INLINE Doubles widened_from(const std::uint8_t* from) { return _mm256_cvtepi32_pd(_mm_cvtepu8_epi32(_mm_cvtsi32_si128(load<int>(from)))); }
#endif

// The same, or a plain load if the numbers are of the vector's own type.
template <class V, class E>
INLINE V load_as(const E* from) {
  if constexpr (std::is_same_v<E, Element<V>>) return load<V>(from);
  else return widened_from<V>(from);
}

}  // namespace jaxpectile
