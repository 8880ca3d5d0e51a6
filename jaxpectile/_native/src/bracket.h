// Strategy for a row beyond the cache: read it once. A subsample says roughly where the expectile is;
// one pass sums the points outside a bracket around that and keeps the few inside, and the iteration
// runs on those. An iterate that leaves the bracket costs another read, never accuracy.
#pragma once

#include "packed.h"
#include "pilot.h"
#include "sieve.h"
#include "start.h"
#include "threads.h"

namespace jaxpectile {

// Sums the flanks of a block, and appends the points between them to `inside`. That needs a vector's room to spare.
template <class V, class P, class T = typename P::Real>
Tails<T> read_block(const P block, T low, T high, P& inside) {
  constexpr Size step = kLanes<V>, stretch = kVectorsInStretch * step;
  const Size end = block.size / step * step;
  P kept = inside;  // a local copy stays in registers
  Tails<V> total, part;
  Sieve<V, P::weighted> sieve{splat<V>(low), splat<V>(high)};
  const auto read = [&](Size i) INLINE_LAMBDA {
    const V value = load<V>(block.values + i), weight = P::weighted ? load<V>(block.weights + i) : V{};
    const Mask<V> between = sieve.add(value, weight);
    if constexpr (P::weighted) compress(kept.weights + kept.size, weight, between);
    kept.size += compress(kept.values + kept.size, value, between);
  };
  for (Size begin = 0; begin < end; begin += stretch) {
    if (begin + stretch <= end) {
      block.prefetch_for(begin, stretch);
      UNROLL for (int j = 0; j < kVectorsInStretch; ++j) read(begin + j * step);
    } else {
      for (Size i = begin; i < end; i += step) read(i);
    }
    part = part + std::exchange(sieve.chain, {});
    if ((begin + stretch) % (4 * stretch) == 0) total = total + std::exchange(part, {});
  }
  Tails<T> sums = sieve.completed(total + part, end / step).fold();
  if constexpr (!P::weighted) sums.below -= T(kept.size - inside.size);
  inside = kept;
  return end == block.size ? sums : sums + read_block<T>(block.slice(end, block.size), low, high, inside);
}

template <class P>
class Bracket {
  using T = typename P::Real;
  using V = Vector<T>;
  static constexpr Size kChunk = 1 << 16;  // points in a task
  static constexpr Size kKeptInTask = 64;  // chunks whose kept points one task passes over
  static constexpr Size kRun = 16;         // neighbours that the subsample takes together
  static constexpr Size kRanks = 512;      // sorted points that place the bracket
  static constexpr Size kReach = 8;        // the bracket spans this many of them on either side

  StoredPoints<P> points;
  const Threads& threads;
  Size finer;  // a very long row affords a larger subsample, and so a bracket this many times narrower
  Storage<P> subsample;
  std::vector<T> ranks;
  Flanks<T> flanks{};
  std::vector<P> kept;               // by chunk
  // Holds them in one piece, which is much cheaper to fault in. It has only twice their usual size,
  // because glibc maps a block of 32 MB or more afresh at every call.
  Storage<P> shelf;
  std::vector<Storage<P>> overflow;  // for the chunks that found the shelf full

  Tails<T> read_chunk(const StoredPoints<P>& chunk, const P& unpacked, P& inside) const {
    return pairwise<V>(chunk, [&](const auto& block) { return read_block<V>(block.plain(unpacked), flanks.low, flanks.high, inside); });
  }

  // Choosing the ends by rank bounds what is kept, and leaves heavy ties outside.
  void read_around(T x) {
    const Size rank = std::upper_bound(ranks.begin(), ranks.end(), x) - ranks.begin();
    flanks.low = rank > kReach ? ranks[rank - kReach - 1] : -kOpenEnd<T>;
    flanks.high = rank + kReach < Size(ranks.size()) ? ranks[rank + kReach] : kOpenEnd<T>;
    kept.resize(divide_up(points.size, kChunk)), overflow.resize(kept.size());
    std::atomic<Size> shelved{0};
    std::vector<Tails<T>> outside(kept.size());
    threads.share(kept.size(), [&](const auto& next) {
      const Storage<P> room(kChunk + kLanes<V>), unpacked(kBlock<V> + kLanes<V>);
      for (Size c; next(c);) {
        P inside = room.slice(0, 0);
        outside[c] = read_chunk(points.slice(c * kChunk, std::min(points.size, (c + 1) * kChunk)), unpacked, inside);
        const Size end = shelved += inside.size;
        kept[c] = end <= shelf.size ? shelf.slice(end - inside.size, end) : P(overflow[c] = Storage<P>(inside.size));
        copy(inside, kept[c]);
      }
    });
    const Tails<T> total = add_pairwise(outside.data(), outside.size());
    flanks = {flanks.low, total.lower, total.below, flanks.high, total.upper, total.above};
  }

  Tails<T> tails(T x) {
    if (!(abs(x) < kOpenEnd<T>)) return {Limits<T>::quiet_NaN()};
    if (!(flanks.low <= x && x < flanks.high)) read_around(x);
    std::vector<Tails<T>> parts(kept.size());
    threads.for_each(divide_up(kept.size(), kKeptInTask), [&](Size task) {
      for (Size c = task * kKeptInTask; c < std::min<Size>(kept.size(), (task + 1) * kKeptInTask); ++c)
        parts[c] = sweep<TailsPass>(kept[c], x);
    });
    return flanks.tails(x) + add_pairwise(parts.data(), parts.size());
  }

 public:
  Bracket(const StoredPoints<P>& row, const Threads& pool)
      : points(row), threads(pool), finer(std::max<Size>(Size(std::sqrt(row.size >> 25)), 1)),
        subsample(std::min(divide_up(row.size, 32 * kRun), 4096 * finer * finer) * kRun),
        ranks(sorted_pilot(row, kRanks * finer)), shelf(row.size / (16 * finer)) {
    for (Size runs = subsample.size / kRun, i = 0; i < runs; ++i) {
      const Size from = scattered(i, runs, points.size - kRun + 1);
      points.slice(from, from + kRun).copy_to(subsample.slice(i * kRun, (i + 1) * kRun));
    }
  }

  Root<T> solve(const Level<T>& level, const Request& request) {
    const P few = subsample;
    const T guess = solve_points(few, level, mean_of(few), Request{}).value;
    const auto tails_at = [&](T x, bool) { return tails(x); };
    return two_sided(tails_at, level, std::isfinite(guess) ? guess : T(0), true, request);
  }
};

}  // namespace jaxpectile
