// For rows that no strategy reads as they lie: along a leading axis, long ones that columns.h does not take and any that
// need a pullback or a pushforward; and most packed ones along the last. A few at a time are copied to plain rows, in memory that the
// next few use again. A part of a long table is a cache line wide, so a narrower table is copied whole.
#pragma once

#include "network.h"
#include "threads.h"

namespace jaxpectile {

constexpr Size kPointsInCopy = 1 << 17;  // by one task

// Where the points of some rows lie.
template <class E>
struct Grid {
  const E* first;
  Size stride, spacing;  // between points, and between rows

  INLINE const E* at(Size row, Size i) const { return first + row * spacing + i * stride; }
};
template <class E>
Grid(const E*, Size, Size) -> Grid<E>;

// Copies the points from `begin` to `end` to rows `pitch` apart. Tiles keep the lines that rows share in cache.
template <class E, class T>
void copy_points(const Grid<E> from, T* to, Size pitch, Size rows, Size begin, Size end) {
  using V = Vector<T>;
  constexpr Size width = kWidth<T>, kTile = 64;
  if (from.stride == 1) {
    for (Size row = 0; row < rows; ++row) unpack(from.at(row, begin), to + row * pitch + begin, end - begin);
    return;
  }
  for (Size tile = begin; tile < end; tile += kTile) {
    const Size last = std::min(end, tile + kTile);
    if (from.spacing != 1 || rows < width || last - tile < width) {
      for (Size row = 0; row < rows; ++row)
        UNROLL for (Size i = tile; i < last; ++i) to[row * pitch + i] = load_as<T>(from.at(row, i));
      continue;
    }
    for (Size next = 0; next < rows; next += width)
      for (Size row = std::min(next, rows - width), at = tile; at < last; at += width) {
        const Size i = std::min(at, last - width);
        V square[width];
        UNROLL for (int j = 0; j < width; ++j) {
          prefetch(from.at(row, i + j), kTile * from.stride * Size(sizeof(E)));
          square[j] = load_as<V>(from.at(row, i + j));
        }
        transpose(square);
        UNROLL for (int j = 0; j < width; ++j) store(to + (row + j) * pitch + i, square[j]);
      }
  }
}

// The way back, from rows `pitch` apart to adjacent columns whose points are `stride` apart.
template <class T>
void copy_back(const T* from, Size pitch, T* to, Size stride, Size rows, Size length, const Threads& threads) {
  constexpr Size kTile = 32;
  threads.for_ranges(length, divide_up(kPointsInCopy, rows), [&](Size begin, Size end) {
    for (Size i = begin; i < end; i += kTile) {
      for (Size next = i + kTile; next < i + 2 * kTile; ++next)
        for (Size row = 0; row < rows; row += kCacheLine / sizeof(T)) prefetch(to, (next * stride + row) * Size(sizeof(T)));
      copy_points(Grid<T>{from + i, pitch, 1}, to + i * stride, stride, std::min(kTile, end - i), 0, rows);
    }
  });
}

// An odd number of lines keeps rows that are written together out of each other's cache sets.
template <class T>
Size pitch_for(Size length) {
  constexpr Size line = kCacheLine / sizeof(T);
  return (divide_up(length, line) | 1) * line;
}

// Copies one operand of a part to `room`, and points the part there, unless it is plain rows already.
// Rows that share it share the copy.
template <class P, class T = typename P::Real>
void stage(Batch<P>& part, Operand operand, Storage<Points<T, false>>& room, const Threads& threads) {
  const Source<T> source = part.source(operand);
  const Size stride = part.stride[operand];
  if (stride <= 1 && !source.is_packed()) return;
  Size& spacing = part.dimensions[0].stride[operand];
  const Size rows = spacing == 0 ? 1 : part.rows, pitch = stride > 1 ? pitch_for<T>(part.length) : part.length;
  if (room.size < rows * pitch) room = Storage<Points<T, false>>(rows * pitch);
  if (stride <= 1 && rows > 1 && spacing == pitch) {
    source.copy_to(room.values, rows * pitch);
  } else {
    threads.for_ranges(part.length, divide_up(kPointsInCopy, rows * 256) * 256, [&](Size begin, Size end) {
      source.visit([&](auto* first) { copy_points(Grid{first, stride, spacing}, room.values, pitch, rows, begin, end); });
    });
  }
  part.set_plain(operand, room.values), part.stride[operand] = 1, spacing = spacing == 0 ? 0 : pitch;
}

template <class P, class T = typename P::Real>
struct Stage {
  Storage<Points<T, false>> values, weights;

  void take(Batch<P>& part, const Threads& threads) {
    stage(part, kValues, values, threads);
    if constexpr (P::weighted) stage(part, kWeights, weights, threads);
  }
};

// Whole lines of rows if they share lines, or if they are short and so fill the lanes of a strategy.
template <class P>
Size rows_in_part(const Batch<P>& batch) {
  constexpr Size kPartBytes = 128 << 10, size = sizeof(typename P::Real), line = kCacheLine / size;
  const Size rows = divide_up(kPartBytes, batch.length * size);
  return batch.contiguous() && batch.length > kLongestSortedRow ? rows : divide_up(rows, line) * line;
}

// Calls `solve(part, first row, threads)` for each part that is `wanted`.
template <class P, class Solve>
void by_parts(const Batch<P>& batch, const Threads& threads, const Solve& solve, bool (*wanted)(const Batch<P>&) = nullptr) {
  const Size at_once = rows_in_part(batch), run = batch.dimensions[0].size;
  const Size parts_in_run = divide_up(run, at_once), parts = batch.rows / run * parts_in_run;
  const auto split = threads.split(parts, std::min(at_once, run) * batch.length >= 2 * kPointsInCopy);
  split.outer.share(parts, [&](const auto& next) {
    Stage<P> stage;
    for (Size turn; next(turn);) {
      const Size number = split.outer.spread(turn, parts), begin = number % parts_in_run * at_once;
      const Offsets first = batch.locate(number / parts_in_run * run + begin);
      Batch<P> part = batch.part(first, std::min(at_once, run - begin));
      if (wanted && !wanted(part)) continue;
      stage.take(part, split.inner);
      solve(part, first, split.inner);
    }
  });
}

}  // namespace jaxpectile
