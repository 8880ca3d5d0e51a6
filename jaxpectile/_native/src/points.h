// Points side by side in memory.
#pragma once

#include "pages.h"
#include "prefetch.h"

namespace jaxpectile {

constexpr Size kStreamAhead = 4096;  // bytes by which prefetching leads a single read of memory

// A row takes about three passes, so memory stays evenly busy if each asks for 3/8 of a later row's bytes.
// It asks at three places in turn: memory delivers a few streams up to a fifth sooner than one, except to Zen 5.
constexpr int kStreams = kIsZen5 ? 1 : 3;
constexpr Size share_of_stream(Size bytes) { return (bytes >> 3) * (3 / kStreams); }

template <class T, bool Weighted>
struct Points {
  using Real = T;
  static constexpr bool weighted = Weighted;
  static constexpr Size kAhead = kIsZen5 && !Weighted ? 2 * kStreamAhead : kStreamAhead;  // a second array doubles the lead too

  T* values;
  T* weights;  // null unless Weighted; a point of weight 0 is absent, whatever it holds
  Size size;
  Size ahead = kAhead;          // a first read prefetches what lies this many bytes further on; with 0, `sweep` does not
  const void* later = nullptr;  // a pass's share of the first stream, if it has one
  Size apart = 0;               // bytes from one stream to the next

  INLINE Points slice(Size begin, Size end) const {
    const void* const share = later ? further(later, share_of_stream(begin * Size(sizeof(T)))) : nullptr;
    return {values + begin, Weighted ? weights + begin : nullptr, end - begin, ahead, share, apart};
  }
  // Asks for the share of the next `Count` points, and moves `later` on.
  template <Size Count>
  INLINE void prefetch_share() {
    if (!later) return;
    constexpr Size bytes = share_of_stream(Count * Size(sizeof(T)));
    UNROLL for (int stream = 0; stream < kStreams; ++stream) {
      prefetch_lines<bytes>(further(later, stream * apart));
      if constexpr (Weighted) prefetch_lines<bytes>(further(later, stream * apart + bytes_between(values, weights)));
    }
    later = further(later, bytes);
  }
  INLINE void prefetch_for(Size begin, Size count) const {
    UNROLL for (Size line = 0; line < count * Size(sizeof(T)); line += kCacheLine) {
      prefetch(values + begin, ahead + line);
      if constexpr (Weighted) prefetch(weights + begin, ahead + line);
    }
  }
  INLINE void prefetch_next_line(Size i) const {
    prefetch<true>(values + i, kCacheLine);
    if constexpr (Weighted) prefetch<true>(weights + i, kCacheLine);
  }
  T weight(Size i) const { return Weighted ? weights[i] : T(1); }
  void set(Size i, T value, T weight) const {
    values[i] = value;
    if constexpr (Weighted) weights[i] = weight;
  }
};

template <class T, bool Weighted>
void copy(const Points<T, Weighted>& from, const Points<T, Weighted>& to) {
  std::memcpy(to.values, from.values, from.size * sizeof(T));
  if constexpr (Weighted) std::memcpy(to.weights, from.weights, from.size * sizeof(T));
}

// Points that own their memory. The values and the weights each begin a cache line.
template <class P>
struct Storage : P {
  explicit Storage(Size size = 0) : memory(padded(size) * (P::weighted ? 2 : 1)) {
    this->values = memory.items;
    this->weights = P::weighted ? this->values + padded(size) : nullptr;
    this->size = size;
  }

 private:
  static Size padded(Size size) {
    constexpr Size line = kCacheLine / sizeof(typename P::Real);
    return divide_up(size, line) * line;
  }
  Scratch<typename P::Real> memory;
};

}  // namespace jaxpectile
