// A whole call: the expectiles of a batch and, if it is wanted, the gradient of its one level.
#pragma once

#include "strategy.h"
#include "table_gradient.h"

namespace jaxpectile {

template <class P>
bool can_write_gradient(Batch<P> batch) {
  batch.put_adjacent_rows_first();
  return !batch.packed[kValues].is_packed() && (!P::weighted || batch.contiguous() || forms_lines(batch));
}

template <class P>
void write_gradient_of_tables(Batch<P> batch, const Threads& threads) {
  constexpr Size kColumnsInSlab = 1024;
  batch.put_adjacent_rows_first();
  if constexpr (P::weighted) {
    by_slabs(batch, kColumnsInSlab, threads, [&](const Slab<P>& slab, const Offsets& first, const Threads& inner) {
      TableGradient<P>(slab, inner).write(&batch.at(kGradient, first, 0));
    });
  } else {
    const Size run = batch.dimensions[0].size;
    for (Size number = 0; number < batch.rows; number += run) write_gradient(batch, batch.locate(number), int(run), threads);
  }
}

template <class P>
void solve_batch(const Batch<P>& batch, const Threads& threads, bool from_starts) {
  if (batch.wants_gradient()) spare_page_faults(batch.data[kGradient], batch.rows * batch.length * Size(sizeof(typename P::Real)));
  // A part of a tall table would write only a line here and there, and one with weights needs their totals. So those wait.
  const bool waits = batch.wants_gradient() && !batch.contiguous() && (P::weighted || batch.length > kLongestStridedRow);
  Batch<P> solved = batch;
  if (waits) solved.data[kGradient] = nullptr;
  solve_rows(std::move(solved), threads, from_starts);
  if (waits) write_gradient_of_tables(batch, threads);
}

}  // namespace jaxpectile
