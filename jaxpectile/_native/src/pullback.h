// The gradient of any number of levels in the points and the weights, in one pass; see jaxpectile/_pullback.py.
// The batch's starts are the cotangents of its results.
#pragma once

#include "pieces.h"
#include "solved_row.h"
#include "staging.h"

namespace jaxpectile {

// The gradient in the points and that in the weights, both laid out as `kGradient`. One may be null.
template <class T>
using Gradients = std::array<T*, 2>;

template <class P>
class Pullback {
  using T = typename P::Real;
  using V = Vector<T>;

  SolvedRow<P> row;  // its levels are multiplied by their cotangents
  Pieces<T> pieces;

  // An absent point gets 0. So does the weight of an infinite one: where a level is defined, it has no pull.
  template <Moving What, class U>
  INLINE U weighed(U sum, const P& points, Size i) const {
    if constexpr (!P::weighted) return sum;
    const U weight = load<U>(points.weights + i);
    if constexpr (What == kInPoints) return weight != 0 ? weight * row.scale * sum : U{};
    else return ((weight != 0) & (abs(load<U>(points.values + i)) <= Limits<T>::max())) ? sum * (2 * row.scale) : U{};
  }

  template <Moving What, class U, int Count>
  INLINE void sum_directly(const P& points, T* to, Size i) const {
    U values[Count], sums[Count]{};
    UNROLL for (int j = 0; j < Count; ++j) values[j] = load<U>(points.values + i + j * kLanes<U>);
    for (const Sides<T>& own : row.levels) {
      const Sides<U> sides = widened<U>(own);
      UNROLL for (int j = 0; j < Count; ++j) sums[j] += What == kInWeights ? sides.moment_at(values[j]) : sides.at(values[j]);
    }
    UNROLL for (int j = 0; j < Count; ++j) sums[j] = weighed<What>(sums[j], points, i + j * kLanes<U>);
    UNROLL for (int j = 0; j < Count; ++j) store(to + i + j * kLanes<U>, sums[j]);
  }

  template <Moving What>
  void write_directly(const P points, T* to) const {
    constexpr Size width = kWidth<T>;
    const Size size = points.size;
    Size i = 0;
    for (; i + 4 * width <= size; i += 4 * width) {
      points.prefetch_for(i, 4 * width);
      UNROLL for (Size line = 0; line < 4 * Size(sizeof(V)); line += kCacheLine) prefetch<true>(to + i, kStreamAhead + line);
      sum_directly<What, V, 4>(points, to, i);
    }
    if (size < width) for (; i < size; ++i) sum_directly<What, T, 1>(points, to, i);
    for (; i < size; i += width) sum_directly<What, V, 1>(points, to, std::min(i, size - width));
  }

  template <Moving What>
  void write(const P points, T* to) const {
    if (!row.levels.empty() && !row.searches()) return write_directly<What>(points, to);
    // A row with no defined level must not spoil the weights, which a vmap may share with other rows.
    if (row.levels.empty()) std::fill(to, to + points.size, What == kInPoints ? Limits<T>::quiet_NaN() : 0);
    else pieces.template write<What>(points.values, to, points.size);
    if constexpr (P::weighted) {
      Size i = 0;
      for (; i + kWidth<T> <= points.size; i += kWidth<T>) store(to + i, weighed<What>(load<V>(to + i), points, i));
      for (; i < points.size; ++i) to[i] = weighed<What>(to[i], points, i);
    }
  }

  void write_range(const Gradients<T>& gradients, Size begin, Size end) const {
    for (; begin < end; begin += kPointsInCache) {
      const P points{&row.at(kValues, begin), P::weighted ? &row.at(kWeights, begin) : nullptr, std::min(end - begin, kPointsInCache)};
      if (gradients[kInPoints]) write<kInPoints>(points, gradients[kInPoints] + row.offsets[kGradient] + begin);
      if constexpr (P::weighted)
        if (gradients[kInWeights]) write<kInWeights>(points, gradients[kInWeights] + row.offsets[kGradient] + begin);
    }
  }

 public:
  explicit Pullback(const Batch<P>& batch) : row(batch) {}

  void write(Size number, const Threads& threads, const Gradients<T>& gradients) {
    row.take(number);
    const Size* k = row.numbers.data();
    for (Sides<T>& sides : row.levels) {
      const T cotangent = row.at(kStarts, *k++);
      sides.above *= cotangent, sides.below *= cotangent, sides.on *= cotangent;
    }
    if (row.searches()) pieces.build(row.levels);
    const auto range = [&](Size begin, Size end) { write_range(gradients, begin, end); };
    if (threads.count > 1) threads.for_ranges(row.batch.length, kWorkInTask, range);
    else range(0, row.batch.length);
  }
};

// For the staged part of a table, which begins at `first`. Its gradients go to plain rows, and from there to the table.
template <class P, class T = typename P::Real>
void pull_back_columns(Batch<P> part, const Offsets& first, const Gradients<T>& gradients, const Threads& threads) {
  const Size pitch = pitch_for<T>(part.length), stride = std::exchange(part.stride[kGradient], 1);
  part.dimensions[0].stride[kGradient] = pitch;
  Storage<Points<T, false>> rooms[2];
  Gradients<T> rows{};
  for (const Moving what : {kInPoints, kInWeights})
    if (gradients[what]) rows[what] = (rooms[what] = Storage<Points<T, false>>(part.rows * pitch)).values;
  share_rows<Pullback<P>>(part, threads, rows);
  for (const Moving what : {kInPoints, kInWeights})
    if (gradients[what]) copy_back(rows[what], pitch, gradients[what] + first[kGradient], stride, part.rows, part.length, threads);
}

template <class P, class T = typename P::Real>
void pull_back(Batch<P> batch, const Gradients<T>& gradients, const Threads& threads) {
  for (T* const gradient : gradients)
    if (gradient) spare_page_faults(gradient, batch.rows * batch.length * Size(sizeof(T)));
  if (!batch.is_packed() && batch.contiguous()) return share_rows<Pullback<P>>(batch, threads, gradients);
  batch.put_adjacent_rows_first();
  by_parts(batch, threads, [&](const Batch<P>& part, const Offsets& first, const Threads& inner) {
    const auto own = [&](Moving what) { return gradients[what] ? gradients[what] + first[kGradient] : nullptr; };
    if (batch.contiguous()) share_rows<Pullback<P>>(part, inner, Gradients<T>{own(kInPoints), own(kInWeights)});
    else pull_back_columns(part, first, gradients, inner);
  });
}

}  // namespace jaxpectile
