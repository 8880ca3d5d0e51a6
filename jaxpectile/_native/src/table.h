// Reads adjacent columns where they lie, each through the sieve of its own bracket.
#pragma once

#include "swath.h"
#include "threads.h"

namespace jaxpectile {

// A bracket, and what a read found of it.
template <class P>
struct Sifted {
  Flanks<typename P::Real> flanks;
  P kept{};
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

  const Slab<P>& slab;
  const Lines<P> lines;
  const std::vector<Sifted<P>*>& brackets;
  std::vector<Swath<P>> swaths;
  bool is_sparse = false;

  // If vectors do not fill a line, the last one overlaps the one before.
  // Memory is quickest in order, so swath i prefetches the next block's vectors from number i · kLinesInBlock on.
  // But if at most half of a line is wanted, each prefetches the vectors that it will read itself.
  void lay_swaths() {
    const Size line = lines.size, step = lines.step;
    for (Size next = 0; next < line; next += width)
      for (Size k = 0; k < slab.levels; ++k) {
        const Size share = next * kLinesInBlock;
        Swath<P> swath{V{}, V{}, std::min(next, line - width), share / line * step + share % line, width, {}};
        for (int i = 0; i < width; ++i) {
          const Size at = swath.offset + i, number = at % slab.rows * slab.levels + k;
          const Sifted<P>* const own = at < next ? nullptr : brackets[number];
          swath.owners[i] = own ? int(number) : -1;
          if (own) set_lane(swath.low, i, own->flanks.low), set_lane(swath.high, i, own->flanks.high);
        }
        if (std::count(swath.owners, swath.owners + width, -1) < width) swaths.push_back(swath);
      }
    is_sparse = 2 * Size(swaths.size()) * width <= line;
    if (!is_sparse) return;
    for (Swath<P>& swath : swaths) swath.ahead = swath.offset, swath.ahead_step = step;
  }

  template <bool Keeps, bool Usual>
  OUT_OF_LINE void read_block(const Block<T> block, RunningTails<V, P::weighted>* sums, std::vector<Inside<T>>& inside) const {
    for (const Swath<P>& swath : swaths) swath.template read<Keeps, Usual>(block, *sums++, inside);
  }

  template <bool Keeps>
  Chunk read_chunk(Size first, Size end) const {
    Chunk chunk;
    const Storage<P> room = lines.room();
    std::vector<RunningTails<V, P::weighted>> sums(swaths.size());
    for (Size line = first; line < end; line += kLinesInBlock) {
      const Block<T> block = lines.block(line, std::min(kLinesInBlock, end - line), room);
      if (block.lines == kLinesInBlock && !is_sparse) read_block<Keeps, true>(block, sums.data(), chunk.inside);
      else read_block<Keeps, false>(block, sums.data(), chunk.inside);
    }
    chunk.sums.reserve(sums.size());
    for (const auto& own : sums) chunk.sums.push_back(own.total());
    return chunk;
  }

  // The rows after the last whole line.
  Tails<T> read_rest(int number, std::vector<Inside<T>>& inside) const {
    Sieve<T, P::weighted> sieve{brackets[number]->flanks.low, brackets[number]->flanks.high};
    RunningTails<T, P::weighted> sums;
    const Size column = number / slab.levels;
    for (Size i = lines.count * lines.rows_in_line; i < slab.length; ++i, sieve = {sieve.low, sieve.high}) {
      const Inside<T> point{number, lines.at(kValues, i, column), P::weighted ? lines.at(kWeights, i, column) : 1};
      if (sieve.add(point.value, point.weight)) inside.push_back(point);
      sums.add(sieve.completed(sieve.chain, 1));
    }
    return sums.total();
  }

  Storage<P> hand_out_points(const std::vector<Chunk>& chunks) const {
    std::vector<Size> sizes(brackets.size());
    for (const Chunk& chunk : chunks)
      for (const Inside<T>& point : chunk.inside) ++sizes[point.owner];
    Storage<P> all(std::accumulate(sizes.begin(), sizes.end(), Size(0)));
    for (Size number = 0, begin = 0; number < Size(brackets.size()); begin += sizes[number++])
      if (brackets[number]) brackets[number]->kept = all.slice(begin, begin + sizes[number]);
    for (const Chunk& chunk : chunks)
      for (const Inside<T>& point : chunk.inside) brackets[point.owner]->kept.set(--sizes[point.owner], point.value, point.weight);
    return all;
  }

 public:
  // There is a bracket, or null, for each level of each column.
  Table(const Slab<P>& adjacent, const std::vector<Sifted<P>*>& wanted) : slab(adjacent), lines(slab), brackets(wanted) { lay_swaths(); }

  // Fills in the sums and the points of the brackets, and gives the memory of those points. Unless it `Keeps` points,
  // any inside count as lying at `low`.
  template <bool Keeps>
  Storage<P> read(const Threads& threads) const {
    const Size each = std::max(kLeastLinesInTask, kLeastPointsInTask / lines.size);
    std::vector<Chunk> chunks(divide_up(lines.count, each));
    threads.for_ranges(lines.count, each, [&](Size first, Size end) { chunks[first / each] = read_chunk<Keeps>(first, end); });

    const Size places = lines.rows_in_line + 1;  // for a bracket's sums: one for each row of a line, and one for the rest
    std::vector<Tails<T>> parts(brackets.size() * places);
    std::vector<Tails<V>> by_chunk(chunks.size());
    for (std::size_t s = 0; s < swaths.size(); ++s) {
      for (std::size_t c = 0; c < chunks.size(); ++c) by_chunk[c] = chunks[c].sums[s];
      const Tails<V> t = add_pairwise(by_chunk.data(), by_chunk.size());
      for (int i = 0; i < width; ++i)
        if (const int number = swaths[s].owners[i]; number >= 0)
          parts[number * places + (swaths[s].offset + i) / slab.rows] = {lane(t.upper, i), lane(t.lower, i), lane(t.above, i), lane(t.below, i)};
    }
    for (int number = 0; number < int(brackets.size()); ++number)
      if (brackets[number]) parts[number * places + lines.rows_in_line] = read_rest(number, chunks.back().inside);
    Storage<P> kept = hand_out_points(chunks);
    for (std::size_t number = 0; number < brackets.size(); ++number)
      if (Sifted<P>* const own = brackets[number]) {
        const Tails<T> t = add_pairwise(&parts[number * places], places);
        own->flanks = {own->flanks.low, t.lower, t.below - T(P::weighted ? 0 : own->kept.size), own->flanks.high, t.upper, t.above};
      }
    return kept;
  }
};

}  // namespace jaxpectile
