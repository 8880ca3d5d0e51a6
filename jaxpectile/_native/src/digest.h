// What one read leaves of a panel of rows: their moments, and the two outermost points of each stretch.
// Near a level of 0 or 1, hardly any stretch has a second point beyond the expectile. Those few are read again.
// `Side` is 1 for the upper tail and -1 for the lower.
#pragma once

#include "shortcut.h"

namespace jaxpectile {

template <int Side, class V>
INLINE V outer(V a, V b) { return Side < 0 ? min(a, b) : max(a, b); }
template <int Side, class V>
INLINE V inner(V a, V b) { return Side < 0 ? max(a, b) : min(a, b); }

template <class V>
struct Outermost {
  V peak, second;
};

// The moments of a panel so far.
template <class V>
struct Totals {
  Running<V> first;
  V squares{}, low = splat<V>(Limits<V>::max()), high = -low;

  INLINE void add(V point) { first.add(point), squares += point * point, low = min(low, point), high = max(high, point); }

  // The points of a stretch play a knockout, whose first round serves both extremes.
  template <int Side>
  INLINE Outermost<V> add_stretch(const Element<V>* from, Size stride) {
    constexpr int kPairs = kVectorsInStretch / 2;
    Outermost<V> best[kPairs];
    TreeSum<V> sum;
    V square = empty_sum<V>(), far = Side < 0 ? high : low;
    UNROLL for (int j = 0; j < kPairs; ++j) {
      const V a = load<V>(from + 2 * j * stride), b = load<V>(from + (2 * j + 1) * stride);
      sum.add(a), sum.add(b), square += a * a, square += b * b;
      best[j] = {outer<Side>(a, b), inner<Side>(a, b)}, far = inner<Side>(far, best[j].second);
    }
    UNROLL for (int left = kPairs / 2; left > 0; left /= 2)
      UNROLL for (int j = 0; j < left; ++j) {
        const Outermost<V> a = best[j], b = best[j + left];
        best[j] = {outer<Side>(a.peak, b.peak), outer<Side>(outer<Side>(a.second, b.second), inner<Side>(a.peak, b.peak))};
      }
    first.add(sum.total()), squares += square;
    if constexpr (Side < 0) low = min(low, best[0].peak), high = far;
    else high = max(high, best[0].peak), low = far;
    return {best[0].peak, best[0].second};
  }
  INLINE Moments<V> of(Size length) const { return {splat<V>(Element<V>(length)), first.total, squares, low, high}; }
};

// The passes over the small tail of one panel.
template <class T, int Side>
class Digest {
  using V = Vector<T>;
  using Plain = Points<T, false>;
  static constexpr Size width = kWidth<T>;

  const T* origin = nullptr;
  Size stride = 0, stretches = 0;
  T* noted = nullptr;
  Storage<Plain> room;
  Plain kept{};  // the peaks, the last few points, and the stretches that were read again
  V far{};       // the other extreme, which is in no tail and so stands for no point
  V hidden{};    // no point that is not kept lies farther out

  static INLINE bool passes(V points, V x) { return any(Mask<V>(Side < 0 ? points < x : points > x)); }
  INLINE T* second(Size stretch) const { return noted + (2 * stretch + 1) * width; }

  INLINE void keep(Size begin, Size end) {
    for (Size i = begin; i < end; ++i) store(kept.values + kept.size, load<V>(origin + i * stride)), kept.size += width;
  }

  // Keeps each stretch that hides a point beyond x. There is room for about an eighth of them.
  bool uncover(V x) {
    V rest = far;
    for (Size s = 0; s < stretches; ++s) {
      if (passes(load<V>(second(s)), x)) {
        if (kept.size + kVectorsInStretch * width > room.size) return false;
        store(kept.values + s * width, far), store(second(s), far);
        keep(s * kVectorsInStretch, (s + 1) * kVectorsInStretch);
      }
      rest = outer<Side>(rest, load<V>(second(s)));
    }
    return hidden = rest, true;
  }

 public:
  // `outermost` holds the peak and then the second of each stretch.
  void reset(const T* first_point, Size point_stride, Size length, T* outermost, const Moments<V>& moments) {
    const Size count = length / kVectorsInStretch, most = (2 * count + kVectorsInStretch) * width;
    if (room.size != most) room = Storage<Plain>(most);
    origin = first_point, stride = point_stride, stretches = count, noted = outermost;
    V rest = far = Side < 0 ? moments.high : moments.low;
    T* const peaks = room.values;
    for (Size s = 0; s < count; ++s) {
      store(peaks + s * width, load<V>(outermost + 2 * s * width));
      rest = outer<Side>(rest, load<V>(outermost + (2 * s + 1) * width));
    }
    hidden = rest, kept = {peaks, nullptr, count * width};
    keep(count * kVectorsInStretch, length);
  }

  bool read_little_again() const { return kept.size <= (stretches + stretches / 4 + kVectorsInStretch) * width; }

  // Nearly all of a sparse tail, which is enough for a start.
  INLINE Beyond<V> beyond(V x) const { return Side < 0 ? sweep_lanes<BelowPass>(kept, x) : sweep_lanes<AbovePass>(kept, x); }

  // The sum is NaN if the tail is not sparse.
  INLINE SmallTail<V> small_tail(V x) {
    if (passes(hidden, x) && !uncover(x)) return {splat<V>(Limits<V>::quiet_NaN())};
    SmallTail<V> tail = Side < 0 ? sweep_lanes<LowerTailPass>(kept, x) : sweep_lanes<UpperTailPass>(kept, x);
    tail.gaps.add(x - hidden);
    return tail;
  }
};

}  // namespace jaxpectile
