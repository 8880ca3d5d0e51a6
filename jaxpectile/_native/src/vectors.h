// Vectors as wide as this build's instruction set, and operations that take a vector or a scalar.
// What the strategies need of a compiler is here, or in masked.h, prefetch.h, present.h or widening.h. Without GNU vector extensions
// (or with JAXPECTILE_SCALAR defined) a vector is one number, and the rest of the kernel is unchanged.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#if !defined(__GNUC__) || defined(JAXPECTILE_SCALAR)
#define VECTOR_BYTES 0
#elif defined(__AVX512DQ__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

#if VECTOR_BYTES > 16
#include <immintrin.h>
#endif

#if VECTOR_BYTES
#define INLINE inline __attribute__((always_inline))
#define INLINE_LAMBDA __attribute__((always_inline))
#define OUT_OF_LINE __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 16")
#define RARELY(condition) __builtin_expect(condition, false)
#else
#define INLINE inline
#define INLINE_LAMBDA
#define OUT_OF_LINE
#define UNROLL
#define RARELY(condition) (condition)
#endif

// Keeps GCC from using 64-byte vectors for a function's plain loops. A few of those slow all the scalar work
// around them on Intel's Skylake.
#if VECTOR_BYTES == 64 && !defined(__clang__) && !defined(JAXPECTILE_ZEN5)
#define MOSTLY_SCALAR __attribute__((noinline, target("prefer-vector-width=256")))
#else
#define MOSTLY_SCALAR
#endif

