// How near the points come to x from either side. A step need only clear those on its own side, which
// halves the chance that it calls for another pass. A residual is x less a point.
#pragma once

#include "vectors.h"

namespace jaxpectile {

#if VECTOR_BYTES == 32
constexpr int kGapChains = 1;

// As unsigned words the least float is the smallest positive one, and as signed words the negative one
// nearest to 0. So both sides cost what one magnitude does. A side with no point gets some other distance.
template <class V>
struct Gaps {
  V positive = splat<V>(Limits<V>::max()), negative = positive;

  INLINE void add(V residual) { *this = *this + Gaps{residual, residual}; }
  INLINE Gaps operator+(const Gaps& other) const {
    return {in_order(min_words(positive, other.positive)), in_order(min_signed_words(negative, other.negative))};
  }
  INLINE V below() const { return abs(positive); }
  // The lower word of a double may come from another point, and as a signed word it may be the larger.
  INLINE V above() const { return abs(negative) * Element<V>(1 - 0x1p-19); }
};
#else
constexpr int kGapChains = 2;

// Elsewhere a second side would take more instructions.
template <class V>
struct Gaps {
  V nearest = splat<V>(Limits<V>::max());

  INLINE void add(V residual) { nearest = min_magnitude(nearest, residual); }
  INLINE Gaps operator+(const Gaps& other) const { return {min(nearest, other.nearest)}; }
  INLINE V below() const { return nearest; }
  INLINE V above() const { return nearest; }
};
#endif

// The room for a step. The root must also keep clear of the points that it moves away from:
// they end `back + |step|` away, and `is_clear` takes one step off the room.
// A point on x has no sure side.
template <class V>
INLINE V clearance_for(V step, const Gaps<V>& gaps) {
  const V front = step < 0 ? gaps.below() : gaps.above(), back = step < 0 ? gaps.above() : gaps.below();
  return back > 0 ? min(back + 2 * abs(step), front) : V{};
}

}  // namespace jaxpectile
