// Adds up the lanes of several rows' sums at once, those of row i into lane i.
#pragma once

#include "vectors.h"

namespace jaxpectile {

// Sums are moved a field at a time. GCC copies a whole struct in 16-byte pieces, and a wider load must
// then wait for those to reach the cache.
template <class V, class Sums, class Mix>
INLINE Sums mix_fields(const Sums& a, const Sums& b, Mix mix) {
  Sums mixed;
  UNROLL for (std::size_t at = 0; at < sizeof(Sums); at += sizeof(V)) {
    const auto field = [at](const Sums& sums) { return load<V>(reinterpret_cast<const char*>(&sums) + at); };
    store(reinterpret_cast<char*>(&mixed) + at, mix(field(a), field(b)));
  }
  return mixed;
}

// Leaves every `Count`th lane to each of the first `Count` rows.
template <class V, int Count, int Apart = 1, class Sums>
INLINE Sums interleave_rows(const Sums* rows) {
  if constexpr (Apart == Count) {
    return rows[0];
  } else {
    constexpr bool first_round = 2 * Apart == Count;
    const auto both = [](const Sums& a, const Sums& b) INLINE_LAMBDA {
      return mix_fields<V>(a, b, [](V u, V v) INLINE_LAMBDA { return interleave<0, first_round>(u, v); }) +
             mix_fields<V>(a, b, [](V u, V v) INLINE_LAMBDA { return interleave<1, first_round>(u, v); });
    };
    if constexpr (first_round) return both(rows[0], rows[Apart]);
    else return both(interleave_rows<V, Count, 2 * Apart>(rows), interleave_rows<V, Count, 2 * Apart>(rows + Apart));
  }
}

template <int Distance, class V, class Sums>
INLINE Sums add_distant_lanes(const Sums& sums) {
  return sums + mix_fields<V>(sums, sums, [](V v, V) INLINE_LAMBDA { return swap_lanes<Distance>(v); });
}

template <class V, class Sums>
INLINE Sums copy_of(const Sums& sums) { return mix_fields<V>(sums, sums, [](V v, V) INLINE_LAMBDA { return v; }); }

// Every lane gets the sums of one row.
template <class V, int Distance = kLanes<V> / 2, class Sums>
INLINE Sums fold_into_all(const Sums& sums) {
  if constexpr (Distance == 0) return sums;
  else return fold_into_all<V, Distance / 2>(add_distant_lanes<Distance, V>(sums));
}

// So many rows take a third of the work. The additions are the same, and so are the bits. Narrower vectors interleave in another order.
template <class V>
constexpr int kFewToFold = sizeof(V) == 64 ? kLanes<V> / 4 : 0;

template <class V, class Sums>
OUT_OF_LINE Sums fold_all(const Sums* rows) { return interleave_rows<V, kLanes<V>>(rows); }

template <class V, class Sums>
INLINE Sums fold_each(const Sums* rows, int count) {
  if constexpr (constexpr int few = kFewToFold<V>; few > 0)
    if (count <= few) return add_distant_lanes<few, V>(add_distant_lanes<2 * few, V>(interleave_rows<V, few>(rows)));
  return fold_all<V>(rows);
}

}  // namespace jaxpectile
