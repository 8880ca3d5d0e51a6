// The derivative of one expectile in each point of weighted columns. One read totals their weights, and a second writes it.
#pragma once

#include "lines.h"
#include "mass.h"
#include "sides.h"
#include "threads.h"

namespace jaxpectile {

template <class P>
class TableGradient {
  using T = typename P::Real;
  using V = Vector<T>;
  static constexpr Size width = kWidth<T>, kPointsInTask = 1 << 16, kLeastLinesInTask = 4 * kLinesInBlock;

  const Slab<P>& slab;
  const Threads& threads;
  const Lines<P> lines;
  const Size lines_in_task = std::max(kLeastLinesInTask, kPointsInTask / lines.size);
  const Size in_lines = lines.count * lines.rows_in_line;  // rows; the rest go a point at a time
  std::vector<T> scale, value, above, below, on;           // for each place in a line

  // Calls `visit(block, first line)` for the blocks of a task.
  template <class Visit>
  INLINE void for_blocks(Size first, Size end, const Visit& visit) const {
    const Storage<P> room = lines.room();
    for (; first < end; first += kLinesInBlock) visit(lines.block(first, std::min(kLinesInBlock, end - first), room), first);
  }

  // If vectors do not fill a line, the last one overlaps the one before.
  INLINE Size place_of(Size vector) const { return std::min(vector * width, lines.size - width); }
  INLINE Size vectors() const { return divide_up(lines.size, width); }

  // The total of the scaled weights at each place, over some lines.
  void add_lines(Size first, Size end, T* to) const {
    std::vector<Running<V>> sums(vectors());
    for_blocks(first, end, [&](const Block<T>& block, Size) {
      for (Size v = 0; v < Size(sums.size()); ++v) {
        const T* const from = block.weights_at(place_of(v));
        const V factor = load<V>(&scale[place_of(v)]);
        TreeSum<V> sum;
        UNROLL for (int line = 0; line < kLinesInBlock; ++line) {
          if (block.weights_in_place) prefetch(from, (line + kLinesInBlock) * block.weight_step * Size(sizeof(T)));
          sum.add(line < block.lines ? load<V>(from + line * block.weight_step) * factor : V{});
        }
        sums[v].add(sum.total());
      }
    });
    for (Size v = 0; v < Size(sums.size()); ++v) store(to + place_of(v), sums[v].total);
  }

  // Of each column. One that overflows is not finite.
  std::vector<Running<T>> totals() const {
    std::vector<T> parts(divide_up(lines.count, lines_in_task) * lines.size);
    threads.for_ranges(lines.count, lines_in_task, [&](Size first, Size end) { add_lines(first, end, &parts[first / lines_in_task * lines.size]); });
    std::vector<Running<T>> sums(slab.rows);
    for (std::size_t row = 0; row < parts.size(); row += slab.rows)
      for (Size c = 0; c < slab.rows; ++c) sums[c].add(parts[row + c]);
    for (Size i = in_lines; i < slab.length; ++i)
      for (Size c = 0; c < slab.rows; ++c) sums[c].add(lines.at(kWeights, i, c) * scale[c]);
    return sums;
  }

  void repeat_along_line(std::vector<T>& by_column) const {
    for (Size place = slab.rows; place < lines.size; ++place) by_column[place] = by_column[place - slab.rows];
  }

  // An absent point gets 0, even if the value is not finite.
  template <class U>
  INLINE U derivative(Size place, U point, U weight) const {
    const Sides<U> sides{load<U>(&value[place]), load<U>(&above[place]), load<U>(&below[place]), load<U>(&on[place])};
    return weight != 0 ? weight * load<U>(&scale[place]) * sides.at(point) : U{};
  }

  void write_block(const Block<T> block, T* to) const {
    const Size ahead = std::max(4 * block.step * Size(sizeof(T)), kStreamAhead), count = vectors();
    for (Size line = 0; line < block.lines; ++line)
      for (Size v = 0; v < count; ++v) {
        const Size place = place_of(v), at = line * block.step + place;
        const T* const weights = block.weights_at(place) + line * block.weight_step;
        prefetch(block.values + at, ahead), prefetch(to + at, ahead);
        if (block.weights_in_place) prefetch(weights, ahead);
        store(to + at, derivative(place, load<V>(block.values + at), load<V>(weights)));
      }
  }

 public:
  TableGradient(const Slab<P>& adjacent, const Threads& pool)
      : slab(adjacent), threads(pool), lines(slab), scale(lines.size, 1), value(scale), above(scale), below(scale), on(scale) {
    std::vector<Running<T>> sums = totals();
    bool overflowed = false;
    for (Size c = 0; c < slab.rows; ++c) {
      scale[c] = scale_for_total(sums[c].total), sums[c].total *= scale[c];
      overflowed |= !std::isfinite(sums[c].total);
    }
    repeat_along_line(scale);
    if (overflowed) sums = totals();
    Offsets column{};
    for (Size c = 0; c < slab.rows; ++c) {
      const Sides<T> sides = sides_of(slab, column, sums[c].total);
      value[c] = sides.value, above[c] = sides.above, below[c] = sides.below, on[c] = sides.on;
      for (const Operand o : {kLevels, kResults}) column[o] += slab.dimensions[0].stride[o];
    }
    for (std::vector<T>* const field : {&value, &above, &below, &on}) repeat_along_line(*field);
  }

  // The gradient lies as the points do.
  void write(T* to) const {
    threads.for_ranges(lines.count, lines_in_task, [&](Size first, Size end) {
      for_blocks(first, end, [&](const Block<T>& block, Size line) { write_block(block, to + line * lines.step); });
    });
    for (Size i = in_lines; i < slab.length; ++i)
      for (Size c = 0; c < slab.rows; ++c) to[i * slab.rows + c] = derivative(c, lines.at(kValues, i, c), lines.at(kWeights, i, c));
  }
};

}  // namespace jaxpectile