namespace jaxpectile {

// AMD's Zen 5 has a library of its own, because a branch for it would cost short rows as much as they gain.
#ifdef JAXPECTILE_ZEN5
constexpr bool kIsZen5 = true;
#else
constexpr bool kIsZen5 = false;
#endif

using Size = std::int64_t;

inline Size divide_up(Size amount, Size part) { return (amount + part - 1) / part; }

#if VECTOR_BYTES
template <class T, int Bytes>
struct VectorOf {
  typedef T type __attribute__((vector_size(Bytes)));
};
template <class T>
using Vector = typename VectorOf<T, VECTOR_BYTES>::type;
#else
template <class T>
using Vector = T;
#endif

template <class V, bool = std::is_arithmetic_v<V>>
struct ElementOf {
  using type = V;
};
template <class V>
struct ElementOf<V, false> {
  using type = std::decay_t<decltype(std::declval<V>()[0])>;
};

template <class V>
using Element = typename ElementOf<V>::type;
template <class V>
using Mask = decltype(V{} < V{});
template <class V>
using Limits = std::numeric_limits<Element<V>>;
template <class T>
using Bits = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
template <class V>
constexpr int kLanes = sizeof(V) / sizeof(Element<V>);
template <class T>
constexpr int kWidth = kLanes<Vector<T>>;

template <class V>
INLINE V splat(Element<V> x) { return x - V{}; }

template <class V>
INLINE V load(const void* from) {
  V v;
  std::memcpy(static_cast<void*>(&v), from, sizeof v);
  return v;
}

template <class V>
INLINE void store(void* to, V v) { std::memcpy(to, &v, sizeof v); }

template <class V>
INLINE Element<V> lane(const V& v, int index) {
  if constexpr (kLanes<V> == 1) return v;
  else return v[index];
}

template <class V>
INLINE void set_lane(V& v, int index, Element<V> x) {
  if constexpr (kLanes<V> == 1) v = x;
  else v[index] = x;
}

// Every lane gets the one at `index`.
template <class V>
INLINE V spread_lane(V v, int index) {
#if VECTOR_BYTES && !defined(__clang__)
  return __builtin_shuffle(v, Mask<V>{} + index);  // spares a trip through memory
#else
  return splat<V>(lane(v, index));
#endif
}

template <class V>
INLINE V lane_numbers() {
  V v{};
  UNROLL for (int i = 0; i < kLanes<V>; ++i) set_lane(v, i, Element<V>(i));
  return v;
}

// With a NaN on either side, min and max give their second argument.
template <class V>
INLINE V min(V a, V b) { return a < b ? a : b; }
template <class V>
INLINE V max(V a, V b) { return a > b ? a : b; }

template <class V>
INLINE V abs(V v) {
  if constexpr (kLanes<V> == 1) {
    return std::fabs(v);
  } else {
    const Mask<V> bits = load<Mask<V>>(&v) & std::numeric_limits<Bits<Element<V>>>::max();
    return load<V>(&bits);
  }
}

template <class V>
INLINE V sqrt(V v) {
  UNROLL for (int i = 0; i < kLanes<V>; ++i) set_lane(v, i, std::sqrt(lane(v, i)));
  return v;
}

// These need only four digits, which AVX-512 gives in half the time.
template <class V>
INLINE V rough_quotient(V a, V b) { return a / b; }
template <class V>
INLINE V rough_sqrt(V v) { return sqrt(v); }

// Minus zero. Unlike zero it changes no number, so the compiler drops the first addition to a sum.
template <class V>
INLINE V empty_sum() { return splat<V>(Element<V>(-0.0)); }

// All bits set make a NaN. Spelt as a choice, it makes GCC load and compare the weights a second time.
template <class V>
INLINE V nan_unless(Mask<V> mask, V v) {
  if constexpr (kLanes<V> == 1) return mask ? v : splat<V>(Limits<V>::quiet_NaN());
  else return V(Mask<V>(v) | ~mask);
}

// Gives v, and makes the compiler compute it here. With AVX2, GCC would put off the operations of a long
// chain, and run out of registers for their terms.
template <class V>
INLINE V in_order(V v) {
#if VECTOR_BYTES == 32
  if constexpr (sizeof(V) == 32) asm("" : "+x"(v));
#endif
  return v;
}

// Gives v, from a register. With AVX-512, GCC would load it again for each use.
template <class V>
INLINE V held(V v) {
#if VECTOR_BYTES == 64
  if constexpr (sizeof(V) == 64) asm("" : "+v"(v));
#endif
  return v;
}

// An addition for loops that keep the adders busy. AVX2 and AVX-512 have forms of their own, with the same bits.
template <class V>
INLINE V plus(V a, V b) { return a + b; }

template <class V>
INLINE V min_magnitude(V a, V b) { return min(abs(b), a); }

template <class T>
struct Range {
  T low = Limits<T>::infinity(), high = -Limits<T>::infinity();
};

template <class T>
INLINE void widen(Range<T>& range, T value) { range = {min(range.low, value), max(range.high, value)}; }

// Combines the lanes pairwise.
template <class V, class Combine>
INLINE Element<V> fold(V v, Combine combine) {
  if constexpr (kLanes<V> == 1) {
    return v;
  } else if constexpr (kLanes<V> == 2) {
    return combine(lane(v, 0), lane(v, 1));
  } else {
#if VECTOR_BYTES
    typename VectorOf<Element<V>, sizeof(V) / 2>::type halves[2];
    std::memcpy(halves, &v, sizeof v);
    return fold(combine(halves[0], halves[1]), combine);
#endif
  }
}

template <class V>
INLINE Element<V> sum_of(V v) { return fold(v, [](auto a, auto b) { return a + b; }); }
template <class V>
INLINE Element<V> min_of(V v) { return fold(v, [](auto a, auto b) { return min(a, b); }); }
template <class V>
INLINE Element<V> max_of(V v) { return fold(v, [](auto a, auto b) { return max(a, b); }); }

// Bit i is set where lane i of the mask is.
template <class M>
INLINE unsigned bits_of(M mask) {
  unsigned bits = 0;
  UNROLL for (int i = 0; i < kLanes<M>; ++i) bits |= unsigned(lane(mask, i) != 0) << i;
  return bits;
}

INLINE int lowest_bit(std::uint64_t bits) {
#if VECTOR_BYTES
  return __builtin_ctzll(bits);
#else
  return bits & 1 ? 0 : 1 + lowest_bit(bits >> 1);
#endif
}

INLINE int highest_bit(std::uint64_t bits) {
#if VECTOR_BYTES
  return 63 - __builtin_clzll(bits);
#else
  return bits == 1 ? 0 : 1 + highest_bit(bits >> 1);
#endif
}

// Writes the lanes of `v` that `keep` marks side by side, and returns their number.
// It may overwrite a whole vector at `to`.
template <class V>
INLINE Size compress(Element<V>* to, V v, Mask<V> keep) {
  int kept = 0;
  UNROLL for (int i = 0; i < kLanes<V>; ++i) {
    to[kept] = lane(v, i);
    kept += lane(keep, i) != 0;
  }
  return kept;
}

// Which of the 2n lanes of two vectors goes to lane i. AVX2 shuffles cheaply only within the halves of
// a vector, so there the first round pairs whole halves and the later ones stay inside them.
template <class V>
constexpr int source_lane(int half, bool first_round, int i) {
  constexpr int n = kLanes<V>, span = sizeof(V) == 32 ? n / 2 : n;
  if (span < n && first_round) return half * span + i % span + i / span * n;
  return i / span * span + half * span / 2 + i % span / 2 + i % 2 * n;
}

// Lane i of the result is the ith `Source` among the lanes of both vectors.
template <int... Source, class V>
INLINE V shuffle(V a, [[maybe_unused]] V b) {
#if !VECTOR_BYTES
  return a;
#elif defined(__clang__)
  return __builtin_shufflevector(a, b, Source...);
#else
  return __builtin_shuffle(a, b, Mask<V>{Source...});
#endif
}

template <int Distance, class V, int... I>
INLINE V swap_lanes(V v, std::integer_sequence<int, I...>) { return shuffle<(I ^ Distance)...>(v, v); }
template <int Distance, class V>
INLINE V swap_lanes(V v) { return swap_lanes<Distance>(v, std::make_integer_sequence<int, kLanes<V>>()); }

template <int Half, bool FirstRound, class V, int... I>
INLINE V interleave(V a, V b, std::integer_sequence<int, I...>) { return shuffle<source_lane<V>(Half, FirstRound, I)...>(a, b); }

// One round of a transposition: mixes half of the lanes of two vectors, or with Half = 1 the others.
template <int Half, bool FirstRound, class V>
INLINE V interleave(V a, V b) { return interleave<Half, FirstRound>(a, b, std::make_integer_sequence<int, kLanes<V>>()); }

template <class V, int Left = kLanes<V>>
INLINE void transpose([[maybe_unused]] V (&square)[kLanes<V>]) {
  if constexpr (Left > 1) {
    constexpr int n = kLanes<V>;
    V mixed[n];
    UNROLL for (int i = 0; i < n / 2; ++i) {
      mixed[2 * i] = interleave<0, Left == n>(square[i], square[i + n / 2]);
      mixed[2 * i + 1] = interleave<1, Left == n>(square[i], square[i + n / 2]);
    }
    UNROLL for (int i = 0; i < n; ++i) square[i] = mixed[i];
    transpose<V, Left / 2>(square);
  }
}

// Single instructions that compilers do not find from the forms above.
using Floats = Vector<float>;
using Doubles = Vector<double>;

#if VECTOR_BYTES > 16
// One store for both ends.
INLINE void widen(Range<float>& range, float value) {
  const __m128 ends = _mm_castsi128_ps(_mm_loadu_si64(&range)), both = _mm_set1_ps(value);
  _mm_storeu_si64(&range, _mm_castps_si128(_mm_blend_ps(_mm_min_ps(ends, both), _mm_max_ps(ends, both), 2)));
}
INLINE void widen(Range<double>& range, double value) {
  const __m128d ends = load<__m128d>(&range), both = _mm_set1_pd(value);
  store(&range, _mm_blend_pd(_mm_min_pd(ends, both), _mm_max_pd(ends, both), 2));
}

using FourDoubles = VectorOf<double, 32>::type;

// Adds the first two lanes, and takes the least of each of the others.
INLINE FourDoubles sums_and_minima(FourDoubles a, FourDoubles b) { return _mm256_blend_pd(a + b, _mm256_min_pd(a, b), 0b1100); }

// {1, x, x, -x}
INLINE FourDoubles one_and_copies(double x) {
  using Words = Mask<FourDoubles>;
  return FourDoubles((Words(splat<FourDoubles>(x)) & Words{0, -1, -1, -1}) ^ Words(FourDoubles{1, 0, 0, -0.0}));
}
#endif

#if VECTOR_BYTES == 64
INLINE Floats min(Floats a, Floats b) { return _mm512_maskz_min_ps(0xffff, a, b); }
INLINE Floats max(Floats a, Floats b) { return _mm512_maskz_max_ps(0xffff, a, b); }
INLINE Doubles min(Doubles a, Doubles b) { return _mm512_maskz_min_pd(0xff, a, b); }
INLINE Doubles max(Doubles a, Doubles b) { return _mm512_maskz_max_pd(0xff, a, b); }
INLINE Floats sqrt(Floats v) { return _mm512_maskz_sqrt_ps(0xffff, v); }
INLINE Doubles sqrt(Doubles v) { return _mm512_maskz_sqrt_pd(0xff, v); }
INLINE Floats rough_quotient(Floats a, Floats b) { return a * _mm512_maskz_rcp14_ps(0xffff, b); }
INLINE Doubles rough_quotient(Doubles a, Doubles b) { return a * _mm512_maskz_rcp14_pd(0xff, b); }
INLINE Floats rough_sqrt(Floats v) { return v * _mm512_maskz_rsqrt14_ps(_mm512_cmp_ps_mask(v, Floats{}, _CMP_NEQ_UQ), v); }
INLINE Doubles rough_sqrt(Doubles v) { return v * _mm512_maskz_rsqrt14_pd(_mm512_cmp_pd_mask(v, Doubles{}, _CMP_NEQ_UQ), v); }
INLINE Floats plus(Floats a, Floats b) { return _mm512_fmadd_ps(a, splat<Floats>(1), b); }
INLINE Doubles plus(Doubles a, Doubles b) { return _mm512_fmadd_pd(a, splat<Doubles>(1), b); }
INLINE unsigned bits_of(Mask<Floats> mask) { return _mm512_movepi32_mask(load<__m512i>(&mask)); }
INLINE unsigned bits_of(Mask<Doubles> mask) { return _mm512_movepi64_mask(load<__m512i>(&mask)); }
INLINE Floats min_magnitude(Floats a, Floats b) { return _mm512_range_ps(a, b, 0b1010); }
INLINE Doubles min_magnitude(Doubles a, Doubles b) { return _mm512_range_pd(a, b, 0b1010); }

INLINE Size compress(float* to, Floats v, Mask<Floats> mask) {
  const __mmask16 keep = __mmask16(bits_of(mask));
  _mm512_storeu_ps(to, _mm512_mask_compress_ps(v, keep, v));
  return __builtin_popcount(keep);
}

INLINE Size compress(double* to, Doubles v, Mask<Doubles> mask) {
  const __mmask8 keep = __mmask8(bits_of(mask));
  _mm512_storeu_pd(to, _mm512_mask_compress_pd(v, keep, v));
  return __builtin_popcount(keep);
}
#elif VECTOR_BYTES == 32
INLINE Floats min(Floats a, Floats b) { return _mm256_min_ps(a, b); }
INLINE Floats max(Floats a, Floats b) { return _mm256_max_ps(a, b); }
INLINE Doubles min(Doubles a, Doubles b) { return _mm256_min_pd(a, b); }
INLINE Doubles max(Doubles a, Doubles b) { return _mm256_max_pd(a, b); }
INLINE Floats sqrt(Floats v) { return _mm256_sqrt_ps(v); }
INLINE Doubles sqrt(Doubles v) { return _mm256_sqrt_pd(v); }
// On AMD's Zen 3 the adders also take every comparison, minimum and maximum, so these go to the multipliers.
INLINE Floats plus(Floats a, Floats b) { return _mm256_fmadd_ps(a, splat<Floats>(1), b); }
INLINE Doubles plus(Doubles a, Doubles b) { return _mm256_fmadd_pd(a, splat<Doubles>(1), b); }
INLINE unsigned bits_of(Mask<Floats> mask) { return _mm256_movemask_ps(load<__m256>(&mask)); }
INLINE unsigned bits_of(Mask<Doubles> mask) { return _mm256_movemask_pd(load<__m256d>(&mask)); }

// The integer units have more room, and order magnitudes as floats do. A double gets the least of each
// of its halves, which is at most a millionth too small.
template <class V>
INLINE V min_words(V a, V b) {
  const __m256i least = _mm256_min_epu32(load<__m256i>(&a), load<__m256i>(&b));
  return load<V>(&least);
}
INLINE Floats min_magnitude(Floats a, Floats b) { return min_words(a, abs(b)); }
INLINE Doubles min_magnitude(Doubles a, Doubles b) { return min_words(a, abs(b)); }

template <class V>
INLINE V min_signed_words(V a, V b) {
  const __m256i least = _mm256_min_epi32(load<__m256i>(&a), load<__m256i>(&b));
  return load<V>(&least);
}

// A lane as two integers. The upper one has the sign of its float, the exponent and the first digits.
template <class V>
using Halves = Vector<std::conditional_t<sizeof(Element<V>) == 4, std::int16_t, std::int32_t>>;

// Each lane gets the upper halves of both vectors.
INLINE Halves<Floats> upper_halves(Floats a, Floats b) {
  return Halves<Floats>(_mm256_blend_epi16(__m256i(a), _mm256_srli_epi32(__m256i(b), 16), 0x55));
}
INLINE Halves<Doubles> upper_halves(Doubles a, Doubles b) {
  return Halves<Doubles>(_mm256_blend_epi32(__m256i(a), _mm256_srli_epi64(__m256i(b), 32), 0x55));
}

// For each 8-bit mask, the positions of its set bits, a byte each.
struct SetBits {
  std::uint64_t positions[256] = {};
  constexpr SetBits() {
    for (int mask = 0; mask < 256; ++mask)
      for (int bit = 7; bit >= 0; --bit)
        if (mask >> bit & 1) positions[mask] = positions[mask] << 8 | std::uint64_t(bit);
  }
};
inline constexpr SetBits kSetBits;

template <class T>
INLINE Size compress_words(T* to, Vector<T> v, Mask<Vector<T>> keep) {
  const unsigned mask = _mm256_movemask_ps(load<__m256>(&keep));
  const __m256i order = _mm256_cvtepu8_epi32(_mm_cvtsi64_si128((long long)kSetBits.positions[mask]));
  store(to, _mm256_permutevar8x32_ps(load<__m256>(&v), order));
  return Size(__builtin_popcountll(mask) / (sizeof(T) / 4));
}
INLINE Size compress(float* to, Floats v, Mask<Floats> keep) { return compress_words(to, v, keep); }
INLINE Size compress(double* to, Doubles v, Mask<Doubles> keep) { return compress_words(to, v, keep); }
#endif

template <class M>
INLINE bool any(M mask) { return bits_of(mask) != 0; }

}  // namespace jaxpectile
