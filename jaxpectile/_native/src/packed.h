// Operands that are stored in fewer bits than the sums take: 16-bit floats, and masks of bytes in place of weights.
// They are widened a little at a time, as they are read, since a whole copy would cost several times the solving.
#pragma once

#include <algorithm>

#include "points.h"
#include "widening.h"

namespace jaxpectile {

// Also asks for the numbers that lie `ahead` further on.
template <class E, class T>
OUT_OF_LINE void unpack(const E* from, T* to, Size count, Size ahead = kStreamAhead / sizeof(E)) {
  constexpr Size width = kWidth<T>, line = kCacheLine / sizeof(E);
  const auto take = [=](Size i) INLINE_LAMBDA { store(to + i, load_as<Vector<T>>(from + i)); };
  Size i = 0;
  for (; i + line <= count; i += line) {
    prefetch(from + i, ahead * Size(sizeof(E)));
    UNROLL for (Size j = 0; j < line; j += width) take(i + j);
  }
  if (i < count) prefetch(from + i, ahead * Size(sizeof(E)));
  if (count < width) for (; i < count; ++i) to[i] = load_as<T>(from + i);
  for (; i < count; i += width) take(std::min(i, count - width));
}

enum class Format { kPlain, kMask, kBfloat16, kFloat16 };

// Points to numbers of any format. Those of 16 bits become floats, never doubles.
template <class T>
struct Source {
  const void* first = nullptr;
  Format format = Format::kPlain;

  bool is_packed() const { return format != Format::kPlain; }

  // Calls `use` with a pointer of the stored type.
  template <class Use>
  INLINE auto visit(const Use& use) const {
    if (format == Format::kMask) return use(static_cast<const std::uint8_t*>(first));
    if constexpr (std::is_same_v<T, float>) {
      if (format == Format::kBfloat16) return use(static_cast<const Bfloat16*>(first));
      if (format == Format::kFloat16) return use(static_cast<const Float16*>(first));
    }
    return use(static_cast<const T*>(first));
  }
  INLINE Source operator+(Size offset) const {
    return {static_cast<const char*>(first) + offset * visit([](auto* from) { return Size(sizeof(*from)); }), format};
  }
  INLINE T operator[](Size i) const { return visit([i](auto* from) { return load_as<T>(from + i); }); }

  void copy_to(T* to, Size count, Size stride = 1) const {
    if (stride == 1 && !is_packed()) return void(std::memcpy(to, first, count * sizeof(T)));
    visit([=](auto* from) {
      if (stride == 1) return unpack(from, to, count);
      for (Size i = 0; i < count; ++i) to[i] = load_as<T>(from + i * stride);
    });
  }
  // The numbers where they lie if they are plain, and otherwise unpacked to `room`.
  INLINE T* plain(T* room, Size count) const { return is_packed() ? copy_to(room, count), room : static_cast<T*>(const_cast<void*>(first)); }
};

// A contiguous row, or part of one, as it is stored.
template <class P>
struct StoredPoints {
  using Real = typename P::Real;

  Source<Real> values, weights;
  Size size;

  Real weight(Size i) const { return P::weighted ? weights[i] : 1; }
  INLINE StoredPoints slice(Size begin, Size end) const { return {values + begin, P::weighted ? weights + begin : weights, end - begin}; }

  void copy_to(const P& to) const {
    values.copy_to(to.values, size);
    if constexpr (P::weighted) weights.copy_to(to.weights, size);
  }
  INLINE P plain(const P& room) const { return {values.plain(room.values, size), weights.plain(room.weights, size), size}; }
};

}  // namespace jaxpectile
