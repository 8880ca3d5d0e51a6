// Runs of neighbours from all along each column of a table, copied to plain rows.
#pragma once

#include "lines.h"
#include "pilot.h"
#include "staging.h"

namespace jaxpectile {

// A guess from m points leaves about 1 / m of a column to keep, so the two costs balance where m grows as √N.
template <class P>
struct Subsample {
  using T = typename P::Real;
  static constexpr Size kRun = 16, kPointsInTask = 1 << 14;

  Size size, pitch;
  Storage<P> room;

  Subsample(const Slab<P>& slab, const Threads& threads)
      : size(Size(4 * std::sqrt(slab.length)) / kRun * kRun), pitch(pitch_for<T>(size)), room(slab.rows * pitch) {
    const auto take = [&](const auto* from, Operand operand, T* to, Size run) {
      using E = std::decay_t<decltype(*from)>;
      const Size stride = slab.stride[operand], spacing = slab.dimensions[0].stride[operand];
      const auto first = [&](Size i) { return from + scattered(i, size / kRun, slab.length - kRun + 1) * stride; };
      const E* const later = first(run + 2);
      for (Size i = 0; i < kRun; ++i)
        for (Size at = 0; at <= slab.rows * spacing * Size(sizeof(E)); at += kCacheLine) prefetch(later + i * stride, at);
      copy_points(Grid<E>{first(run), stride, spacing}, to + run * kRun, pitch, slab.rows, 0, kRun);
    };
    threads.for_ranges(size / kRun, divide_up(kPointsInTask, kRun * slab.rows), [&](Size begin, Size end) {
      for (Size run = begin; run < end; ++run) {
        slab.source(kValues).visit([&](auto* from) { take(from, kValues, room.values, run); });
        if constexpr (P::weighted) slab.source(kWeights).visit([&](auto* from) { take(from, kWeights, room.weights, run); });
      }
    });
  }
  P of(Size column) const { return room.slice(column * pitch, column * pitch + size); }
};

}  // namespace jaxpectile
