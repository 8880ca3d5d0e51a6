// Asks for memory before it is needed.
#pragma once

#include "vectors.h"

namespace jaxpectile {

constexpr Size kCacheLine = 64;

// What is to be read comes to the second cache, but Zen 5 is about a tenth quicker if it comes to the first. Zen 4 is slower with that.
constexpr int kFirstCache = 3, kSecondCache = 2, kLocalityOfReads = kIsZen5 ? kFirstCache : kSecondCache;

// The result may lie outside any array, and is only for prefetching.
INLINE const void* further(const void* address, Size bytes) {
  return reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(address) + bytes);
}

INLINE Size bytes_between(const void* from, const void* to) {
  return Size(reinterpret_cast<std::uintptr_t>(to) - reinterpret_cast<std::uintptr_t>(from));
}

// A hint, which is harmless at any address. What is to be written comes to the first cache.
template <bool ToWrite = false, int Locality = ToWrite ? kFirstCache : kLocalityOfReads>
INLINE void prefetch([[maybe_unused]] const void* address, [[maybe_unused]] Size bytes_further) {
#if VECTOR_BYTES
  __builtin_prefetch(further(address, bytes_further), ToWrite, Locality);
#endif
}

// The same for adjacent lines. If GCC saw how the address was found, it would add up its terms again for each.
template <Size Bytes>
INLINE void prefetch_lines(const void* address) {
#if VECTOR_BYTES
  asm("" : "+r"(address));
#endif
  UNROLL for (Size line = 0; line < Bytes; line += kCacheLine) prefetch(address, line);
}

}  // namespace jaxpectile
