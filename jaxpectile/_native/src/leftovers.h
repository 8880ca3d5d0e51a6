// Finds the rows in which a strategy left a NaN, and takes them to the rescue.
#pragma once

#include "rescue.h"
#include "staging.h"

namespace jaxpectile {

template <class P>
INLINE bool is_left_over(const Batch<P>& batch, const Offsets& row) {
  for (Size k = 0; k < batch.levels; ++k)
    if (std::isnan(batch.at(kResults, row, k))) return true;
  return false;
}

template <class P>
bool has_leftovers(const Batch<P>& batch) {
  for (Size number = 0; number < batch.rows; ++number)
    if (is_left_over(batch, batch.locate(number))) return true;
  return false;
}

template <class P>
class Leftovers {
  static constexpr int kRowsInLine = kCacheLine / sizeof(typename P::Real);

  const Threads alone{};
  Storage<P> spare;
  Stage<P> stage;

  void finish_each(const Group<P>& group) {
    for (int r = 0; r < group.count; ++r)
      if (is_left_over(group.batch, group.row(r))) rescue(group.batch, group.row(r), spare, alone, false);
  }

 public:
  // Rows that share cache lines are copied together: one by one, each would fetch all those lines again.
  void finish(const Group<P>& group) {
    if (group.batch.contiguous() || group.spacing(kValues) != 1) return finish_each(group);
    for (int begin = 0; begin < group.count; begin += kRowsInLine) {
      const Group<P> rows = group.part(begin, kRowsInLine);
      Batch<P> part = group.batch.part(rows.first, rows.count);
      if (!has_leftovers(part)) continue;
      stage.take(part, alone);
      finish_each({part, Offsets{}, rows.count, group.incomplete});
    }
  }
};

}  // namespace jaxpectile
