// How any number of levels move with a tangent of the points or of the weights, in one pass: the transpose of pullback.h.
// The batch's starts are the N numbers of the tangent, and its gradient gets K numbers.
#pragma once

#include "piece_sums.h"
#include "solved_row.h"
#include "staging.h"

namespace jaxpectile {

template <Moving What>
struct Moves {
  // A point's weight is its term.
  template <class V, bool>
  struct Pass {
    V value, above, below, on;
    StagedSum<V, TreeSum<V>> total{};

    INLINE void add(V point, V term) {
      if constexpr (What == kInPoints) total.run.add(Sides<V>{value, above, below, on}.at(point) * term);
      else total.run.add((point > value ? above : below) * term * half_gap(point, value));  // the term may prevent an overflow
    }
    template <class Visit>
    INLINE void each_sum(Visit visit) { visit(total); }
    INLINE Total<V> sums(Size) const { return {total.whole}; }
  };
};

template <class P, Moving What>
class Pushforward {
  using T = typename P::Real;
  using Terms = Points<T, true>;

  SolvedRow<P> row;
  Ends<T> ends;
  std::vector<double> parts;  // each task's sum for each defined level

  // An absent point's term is 0. So is that for the weight of an infinite one: where a level is defined, it has no pull.
  Terms terms(Size begin, Size size, T* own_values, T* own_terms) const {
    T *const values = &row.at(kValues, begin), *const tangent = &row.at(kStarts, begin);
    if constexpr (!P::weighted) return {values, tangent, size};
    const auto fill = [=, weights = &row.at(kWeights, begin), scale = row.scale](auto zero, Size i) INLINE_LAMBDA {
      using U = decltype(zero);
      const U value = load<U>(values + i), weight = load<U>(weights + i), move = load<U>(tangent + i);
      const auto counts = (weight != 0) & (abs(value) <= Limits<T>::max());
      if constexpr (What == kInPoints) store(own_terms + i, weight != 0 ? weight * scale * move : zero);
      else store(own_terms + i, counts ? move * scale : zero), store(own_values + i, counts ? value : zero);
    };
    Size i = 0;
    for (; i + kWidth<T> <= size; i += kWidth<T>) fill(Vector<T>{}, i);
    for (; i < size; ++i) fill(T{}, i);
    return {What == kInPoints ? values : own_values, own_terms, size};
  }

  template <class Visit>
  void in_cache(Size begin, Size end, const Visit& visit) const {
    alignas(kCacheLine) T own_values[kPointsInCache], own_terms[kPointsInCache];
    for (; begin < end; begin += kPointsInCache) visit(terms(begin, std::min(end - begin, kPointsInCache), own_values, own_terms));
  }

  void add(Size begin, Size end, double* sums) const {
    if (!row.searches())
      return in_cache(begin, end, [&](const Terms& points) {
        double* sum = sums;
        for (const auto& [value, above, below, on] : row.levels) *sum++ += sweep<Moves<What>::template Pass>(points, value, above, below, on).sum;
      });
    PieceSums<T, What> pieces(ends, row.total);
    in_cache(begin, end, [&](const Terms& points) { pieces.add(points); });
    pieces.give(row.levels, sums);
  }

 public:
  explicit Pushforward(const Batch<P>& batch) : row(batch) {}

  void write(Size number, const Threads& threads) {
    const Batch<P>& batch = row.batch;
    row.take(number);
    // A row with no defined level has NaN derivatives in its own points, but not in weights, which rows may share.
    const Size defined = Size(row.levels.size());
    if (defined < batch.levels)
      for (Size k = 0; k < batch.levels; ++k) row.at(kGradient, k) = defined == 0 && What == kInPoints ? Limits<T>::quiet_NaN() : 0;
    if (defined == 0) return;
    if (row.searches()) ends.build(row.levels);

    const Size each = std::max(kWorkInTask, 4 * kPointsInLevel * batch.levels), tasks = divide_up(batch.length, each);
    parts.assign(tasks * defined, 0);
    const auto run = [&](Size task) { add(task * each, std::min(batch.length, (task + 1) * each), &parts[task * defined]); };
    if (tasks == 1) run(0);
    else threads.for_each(tasks, run);
    for (Size k = 0; k < defined; ++k) {
      double sum = 0;
      for (Size task = 0; task < tasks; ++task) sum += parts[task * defined + k];
      row.at(kGradient, row.numbers[k]) = T(What == kInWeights ? 2 * sum : sum);
    }
  }
};

template <Moving What, class P, class T = typename P::Real>
void push_forward(Batch<P> batch, const Threads& threads) {
  if (!batch.is_packed() && batch.contiguous()) return share_rows<Pushforward<P, What>>(batch, threads);
  batch.put_adjacent_rows_first();
  by_parts(batch, threads, [&](Batch<P> part, const Offsets& first, const Threads& inner) {
    Storage<Points<T, false>> tangent;
    stage(part, kStarts, tangent, inner);
    part.data[kGradient] = batch.data[kGradient] + first[kGradient];
    share_rows<Pushforward<P, What>>(part, inner);
  });
}

}  // namespace jaxpectile
