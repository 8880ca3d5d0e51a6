// What pullback.h and pushforward.h share. Both have the batch's results as an input, and take one contiguous row at a time.
#pragma once

#include "mass.h"
#include "sides.h"
#include "threads.h"

namespace jaxpectile {

constexpr Size kWorkInTask = 1 << 16, kPointsInCache = 2048;

template <class P, class T = typename P::Real>
struct SolvedRow {
  static constexpr Size kMostDirectLevels = 5 * kWidth<T> + 4;  // beyond them a search is quicker

  const Batch<P>& batch;
  Offsets offsets{};
  T scale = 1, total = 1;        // of the weights
  std::vector<Sides<T>> levels;  // the defined ones
  std::vector<Size> numbers;     // theirs among all

  explicit SolvedRow(const Batch<P>& given) : batch(given), numbers(given.levels) {}

  INLINE T& at(Operand operand, Size i) const { return batch.at(operand, offsets, i); }
  bool searches() const { return Size(levels.size()) > kMostDirectLevels; }

  void take(Size number) {
    offsets = batch.locate(number), total = T(batch.length);
    if constexpr (P::weighted) {
      const Mass<T> mass = mass_by_heaviest(&at(kWeights, 0), batch.length);
      scale = mass.scale, total = mass.total;
    }
    levels.resize(batch.levels);
    Size defined = 0;
    for (Size k = 0; k < batch.levels; ++k) {
      levels[defined] = sides_of(batch, offsets, total, k), numbers[defined] = k;
      defined += !std::isnan(levels[defined].above);
    }
    levels.resize(defined);
  }
};

// Each thread makes a `Worker`, and calls its `write(row, threads, arguments...)` for some of the rows.
template <class Worker, class P, class... Arguments>
void share_rows(const Batch<P>& batch, const Threads& threads, const Arguments&... arguments) {
  const Size rows_in_task = divide_up(kWorkInTask, batch.length + kPointsInLevel * batch.levels);
  const Size tasks = divide_up(batch.rows, rows_in_task);
  const auto split = threads.split(tasks, batch.length >= 2 * kWorkInTask);
  split.outer.share(tasks, [&](const auto& next) {
    Worker worker(batch);
    for (Size turn; next(turn);) {
      const Size first = split.outer.spread(turn, tasks) * rows_in_task;
      for (Size number = first; number < std::min(batch.rows, first + rows_in_task); ++number) worker.write(number, split.inner, arguments...);
    }
  });
}

}  // namespace jaxpectile
