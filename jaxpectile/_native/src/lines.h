// A table as lines, which are not those of the cache. A line is a row, or as many rows of a narrow table as fill whole
// vectors, so a lane stays on one column. Packed operands, and weights that do not lie as the points do, are written out
// a block of lines at a time.
#pragma once

#include <numeric>

#include "batch.h"
#include "threads.h"

namespace jaxpectile {

constexpr Size kLinesInBlock = 2 * kVectorsInStretch;  // more would crowd a cache set, at widths such as 1024

// Adjacent columns: a whole table, or at least a vector's worth.
template <class P>
using Slab = Batch<P>;

// Whether the rows are the columns of whole tables, with weights that lie as the points do or that all columns share.
template <class P>
bool forms_lines(const Batch<P>& batch) {
  const auto& across = batch.dimensions[0];
  if (across.stride[kValues] != 1 || across.size != batch.stride[kValues]) return false;
  if (batch.shares_weights()) return batch.stride[kWeights] == 1 && !batch.packed[kWeights].is_packed();
  return !P::weighted || (across.stride[kWeights] == 1 && batch.stride[kWeights] == across.size);
}

// Cuts each table evenly into slabs of whole cache lines, and calls `work(slab, first row, threads)` for each.
template <class P, class Work>
void by_slabs(const Batch<P>& batch, Size most_columns, const Threads& threads, const Work& work) {
  constexpr Size kLine = kCacheLine / sizeof(typename P::Real), kPointsInLargeSlab = 1 << 17;
  const Size run = batch.dimensions[0].size, slabs_in_run = divide_up(run, most_columns), slabs = batch.rows / run * slabs_in_run;
  const auto edge = [&](Size slab) { return slab == slabs_in_run ? run : run * slab / slabs_in_run / kLine * kLine; };
  const auto split = threads.split(slabs, edge(1) * batch.length >= kPointsInLargeSlab);
  split.outer.for_each(slabs, [&](Size turn) {
    const Size number = split.outer.spread(turn, slabs), begin = edge(number % slabs_in_run), end = edge(number % slabs_in_run + 1);
    const Offsets first = batch.locate(number / slabs_in_run * run + begin);
    work(batch.part(first, end - begin), first, split.inner);
  });
}

template <class T>
struct Block {
  Size lines;
  const T* values;
  Size step;  // from a line to the next
  bool values_in_place;
  const T* weights = nullptr;
  Size weight_step = 0;
  bool weights_in_place = false;
  bool one_weight_a_line = false;  // which fills a vector

  // Those of the first line's vector at this place.
  INLINE const T* weights_at(Size place) const { return one_weight_a_line ? weights : weights + place; }
};

template <class P>
struct Lines {
  using T = typename P::Real;
  static constexpr Size width = kWidth<T>;

  const Slab<P>& slab;
  const Size rows_in_line, size, count, step;

  static bool folds(const Slab<P>& slab) { return slab.rows == slab.stride[kValues] && slab.rows < (slab.shares_weights() ? 1 : 8) * width; }

  explicit Lines(const Slab<P>& adjacent)
      : slab(adjacent), rows_in_line(folds(slab) ? width / std::gcd(slab.rows, width) : 1), size(rows_in_line * slab.rows),
        count(slab.length / rows_in_line), step(rows_in_line * slab.stride[kValues]) {}

  T at(Operand operand, Size row, Size column) const {
    return slab.source(operand)[row * slab.stride[operand] + column * slab.dimensions[0].stride[operand]];
  }

  // For the blocks of one task.
  Storage<P> room() const { return Storage<P>(slab.is_packed() || slab.shares_weights() ? kLinesInBlock * size + width : 0); }

  OUT_OF_LINE void unpack_lines(Source<T> source, Size first, Size lines, T* to) const {
    const Size pieces = size == step ? 1 : lines, each = size == step ? lines * size : size;
    source.visit([&](auto* from) {
      for (Size piece = 0; piece < pieces; ++piece) unpack(from + (first + piece) * step, to + piece * size, each, 2 * kLinesInBlock * step);
    });
  }

  // Where some lines of an operand are, and the step between them.
  INLINE std::pair<const T*, Size> plain(Operand operand, Size first, Size lines, T* room) const {
    if (!slab.packed[operand].is_packed()) return {slab.data[operand] + first * step, step};
    return unpack_lines(slab.packed[operand], first, lines, room), std::pair{room, size};
  }

  INLINE Block<T> block(Size first, Size lines, const P& room) const {
    const auto [values, value_step] = plain(kValues, first, lines, room.values);
    const bool in_place = values != room.values;
    if (!P::weighted) return {lines, values, value_step, in_place};
    if (!slab.shares_weights()) {
      const auto [weights, weight_step] = plain(kWeights, first, lines, room.weights);
      return {lines, values, value_step, in_place, weights, weight_step, weights != room.weights};
    }
    // In a narrow table each row overwrites the end of the one before. Short stores straddle fewer cache lines.
    const Size apart = std::min(slab.rows, width), rows = lines * rows_in_line;
    const T* const from = slab.data[kWeights] + first * rows_in_line;
    T* const to = room.weights;
    const auto repeat = [=](auto copies) {
      UNROLL for (Size row = 0; row < rows; ++row) {
        const Vector<T> weight = splat<Vector<T>>(from[row]);
        std::memcpy(to + row * apart, &weight, copies * sizeof(T));
      }
    };
    if (2 * apart > width) repeat(std::integral_constant<Size, width>());
    else if (4 * apart > width) repeat(std::integral_constant<Size, width / 2>());
    else repeat(std::integral_constant<Size, width / 4>());
    return {lines, values, value_step, in_place, to, rows_in_line * apart, false, rows_in_line == 1};
  }
};

}  // namespace jaxpectile
