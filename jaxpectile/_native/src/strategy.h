// Chooses a strategy from the shapes, and shares the rows among the threads.
#pragma once

#include "bins.h"
#include "bracket.h"
#include "columns.h"
#include "gradient.h"
#include "lanes.h"
#include "leftovers.h"
#include "lone_point.h"
#include "network.h"
#include "one_level.h"
#include "pipeline.h"
#include "rows.h"
#include "staging.h"
#include "strips.h"

namespace jaxpectile {

constexpr Size kPointsInTask = 1 << 15;
constexpr Size kLongestStridedRow = 1 << 13;  // that goes to a lane; _call.py has this limit too
constexpr Size kShortestBracketedRow = 1 << 18;

// For strategies that solve a group of rows at once.
template <class Strategy, class P>
void by_groups(const Batch<P>& batch, const Threads& threads, int groups_at_once = 1) {
  const int at_once = groups_at_once * Strategy::rows_at_once(batch);
  const Size run = batch.dimensions[0].size;
  // Prefetching starts afresh in each task, so a large batch gets long tasks.
  const Size work_in_row = batch.length + kPointsInLevel * batch.levels;
  const Size work_in_task = std::clamp(batch.rows * work_in_row / 32, kPointsInTask, 16 * kPointsInTask);
  const Size rows_in_task = divide_up(work_in_task, at_once * work_in_row) * at_once;
  const Size tasks_in_run = divide_up(run, rows_in_task), tasks = batch.rows / run * tasks_in_run;
  threads.share(tasks, [&](const auto& next) {
    Strategy strategy;
    Leftovers<P> leftovers;
    for (Size turn; next(turn);) {
      const Size task = threads.spread(turn, tasks), begin = task % tasks_in_run * rows_in_task;
      bool incomplete = false;
      const Group<P> all{batch, batch.locate(task / tasks_in_run * run + begin), int(std::min(rows_in_task, run - begin)), incomplete};
      for (int i = 0; i < all.count; i += at_once, incomplete = false) {
        const Group<P> group = all.part(i, at_once);
        strategy.solve(group);
        if (incomplete) leftovers.finish(group);
        if (batch.wants_gradient()) write_gradient(group);
      }
    }
  });
}

// Tries the strips of each side in turn, and then the lanes.
template <int Side = -1, class P>
void by_strips_or_lanes(const Batch<P>& batch, const Threads& threads) {
  if constexpr (P::weighted || Side > 1) {
    by_groups<LanesStrategy<P>>(batch, threads);
  } else {
    using Strips = StripsStrategy<P, Side>;
    if (Strips::suits(batch)) by_groups<Strips>(batch, threads, Strips::groups_at_once(batch, threads.count));
    else by_strips_or_lanes<Side + 1>(batch, threads);
  }
}

template <bool Upward, class P>
void by_one_level(const Batch<P>& batch, const Threads& threads) {
  using T = typename P::Real;
  if (wants_peaks(batch, Offsets{}, kShortestAlone<T>)) return by_groups<OneLevelStrategy<P, Upward, true>>(batch, threads);
  if constexpr (!P::weighted)
    if (batch.length * Size(sizeof(T)) >= kShortestInPipeline) return by_groups<PipelineStrategy<P, Upward>>(batch, threads);
  by_groups<OneLevelStrategy<P, Upward, false>>(batch, threads);
}

// For rows that fit in cache.
template <class P>
void by_passes(const Batch<P>& batch, const Threads& threads) {
  if constexpr (kIsZen5) {
    if (suits_one_level(batch)) {
      const auto level = batch.level(Offsets{}, 0);
      return level.alpha > level.complement ? by_one_level<true>(batch, threads) : by_one_level<false>(batch, threads);
    }
  }
  by_groups<RowsStrategy<P>>(batch, threads);
}

// Calls `solve(row, spare, threads)` for each row.
template <class P, class Solve>
void by_rows(const Batch<P>& batch, const Threads& threads, const Solve& solve) {
  const auto split = threads.split(batch.rows, batch.length + kPointsInLevel * batch.levels >= 4 * kPointsInTask);
  split.outer.share(batch.rows, [&](const auto& next) {
    Storage<P> spare;
    for (Size number; next(number);) {
      solve(batch.locate(number), spare, split.inner);
      if (batch.wants_gradient()) write_gradient(batch, batch.locate(number), 1, split.inner);
    }
  });
}

// Rows this long are contiguous, or have been copied.
template <class P>
void by_bracket(const Batch<P>& batch, const Threads& threads) {
  by_rows(batch, threads, [&](const Offsets& row, Storage<P>& spare, const Threads& inner) {
    Bracket<P> bracket(batch.stored_points(row), inner);
    for (Size k = 0; k < batch.levels; ++k) {
      const auto level = batch.level(row, k);
      batch.write(row, k, level.interior() ? bracket.solve(level, batch.request) : Root<typename P::Real>{});
    }
    if (is_left_over(batch, row)) rescue(batch, row, spare, inner, false);
  });
}

template <class P>
void by_bins(const Batch<P>& batch, const Threads& threads) {
  constexpr Size kLevelsInTask = 64;
  by_rows(batch, threads, [&](const Offsets& row, Storage<P>& spare, const Threads& inner) {
    std::vector<Level<typename P::Real>> levels;
    levels.reserve(batch.levels);
    for (Size k = 0; k < batch.levels; ++k) levels.push_back(batch.level(row, k));
    const Bins<P> bins(batch.points(row, spare), levels, inner);
    inner.for_each(divide_up(batch.levels, kLevelsInTask), [&](Size task) {
      for (Size k = task * kLevelsInTask; k < std::min(batch.levels, (task + 1) * kLevelsInTask); ++k)
        batch.write(row, k, levels[k].interior() ? bins.solve(levels[k], batch.request) : Root<typename P::Real>{});
    });
    if (is_left_over(batch, row)) rescue(batch, row, spare, inner, false);
  });
}

// Slabs are narrower where more levels keep points. Only the rescue takes a copy.
template <class P>
void by_columns(const Batch<P>& batch, const Threads& threads) {
  constexpr Size kBracketsInSlab = 2048;
  const auto finish = [](const Batch<P>& part, const Offsets&, const Threads& inner) {
    by_rows(part, inner, [&](const Offsets& row, Storage<P>& spare, const Threads& own) {
      if (is_left_over(part, row)) rescue(part, row, spare, own, false);
    });
  };
  by_slabs(batch, kBracketsInSlab / batch.levels, threads, [&](const Slab<P>& slab, const Offsets&, const Threads& inner) {
    if (solve_columns(slab, inner)) by_parts(slab, inner, finish, has_leftovers<P>);
  });
}

// Bins take a point at a time, and setting them up takes as long as some 12 000 points. They pay sooner
// against brackets, since each of those reads the row from beyond the cache.
template <class P>
bool bins_pay(const Batch<P>& batch) {
  constexpr Size width = kWidth<typename P::Real>;
  if (batch.length >= kShortestBracketedRow) return batch.levels > width / 4 + (P::weighted ? 3 : 4);
  return batch.length > kLongestSortedRow / 4 && batch.levels > (P::weighted ? std::min<Size>(width, 8) : width) + 4 + width * 12000 / batch.length;
}

// A sort takes about as long as 7 levels of 64 points or 17 of 1024 (6 or 20 with weights), and as long for one row as for a vector's worth.
// So for a few rows it beats the bins only by its cheaper levels. Up to three levels, even the shortest rows gain little.
template <class P>
bool network_pays(const Batch<P>& batch) {
  constexpr Size width = kWidth<typename P::Real>;
  const double levels = std::max(P::weighted ? 3.5 * std::log2(batch.length / 20.0) : 2.4 * std::log2(batch.length / 8.0), 3.0);
  const Size rows = std::min(batch.dimensions[0].size, width);
  if (2 * rows <= width && rows * batch.levels < batch.length && bins_pay(batch)) return false;
  // Weights double the cost of a sort, which with narrow vectors makes a long row quicker in bins.
  if (P::weighted && batch.length > std::max(512 * width, 16 * batch.levels) && bins_pay(batch)) return false;
  // The widest vectors sort longer rows, if those make enough groups for several threads.
  const Size usual = width >= 16 && batch.rows >= 4 * width ? 2 * kLongestSortedRow : kLongestSortedRow;
  return batch.length <= std::clamp(batch.levels / 2, usual, 4 * kLongestSortedRow) && batch.levels * rows > levels * width;
}

// Two reads in place beat a copy that leaves the cache, or that is too narrow to go by vectors. But one copy serves all
// the levels, so with several it must be far longer. Beyond a few, the kept points could take as much memory as the table.
// With vectors under 64 bytes the reads never beat a copy by much if the weights are shared.
template <class P>
bool columns_pay(const Batch<P>& batch) {
  using T = typename P::Real;
  const Size length = batch.length, columns = batch.dimensions[0].size;
  if (!forms_lines(batch) || length <= kLongestStridedRow) return false;
  if (batch.levels > 1 && (batch.levels > 5 || length < kShortestBracketedRow)) return false;
  if (sizeof(Vector<T>) >= 64) return length >= 1 << 15 || columns < kWidth<T>;
  return length >= 1 << 14 && !batch.shares_weights();
}

template <class P>
void solve_in_place(const Batch<P>& batch, const Threads& threads, bool from_starts) {
  constexpr Size width = kWidth<typename P::Real>;
  const Size length = batch.length;
  const bool fills_lanes = 2 * batch.dimensions[0].size >= width;
  if (from_starts) {
    by_rows(batch, threads, [&](const Offsets& row, Storage<P>& spare, const Threads& inner) { rescue(batch, row, spare, inner, true); });
  } else if (length == 1 && !P::weighted && batch.fields == 1) {
    by_groups<LonePointStrategy<P>>(batch, threads);
  } else if (network_pays(batch)) {
    by_groups<NetworkStrategy<P>>(batch, threads);
  } else if (bins_pay(batch)) {
    by_bins(batch, threads);
  } else if (length < width || (fills_lanes && length <= (batch.contiguous() ? 16 * width : kLongestStridedRow))) {
    by_strips_or_lanes(batch, threads);
  } else if (length >= kShortestBracketedRow) {
    by_bracket(batch, threads);
  } else {
    by_passes(batch, threads);
  }
}

// Packed rows are widened by the copy to lanes along a short leading axis, and by the one read of a very long row.
template <class P>
bool needs_no_staging(const Batch<P>& batch, bool from_starts) {
  if (!batch.contiguous()) return batch.length <= kLongestStridedRow;
  return !batch.is_packed() || (batch.length >= kShortestBracketedRow && !bins_pay(batch) && !from_starts && !batch.wants_gradient());
}

template <class P>
void solve_rows(Batch<P> batch, const Threads& threads, bool from_starts) {
  if (needs_no_staging(batch, from_starts)) return solve_in_place(batch, threads, from_starts);
  batch.put_adjacent_rows_first();
  if (!from_starts && columns_pay(batch)) by_columns(batch, threads);
  else by_parts(batch, threads, [&](const Batch<P>& part, const Offsets&, const Threads& inner) { solve_in_place(part, inner, from_starts); });
}

}  // namespace jaxpectile
