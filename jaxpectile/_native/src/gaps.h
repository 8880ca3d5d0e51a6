// How near the points come to x from either side. A step need only clear those on its own side, which
// halves the chance that it calls for another pass.
#pragma once

#include "vectors.h"

namespace jaxpectile {

#if VECTOR_BYTES == 32
// As unsigned words the least float is the smallest positive one, and as signed words the negative one
// nearest to 0. So both sides cost what one magnitude does. A side with no point gets some other distance.
template <class V>
struct Gaps {
  V positive = splat<V>(Limits<V>::max()), negative = positive;

  INLINE void add(V residual) { *this = *this + Gaps{residual, residual}; }
  INLINE Gaps operator+(const Gaps& other) const {
    return {min_words(positive, other.positive), min_signed_words(negative, other.negative)};
  }
  INLINE V ahead() const { return abs(positive); }
  // The lower word of a double may come from another point, and as a signed word it may be the larger.
  INLINE V behind() const { return abs(negative) * Element<V>(1 - 0x1p-19); }
};
#else
// Elsewhere a second side would take more instructions.
template <class V>
struct Gaps {
  V nearest = splat<V>(Limits<V>::max());

  INLINE void add(V residual) { nearest = min_magnitude(nearest, residual); }
  INLINE Gaps operator+(const Gaps& other) const { return {min(nearest, other.nearest)}; }
  INLINE V ahead() const { return nearest; }
  INLINE V behind() const { return nearest; }
};
#endif

// The room for a step, which goes ahead if it is positive. The root must also keep clear of the points
// that it moves away from: they end `back + |step|` away, and `is_clear` takes one step off the room.
// A point on x has no sure side.
template <class V>
INLINE V clearance_for(V step, const Gaps<V>& gaps) {
  const V front = step > 0 ? gaps.ahead() : gaps.behind(), back = step > 0 ? gaps.behind() : gaps.ahead();
  return back > 0 ? min(back + 2 * abs(step), front) : V{};
}

}  // namespace jaxpectile
