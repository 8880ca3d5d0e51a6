// The passes over one group of rows prefetch the next group, so that memory works while they do.
#pragma once

#include <algorithm>

#include "sweep.h"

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

// A panel is a copy of short rows, and in cache already, so its first pass asks for the rows that follow those.
// With 64-byte vectors one pass is too quick for that. The passes then share the work, if the last panel had enough.
template <class P>
class PanelLookahead {
  using T = typename P::Real;

  Lookahead streams;
  Size bytes = 0, to_next = 0;
  bool in_shares = false;

 public:
  // Tells the `panel`, a copy of the `rows`, what its first pass is to prefetch.
  INLINE void restart(P& panel, const T* rows) {
    bytes = panel.size * Size(sizeof(T));
    to_next = Size(reinterpret_cast<std::uintptr_t>(rows) - reinterpret_cast<std::uintptr_t>(panel.values)) + bytes;
    in_shares = shares() && streams.is_complete();
    if (shares()) streams.restart(bytes);
    panel.ahead = in_shares ? 0 : to_next, panel.later = next_share(), panel.apart = streams.stream_bytes;
  }

  // Never before the first `restart`, nor for a panel of one run.
  INLINE bool shares() const { return sizeof(Vector<T>) == 64 && bytes > kVectorsInRun * Size(sizeof(Vector<T>)); }

  // The `later` of the next pass. Passes are counted even when they get no share.
  INLINE Size next_share() {
    if (!shares() || streams.is_complete()) return 0;
    const Size from = to_next + streams.next_share(bytes);
    return in_shares ? from : 0;
  }
};

}  // namespace jaxpectile
