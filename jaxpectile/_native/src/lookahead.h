// The passes over one group of rows prefetch the next group, so that memory works while they do.
#pragma once

#include <algorithm>

#include "sweep.h"

namespace jaxpectile {

// The next group is cut into streams. Each pass goes on where the last one stopped.
class Lookahead {
  Size asked = 0;   // of each stream, by the passes so far, whether or not they got a share
  Size passed = 0;  // of that, by those that went without
  bool in_shares = false;

 public:
  const void* next = nullptr;
  Size stream_bytes = 1;

  INLINE void restart(const void* group, Size bytes, bool with_shares) {
    next = further(group, bytes), stream_bytes = divide_up(bytes, kStreams * kCacheLine) * kCacheLine;
    asked = passed = 0, in_shares = with_shares;
  }
  INLINE bool had_enough_passes() const { return asked >= stream_bytes; }

  // The `later` of a pass over so many bytes.
  INLINE const void* next_share(Size bytes) {
    const void* const share = in_shares && asked - passed < stream_bytes ? further(next, asked - passed) : nullptr;
    asked += share_of_stream(bytes);
    return share;
  }
  // Leaves that share to the passes that follow.
  INLINE void pass_on(Size bytes) { asked += share_of_stream(bytes), passed += share_of_stream(bytes); }
};

}  // namespace jaxpectile
