// Strategy for the values of unweighted rows of one point, which is its own expectile.
#pragma once

#include "group.h"

namespace jaxpectile {

template <class P>
struct LonePointStrategy {
  static int rows_at_once(const Batch<P>&) { return 256; }

  void solve(const Group<P>& group) const {
    const Batch<P>& batch = group.batch;
    for (int r = 0; r < group.count; ++r) {
      const Offsets row = group.row(r);
      const auto point = batch.at(kValues, row, 0);
      for (Size k = 0; k < batch.levels; ++k)
        batch.at(kResults, row, k) = batch.level(row, k).valid() ? point : Limits<typename P::Real>::quiet_NaN();
    }
  }
};

}  // namespace jaxpectile
