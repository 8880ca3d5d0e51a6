// The derivative of one expectile in each point, written while the row is still in cache.
// It follows `_in_two_passes` in jaxpectile/_gradient.py.
#pragma once

#include "group.h"
#include "threads.h"

namespace jaxpectile {

// The derivative is one of three numbers, by the point's side of the value. All are NaN if that is not finite.
template <class V>
struct Sides {
  V value, above, below, on;

  INLINE V at(V point) const { return point > value ? above : point < value ? below : on; }
};

template <class P, class T = typename P::Real>
INLINE Sides<T> sides_of(const Batch<P>& batch, const Offsets& row) {
  const Level<T> level = batch.level(row, 0);
  const T value = batch.at(kResults, row, 0), slope = batch.at(kResults, row, 1), share = batch.at(kResults, row, 2);
  const T unit = std::isfinite(value) && slope > 0 ? 1 / (slope * T(batch.length)) : Limits<T>::quiet_NaN();
  return {value, level.alpha * unit, level.complement * unit, (share * level.complement + (1 - share) * level.alpha) * unit};
}

// For the points of one row from `begin` to `end`.
template <class P, class T = typename P::Real>
INLINE void write_gradient(const Batch<P>& batch, const Offsets& row, Size begin, Size end) {
  using V = Vector<T>;
  const Sides<T> sides = sides_of(batch, row);
  if (batch.stride[kValues] != 1 || batch.stride[kGradient] != 1 || end - begin < kWidth<T>) {
    for (Size i = begin; i < end; ++i) batch.at(kGradient, row, i) = sides.at(batch.at(kValues, row, i));
    return;
  }
  const Sides<V> wide{splat<V>(sides.value), splat<V>(sides.above), splat<V>(sides.below), splat<V>(sides.on)};
  const T* const from = &batch.at(kValues, row, 0);
  T* const to = &batch.at(kGradient, row, 0);
  const Size last = end - kWidth<T>;
  for (Size i = begin; i < last; i += kWidth<T>) {
    prefetch<true>(to + i, kStreamAhead);
    store(to + i, wide.at(load<V>(from + i)));
  }
  store(to + last, wide.at(load<V>(from + last)));
}

// For one long row that the threads share.
template <class P>
void write_gradient(const Batch<P>& batch, const Offsets& row, const Threads& threads) {
  constexpr Size kPoints = 1 << 16;
  const Size tasks = divide_up(batch.length, kPoints);
  threads.for_each(tasks, [&](Size turn) {
    const Size begin = threads.spread(turn, tasks) * kPoints;
    write_gradient(batch, row, begin, std::min(batch.length, begin + kPoints));
  });
}

// Rows that lie side by side are written a row to a lane.
template <class P, class T = typename P::Real>
void write_gradient(const Group<P>& group) {
  using V = Vector<T>;
  constexpr int width = kWidth<T>;
  const Batch<P>& batch = group.batch;
  const int panels = group.spacing(kValues) == 1 && group.spacing(kGradient) == 1 ? group.count / width : 0;
  for (int r = panels * width; r < group.count; ++r) write_gradient(batch, group.row(r), 0, batch.length);
  if (panels == 0) return;

  std::vector<Sides<V>> lanes(panels);
  for (int r = 0; r < panels * width; ++r) {
    const Sides<T> own = sides_of(batch, group.row(r));
    auto& [value, above, below, on] = lanes[r / width];
    set_lane(value, r % width, own.value), set_lane(above, r % width, own.above);
    set_lane(below, r % width, own.below), set_lane(on, r % width, own.on);
  }
  const Size ahead = 4 * batch.stride[kGradient] * Size(sizeof(T));
  const Sides<V>* const sides = lanes.data();
  for (Size i = 0; i < batch.length; ++i) {
    const T* const from = &batch.at(kValues, group.first, i);
    T* const to = &batch.at(kGradient, group.first, i);
    for (int p = 0; p < panels; ++p) {
      prefetch(from + p * width, ahead), prefetch(to + p * width, ahead);
      store(to + p * width, sides[p].at(load<V>(from + p * width)));
    }
  }
}

}  // namespace jaxpectile
