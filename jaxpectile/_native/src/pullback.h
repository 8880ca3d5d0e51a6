// The gradient of any number of levels in the points and the weights, in one pass; see jaxpectile/_pullback.py.
// The batch's results are an input here, and its starts are their cotangents.
#pragma once

#include "mass.h"
#include "pieces.h"
#include "staging.h"

namespace jaxpectile {

// The gradient in the points and that in the weights, both laid out as `kGradient`. One may be null.
template <class T>
using Gradients = std::array<T*, 2>;

// For one contiguous row at a time.
template <class P>
class Pullback {
  using T = typename P::Real;
  using V = Vector<T>;
  static constexpr Size kMostDirectLevels = 5 * kWidth<T> + 4;  // beyond them a search is quicker
  static constexpr Size kPointsInCache = 2048;

  const Batch<P>& batch;
  Offsets row{};
  T scale = 1;                   // of the weights
  std::vector<Sides<T>> levels;  // the defined ones, times their cotangents
  Pieces<T> pieces;

  bool searches() const { return Size(levels.size()) > kMostDirectLevels; }

  // An absent point gets 0. So does the weight of an infinite one: where a level is defined, it has no pull.
  template <Moving What, class U>
  INLINE U weighed(U sum, const P& points, Size i) const {
    if constexpr (!P::weighted) return sum;
    const U weight = load<U>(points.weights + i);
    if constexpr (What == kInPoints) return weight != 0 ? weight * scale * sum : U{};
    else return ((weight != 0) & (abs(load<U>(points.values + i)) <= Limits<T>::max())) ? sum * (2 * scale) : U{};
  }

  template <Moving What, class U, int Count>
  INLINE void sum_directly(const P& points, T* to, Size i) const {
    U values[Count], sums[Count]{};
    UNROLL for (int j = 0; j < Count; ++j) values[j] = load<U>(points.values + i + j * kLanes<U>);
    for (const Sides<T>& own : levels) {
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
    if (!levels.empty() && !searches()) return write_directly<What>(points, to);
    // A row with no defined level must not spoil the weights, which a vmap may share with other rows.
    if (levels.empty()) std::fill(to, to + points.size, What == kInPoints ? Limits<T>::quiet_NaN() : 0);
    else pieces.template write<What>(points.values, to, points.size);
    if constexpr (P::weighted) {
      Size i = 0;
      for (; i + kWidth<T> <= points.size; i += kWidth<T>) store(to + i, weighed<What>(load<V>(to + i), points, i));
      for (; i < points.size; ++i) to[i] = weighed<What>(to[i], points, i);
    }
  }

 public:
  explicit Pullback(const Batch<P>& given) : batch(given) {}

  void take(Size number) {
    row = batch.locate(number);
    T total = T(batch.length);
    if constexpr (P::weighted) {
      const Mass<T> mass = mass_by_heaviest(&batch.at(kWeights, row, 0), batch.length);
      scale = mass.scale, total = mass.total;
    }
    levels.resize(batch.levels);
    Size defined = 0;
    for (Size k = 0; k < batch.levels; ++k) {
      const auto [value, above, below, on] = sides_of(batch, row, total, k);
      const T cotangent = batch.at(kStarts, row, k);
      if (!std::isnan(above)) levels[defined++] = {value, above * cotangent, below * cotangent, on * cotangent};
    }
    levels.resize(defined);
    if (searches()) pieces.build(levels);
  }

  void write(const Gradients<T>& gradients, Size begin, Size end) const {
    for (; begin < end; begin += kPointsInCache) {
      const P points{&batch.at(kValues, row, begin), P::weighted ? &batch.at(kWeights, row, begin) : nullptr, std::min(end - begin, kPointsInCache)};
      if (gradients[kInPoints]) write<kInPoints>(points, gradients[kInPoints] + row[kGradient] + begin);
      if constexpr (P::weighted)
        if (gradients[kInWeights]) write<kInWeights>(points, gradients[kInWeights] + row[kGradient] + begin);
    }
  }
};

template <class P, class T = typename P::Real>
void pull_back_in_place(const Batch<P>& batch, const Gradients<T>& gradients, const Threads& threads) {
  constexpr Size kWorkInTask = 1 << 16;
  const Size rows_in_task = divide_up(kWorkInTask, batch.length + kPointsInLevel * batch.levels);
  const Size tasks = divide_up(batch.rows, rows_in_task);
  const auto split = threads.split(tasks, batch.length >= 2 * kWorkInTask);
  split.outer.share(tasks, [&](const auto& next) {
    Pullback<P> pullback(batch);
    const auto write = [&](Size begin, Size end) { pullback.write(gradients, begin, end); };
    for (Size turn; next(turn);) {
      const Size first = split.outer.spread(turn, tasks) * rows_in_task;
      for (Size number = first; number < std::min(batch.rows, first + rows_in_task); ++number) {
        pullback.take(number);
        if (split.inner.count > 1) split.inner.for_ranges(batch.length, kWorkInTask, write);
        else write(0, batch.length);
      }
    }
  });
}

// For the staged part of a table, which begins at `first`. Its gradients go to plain rows, and from there to the table.
template <class P, class T = typename P::Real>
void pull_back_columns(Batch<P> part, const Offsets& first, const Gradients<T>& gradients, const Threads& threads) {
  const Size pitch = pitch_for<T>(part.length), stride = std::exchange(part.stride[kGradient], 1);
  part.dimensions[0].stride[kGradient] = pitch;
  Storage<Points<T, false>> rooms[2];
  Gradients<T> rows{};
  for (const Moving what : {kInPoints, kInWeights})
    if (gradients[what]) rows[what] = (rooms[what] = Storage<Points<T, false>>(part.rows * pitch)).values;
  pull_back_in_place(part, rows, threads);
  for (const Moving what : {kInPoints, kInWeights})
    if (gradients[what]) copy_back(rows[what], pitch, gradients[what] + first[kGradient], stride, part.rows, part.length, threads);
}

template <class P, class T = typename P::Real>
void pull_back(Batch<P> batch, const Gradients<T>& gradients, const Threads& threads) {
  for (T* const gradient : gradients)
    if (gradient) spare_page_faults(gradient, batch.rows * batch.length * Size(sizeof(T)));
  if (!batch.is_packed() && batch.contiguous()) return pull_back_in_place(batch, gradients, threads);
  batch.put_adjacent_rows_first();
  by_parts(batch, threads, [&](const Batch<P>& part, const Offsets& first, const Threads& inner) {
    const auto own = [&](Moving what) { return gradients[what] ? gradients[what] + first[kGradient] : nullptr; };
    if (batch.contiguous()) pull_back_in_place(part, {own(kInPoints), own(kInWeights)}, inner);
    else pull_back_columns(part, first, gradients, inner);
  });
}

}  // namespace jaxpectile
