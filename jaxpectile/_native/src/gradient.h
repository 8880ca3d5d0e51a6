// The derivative of one expectile in each point, written while the row is still in cache.
// It follows `_in_two_passes` in jaxpectile/_gradient.py.
#pragma once

#include <numeric>

#include "group.h"
#include "mass.h"
#include "sides.h"
#include "threads.h"

namespace jaxpectile {

// For the points of one row from `begin` to `end`.
template <class P, class T = typename P::Real>
INLINE void write_gradient(const Batch<P>& batch, const Offsets& row, Size begin, Size end) {
  using V = Vector<T>;
  const Sides<T> sides = sides_of(batch, row, T(batch.length));
  if (batch.stride[kValues] != 1 || batch.stride[kGradient] != 1 || end - begin < kWidth<T>) {
    for (Size i = begin; i < end; ++i) batch.at(kGradient, row, i) = sides.at(batch.at(kValues, row, i));
    return;
  }
  const Sides<V> wide = widened<V>(sides);
  const T* const from = &batch.at(kValues, row, 0);
  T* const to = &batch.at(kGradient, row, 0);
  const Size last = end - kWidth<T>;
  for (Size i = begin; i < last; i += kWidth<T>) {
    prefetch<true>(to + i, P::kAhead);
    store(to + i, wide.at(load<V>(from + i)));
  }
  store(to + last, wide.at(load<V>(from + last)));
}

// The same with weights, for a contiguous row. An absent point gets 0, even if the value is not finite.
template <class P, class T = typename P::Real>
INLINE void write_gradient(const Batch<P>& batch, const Offsets& row, Mass<T> mass, Size begin, Size end) {
  const Sides<T> sides = sides_of(batch, row, mass.total);
  const T *const values = &batch.at(kValues, row, 0), *const weights = &batch.at(kWeights, row, 0);
  T* const to = &batch.at(kGradient, row, 0);
  const auto write = [=](auto zero, Size i) INLINE_LAMBDA {
    using V = decltype(zero);
    const Sides<V> wide = widened<V>(sides);
    const V weight = load<V>(weights + i);
    store(to + i, weight != 0 ? weight * mass.scale * wide.at(load<V>(values + i)) : zero);
  };
  if (end - begin < kWidth<T>) {
    for (Size i = begin; i < end; ++i) write(T{}, i);
    return;
  }
  for (Size i = begin; i < end - kWidth<T>; i += kWidth<T>) prefetch<true>(to + i, kStreamAhead), write(Vector<T>{}, i);
  write(Vector<T>{}, end - kWidth<T>);
}

// Rows that lie side by side are written a row to a lane.
template <class P, class T = typename P::Real>
void write_gradient(const Group<P>& group, Size begin, Size end) {
  using V = Vector<T>;
  constexpr int width = kWidth<T>;
  const Batch<P>& batch = group.batch;
  const bool adjacent = group.spacing(kValues) == 1 && group.spacing(kGradient) == 1;
  // With nothing between one point and the next, any number of rows fills whole vectors over a few points.
  const bool dense = adjacent && batch.stride[kValues] == group.count && batch.stride[kGradient] == group.count;
  const Size period = dense ? width / std::gcd(group.count, width) : 1, whole = end - (end - begin) % period;
  const Size panels = adjacent ? group.count * period / width : 0;
  // First the points after the last whole period, and the rows that fill no vector.
  for (int r = 0; r < group.count; ++r)
    if (const Size from = r < panels * width ? whole : begin; from < end) write_gradient(batch, group.row(r), from, end);
  if (panels == 0) return;

  std::vector<Sides<V>> lanes(panels);
  for (int r = 0; r < std::min<Size>(group.count, panels * width); ++r) {
    const Sides<T> own = sides_of(batch, group.row(r), T(batch.length));
    for (Size at = r; at < panels * width; at += group.count) {
      auto& [value, above, below, on] = lanes[at / width];
      set_lane(value, at % width, own.value), set_lane(above, at % width, own.above);
      set_lane(below, at % width, own.below), set_lane(on, at % width, own.on);
    }
  }
  const Size ahead = std::max(4 * batch.stride[kGradient] * Size(sizeof(T)), kStreamAhead);
  const Sides<V>* const sides = lanes.data();
  for (Size i = begin; i < whole; i += period) {
    const T* const from = &batch.at(kValues, group.first, i);
    T* const to = &batch.at(kGradient, group.first, i);
    for (Size p = 0; p < panels; ++p) {
      prefetch(from + p * width, ahead), prefetch(to + p * width, ahead);
      store(to + p * width, sides[p].at(load<V>(from + p * width)));
    }
  }
}

template <class P>
INLINE auto mass_of(const Batch<P>& batch, const Offsets& row) {
  return Mass<typename P::Real>(&batch.at(kWeights, row, 0), batch.length);
}

// For whole rows.
template <class P>
void write_gradient(const Group<P>& group) {
  const Batch<P>& batch = group.batch;
  if constexpr (!P::weighted) write_gradient(group, 0, batch.length);
  else for (int r = 0; r < group.count; ++r) write_gradient(batch, group.row(r), mass_of(batch, group.row(r)), 0, batch.length);
}

// For long rows, whose points the threads share.
template <class P>
void write_gradient(const Batch<P>& batch, const Offsets& first, int rows, const Threads& threads) {
  bool incomplete = false;
  const Group<P> group{batch, first, rows, incomplete};
  if constexpr (P::weighted) {
    for (int r = 0; r < rows; ++r) {
      const auto mass = mass_of(batch, group.row(r));
      threads.for_ranges(batch.length, 1 << 16, [&](Size begin, Size end) { write_gradient(batch, group.row(r), mass, begin, end); });
    }
  } else {
    threads.for_ranges(batch.length, std::max((1 << 16) / rows, 256), [&](Size begin, Size end) { write_gradient(group, begin, end); });
  }
}

}  // namespace jaxpectile
