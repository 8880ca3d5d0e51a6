// The passes over one group of rows prefetch the next group, so that memory works while they do.
#pragma once

#include <algorithm>

#include "points.h"

namespace jaxpectile {

// The next group is cut into streams. Each pass goes on where the last one stopped.
struct Lookahead {
  Size stream_bytes = 1, prefetched = 0;

  INLINE void restart(Size group_bytes) {
    stream_bytes = divide_up(group_bytes, kStreams * kCacheLine) * kCacheLine, prefetched = 0;
  }
  INLINE bool is_complete() const { return prefetched >= stream_bytes; }

  // Where in each stream a pass over so many bytes begins to prefetch.
  INLINE Size next_share(Size bytes) {
    const Size from = std::min(prefetched, stream_bytes);
    prefetched += share_of_stream(bytes);
    return from;
  }
};

}  // namespace jaxpectile
