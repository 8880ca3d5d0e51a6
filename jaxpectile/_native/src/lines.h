// A table as lines, which are not those of the cache. A line is a row, or as many rows of a narrow table as fill whole
// vectors, so a lane stays on one column. Weights that do not lie as the points do are written out, a block of lines at a time.
#pragma once

#include <numeric>

#include "batch.h"

namespace jaxpectile {

constexpr Size kLinesInBlock = 2 * kVectorsInStretch;  // more would crowd a cache set, at widths such as 1024

// Adjacent columns: a whole table, or at least a vector's worth.
template <class P>
struct Slab : Batch<P> {
  const std::uint8_t* mask;  // stands in for the weights, if it is not null

  bool shares_weights() const { return P::weighted && this->dimensions[0].stride[kWeights] == 0; }

  typename P::Real weight(Size row, Size column) const {
    const Size at = row * this->stride[kWeights] + column * this->dimensions[0].stride[kWeights];
    return !P::weighted ? 1 : mask ? mask[at] : this->data[kWeights][at];
  }
};

// Whether the rows are the columns of whole tables, with weights that lie as the points do or that all columns share.
template <class P>
bool forms_lines(const Batch<P>& batch, bool masked) {
  const auto& across = batch.dimensions[0];
  if (across.stride[kValues] != 1 || across.size != batch.stride[kValues]) return false;
  if (P::weighted && across.stride[kWeights] == 0) return batch.stride[kWeights] == 1 && !masked;
  return !P::weighted || (across.stride[kWeights] == 1 && batch.stride[kWeights] == across.size);
}

template <class T>
struct Block {
  Size lines;
  const T* values;
  Size step;  // from a line to the next
  const T* weights = nullptr;
  Size weight_step = 0;
  bool weights_in_place = false;
  bool one_weight_a_line = false;  // which fills a vector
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

  Block<T> block(Size first, Size lines, Storage<Points<T, false>>& room) const {
    const T* const values = slab.data[kValues] + first * step;
    if (!P::weighted) return {lines, values, step};
    if (!slab.mask && !slab.shares_weights()) return {lines, values, step, slab.data[kWeights] + first * step, step, true};
    if (room.size == 0) room = Storage<Points<T, false>>(kLinesInBlock * size + width);
    if (slab.mask) {
      const Size pieces = size == step ? 1 : lines, each = lines * size / pieces;
      for (Size piece = 0; piece < pieces; ++piece) {
        const std::uint8_t* const from = slab.mask + (first + piece) * step;
        for (Size i = 0; i < each; i += kCacheLine) prefetch(from + i, 2 * kLinesInBlock * step);
        convert(from, room.values + piece * size, each);
      }
      return {lines, values, step, room.values, size};
    }
    // In a narrow table each row overwrites the end of the one before. Short stores straddle fewer cache lines.
    const Size apart = std::min(slab.rows, width), rows = lines * rows_in_line;
    const T* const from = slab.data[kWeights] + first * rows_in_line;
    T* const to = room.values;
    const auto repeat = [=](auto copies) {
      UNROLL for (Size row = 0; row < rows; ++row) {
        const Vector<T> weight = splat<Vector<T>>(from[row]);
        std::memcpy(to + row * apart, &weight, copies * sizeof(T));
      }
    };
    if (2 * apart > width) repeat(std::integral_constant<Size, width>());
    else if (4 * apart > width) repeat(std::integral_constant<Size, width / 2>());
    else repeat(std::integral_constant<Size, width / 4>());
    return {lines, values, step, to, rows_in_line * apart, false, rows_in_line == 1};
  }
};

}  // namespace jaxpectile
