// Reads adjacent columns where they lie, each through the sieve of its own bracket.
// A line is a row of the table, or as many rows of a narrow one as fill whole vectors. So a lane stays on one column.
#pragma once

#include <numeric>

#include "batch.h"
#include "swath.h"
#include "threads.h"

namespace jaxpectile {

// A bracket, and what a read found of it.
template <class P>
struct Sifted {
  Flanks<typename P::Real> flanks;
  Storage<P> kept;
};

template <class P>
class Table {
  using T = typename P::Real;
  using V = Vector<T>;
  static constexpr Size width = kWidth<T>, kLeastLinesInTask = 512, kLeastPointsInTask = 1 << 16;

  // What one task found.
  struct Chunk {
    std::vector<Tails<V>> sums;  // by swath
    std::vector<Inside<T>> inside;
  };

  const Batch<P>& strip;
  const std::vector<Sifted<P>*>& brackets;
  const Size columns, rows_in_line, lines, step;
  std::vector<Swath<P>> swaths;

  static bool shares_weights(const Batch<P>& batch) { return P::weighted && batch.dimensions[0].stride[kWeights] == 0; }

  // If vectors do not fill a line, the last one overlaps the one before. The swaths prefetch a block in the order of memory,
  // unless so few are wanted that each should take its own.
  void lay_swaths() {
    const Size line = rows_in_line * columns;
    for (Size next = 0; next < line; next += width)
      for (Size k = 0; k < strip.levels; ++k) {
        const Size share = next * kLinesInBlock;
        Swath<P> swath{V{}, V{}, std::min(next, line - width), share / line * step + share % line, width, {}};
        for (int i = 0; i < width; ++i) {
          const Size at = swath.offset + i, number = at % columns * strip.levels + k;
          const Sifted<P>* const own = at < next ? nullptr : brackets[number];
          swath.owners[i] = own ? int(number) : -1;
          if (own) set_lane(swath.low, i, own->flanks.low), set_lane(swath.high, i, own->flanks.high);
        }
        if (std::count(swath.owners, swath.owners + width, -1) < width) swaths.push_back(swath);
      }
    if (2 * Size(swaths.size()) * width > line) return;
    for (Swath<P>& swath : swaths) swath.ahead = swath.offset, swath.ahead_step = step;
  }

  template <bool Keeps>
  Chunk read_chunk(Size first, Size end) const {
    const bool shared = shares_weights(strip);
    Chunk chunk;
    std::vector<RunningTails<V, P::weighted>> sums(swaths.size());
    for (Size line = first; line < end; line += kLinesInBlock) {
      const T* const weights = P::weighted ? strip.data[kWeights] + line * (shared ? 1 : step) : nullptr;
      const Lines<T> block{strip.data[kValues] + line * step, weights, std::min(kLinesInBlock, end - line), step, shared};
      for (std::size_t s = 0; s < swaths.size(); ++s) swaths[s].template read<Keeps>(block, sums[s], chunk.inside);
    }
    chunk.sums.reserve(sums.size());
    for (const auto& own : sums) chunk.sums.push_back(own.total());
    return chunk;
  }

  // The rows after the last whole line.
  Tails<T> read_rest(int number, std::vector<Inside<T>>& inside) const {
    Sieve<T, P::weighted> sieve{brackets[number]->flanks.low, brackets[number]->flanks.high};
    RunningTails<T, P::weighted> sums;
    for (Size i = lines * rows_in_line; i < strip.length; ++i, sieve = {sieve.low, sieve.high}) {
      const Size at = i * columns + number / strip.levels;
      const Inside<T> point{number, strip.data[kValues][at], P::weighted ? strip.data[kWeights][at] : 1};
      if (sieve.add(point.value, point.weight)) inside.push_back(point);
      sums.add(sieve.completed(sieve.chain, 1));
    }
    return sums.total();
  }

  void hand_out_points(const std::vector<Chunk>& chunks) const {
    std::vector<Size> sizes(brackets.size());
    for (const Chunk& chunk : chunks)
      for (const Inside<T>& point : chunk.inside) ++sizes[point.owner];
    for (std::size_t number = 0; number < brackets.size(); ++number)
      if (brackets[number]) brackets[number]->kept = Storage<P>(sizes[number]);
    for (const Chunk& chunk : chunks)
      for (const Inside<T>& point : chunk.inside) brackets[point.owner]->kept.set(--sizes[point.owner], point.value, point.weight);
  }

 public:
  // For the columns of whole tables, with weights that lie as the points do or that all columns share.
  static bool can_read(const Batch<P>& batch) {
    const auto& across = batch.dimensions[0];
    if (across.stride[kValues] != 1 || across.size != batch.stride[kValues]) return false;
    if (shares_weights(batch)) return batch.stride[kWeights] == 1 && across.size >= width;
    return !P::weighted || (across.stride[kWeights] == 1 && batch.stride[kWeights] == across.size);
  }

  // There is a bracket, or null, for each level of each column. A strip that is not a whole table is at least 8 vectors wide.
  Table(const Batch<P>& adjacent, const std::vector<Sifted<P>*>& wanted)
      : strip(adjacent), brackets(wanted), columns(strip.rows),
        rows_in_line(columns < 8 * width && !shares_weights(strip) ? width / std::gcd(columns, width) : 1),
        lines(strip.length / rows_in_line), step(rows_in_line * strip.stride[kValues]) {
    lay_swaths();
  }

  // Fills in the sums and the points of the brackets. Unless it `Keeps` points, no bracket may have room for one.
  template <bool Keeps>
  void read(const Threads& threads) const {
    const Size each = std::max(kLeastLinesInTask, kLeastPointsInTask / (rows_in_line * columns));
    std::vector<Chunk> chunks(divide_up(lines, each));
    threads.for_ranges(lines, each, [&](Size first, Size end) { chunks[first / each] = read_chunk<Keeps>(first, end); });

    const Size places = rows_in_line + 1;  // for a bracket's sums: one for each row of a line, and one for the rest
    std::vector<Tails<T>> parts(brackets.size() * places);
    std::vector<Tails<V>> by_chunk(chunks.size());
    for (std::size_t s = 0; s < swaths.size(); ++s) {
      for (std::size_t c = 0; c < chunks.size(); ++c) by_chunk[c] = chunks[c].sums[s];
      const Tails<V> t = add_pairwise(by_chunk.data(), by_chunk.size());
      for (int i = 0; i < width; ++i)
        if (const int number = swaths[s].owners[i]; number >= 0)
          parts[number * places + (swaths[s].offset + i) / columns] = {lane(t.upper, i), lane(t.lower, i), lane(t.above, i), lane(t.below, i)};
    }
    for (int number = 0; number < int(brackets.size()); ++number)
      if (brackets[number]) parts[number * places + rows_in_line] = read_rest(number, chunks.back().inside);
    hand_out_points(chunks);
    for (std::size_t number = 0; number < brackets.size(); ++number)
      if (Sifted<P>* const own = brackets[number]) {
        const Tails<T> t = add_pairwise(&parts[number * places], places);
        own->flanks = {own->flanks.low, t.lower, t.below - T(P::weighted ? 0 : own->kept.size), own->flanks.high, t.upper, t.above};
      }
  }
};

}  // namespace jaxpectile
