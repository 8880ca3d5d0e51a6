// Where the rows lie in XLA's buffers. All operands have one rank and broadcast against each other,
// except along `axis`. There the values and weights have N points, the levels K alphas and then K
// complements, the starts K points, and the results K numbers for each of the first 1, 3 or 5 fields
// of a Root. Its deviation may follow those, which an even number of fields shows.
// The gradient has N points, or is null. Its shape names every row even then.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "iteration.h"
#include "packed.h"

namespace jaxpectile {

constexpr Size kPointsInLevel = 16;  // that cost as much as a level does beyond its passes

enum Operand { kValues, kWeights, kLevels, kStarts, kResults, kGradient, kOperands };
using Offsets = std::array<Size, kOperands>;
using Shape = std::vector<Size>;

template <class P>
struct Batch {
  using T = typename P::Real;
  static constexpr bool weighted = P::weighted;

  struct Dimension {
    Size size;
    Offsets stride;
  };

  std::array<T*, kOperands> data;     // null for a packed operand
  std::array<Source<T>, 2> packed{};  // the values and the weights, where they are that
  Offsets stride{};                   // along the sample's axis
  std::vector<Dimension> dimensions;  // the others, merged where they can be
  Size rows = 1, length, levels, fields;
  Request request;

  Batch(std::array<T*, kOperands> buffers, const std::array<Shape, kOperands>& shapes, Size axis, Request wanted)
      : data(buffers), length(shapes[kValues][axis]), levels(shapes[kLevels][axis] / 2),
        fields(shapes[kResults][axis] / levels), request(wanted) {
    request.deviation = fields % 2 == 0;
    Offsets span;
    span.fill(1);
    for (Size d = Size(shapes[kResults].size()) - 1; d >= 0; --d) {
      Dimension dimension{shapes[kGradient][d], {}};
      for (int o = 0; o < kOperands; ++o) {
        dimension.stride[o] = shapes[o][d] == 1 ? 0 : span[o];
        span[o] *= shapes[o][d];
      }
      if (d == axis) stride = dimension.stride;
      else if (dimension.size != 1) add(dimension);
    }
    if (dimensions.empty()) dimensions.push_back({1, {}});
    // Groups of rows run along the first dimension, so it should fill a vector.
    for (Dimension& dimension : dimensions)
      if (dimensions[0].size < std::min<Size>(dimension.size, kWidth<T>)) std::swap(dimensions[0], dimension);
  }

  void set_packed(Operand operand, Source<T> source) { data[operand] = nullptr, packed[operand] = source; }
  void set_plain(Operand operand, T* first) {
    data[operand] = first;
    if (operand <= kWeights) packed[operand] = {};
  }

  void add(const Dimension& dimension) {
    rows *= dimension.size;
    bool continues = !dimensions.empty();
    for (int o = 0; o < kOperands && continues; ++o)
      continues = dimension.stride[o] == dimensions.back().stride[o] * dimensions.back().size;
    if (continues) dimensions.back().size *= dimension.size;
    else dimensions.push_back(dimension);
  }

  // Rows that share cache lines then go to one part, however few they are.
  void put_adjacent_rows_first() {
    for (Dimension& dimension : dimensions)
      if (dimension.stride[kValues] == 1) std::swap(dimensions[0], dimension);
  }

  Offsets locate(Size number) const {
    Offsets row{};
    for (const Dimension& dimension : dimensions) {
      for (int o = 0; o < kOperands; ++o) row[o] += number % dimension.size * dimension.stride[o];
      number /= dimension.size;
    }
    return row;
  }

  // Some rows along the first dimension, as a batch of their own. Only contiguous ones keep their gradient.
  Batch part(const Offsets& first, Size count) const {
    Batch some = *this;
    for (int o = 0; o < kOperands; ++o) some.data[o] = data[o] && (o != kGradient || contiguous()) ? data[o] + first[o] : nullptr;
    for (const Operand o : {kValues, kWeights})
      if (packed[o].is_packed()) some.packed[o] = packed[o] + first[o];
    some.rows = count, some.dimensions = {{count, dimensions[0].stride}};
    return some;
  }

  INLINE T& at(Operand operand, const Offsets& row, Size i) const {
    return data[operand][row[operand] + i * stride[operand]];
  }
  INLINE Source<T> source(Operand operand) const {
    return operand <= kWeights && packed[operand].is_packed() ? packed[operand] : Source<T>{data[operand]};
  }
  INLINE Level<T> level(const Offsets& row, Size k) const {
    return {at(kLevels, row, k), at(kLevels, row, levels + k)};
  }
  // One more than the offset of an operand's last point.
  Size end_of_points(Operand operand) const {
    Size last = (length - 1) * stride[operand];
    for (const Dimension& dimension : dimensions) last += (dimension.size - 1) * dimension.stride[operand];
    return last + 1;
  }
  bool wants_gradient() const { return data[kGradient] != nullptr; }
  bool contiguous() const { return length == 1 || (stride[kValues] == 1 && (!P::weighted || stride[kWeights] == 1)); }
  bool is_packed() const { return packed[kValues].is_packed() || packed[kWeights].is_packed(); }
  bool shares_levels() const {
    return std::all_of(dimensions.begin(), dimensions.end(), [](const Dimension& dimension) { return dimension.stride[kLevels] == 0; });
  }
  bool shares_weights() const { return P::weighted && dimensions[0].stride[kWeights] == 0; }

  INLINE P points_in_place(const Offsets& row) const { return {&at(kValues, row, 0), P::weighted ? &at(kWeights, row, 0) : nullptr, length}; }

  // The row in place where it is contiguous and plain, and otherwise copied to `spare`.
  INLINE P points(const Offsets& row, Storage<P>& spare) const {
    if (contiguous() && !is_packed()) return points_in_place(row);
    gather(row, spare);
    return {spare.values, spare.weights, length};
  }

  // Of a contiguous row.
  StoredPoints<P> stored_points(const Offsets& row) const {
    return {source(kValues) + row[kValues], P::weighted ? source(kWeights) + row[kWeights] : Source<T>{}, length};
  }

  OUT_OF_LINE void gather(const Offsets row, Storage<P>& spare) const {
    if (spare.size != length) spare = Storage<P>(length);
    (source(kValues) + row[kValues]).copy_to(spare.values, length, stride[kValues]);
    if constexpr (P::weighted) (source(kWeights) + row[kWeights]).copy_to(spare.weights, length, stride[kWeights]);
  }

  template <class V>
  INLINE void write(const Offsets& row, Size k, const Root<V>& root, int index = 0) const {
    at(kResults, row, k) = lane(root.value, index);
    if (fields == 1) return;
    at(kResults, row, levels + k) = lane(root.slope, index);
    at(kResults, row, 2 * levels + k) = lane(root.tie_share, index);
    if (RARELY(request.deviation)) at(kResults, row, (fields - 1) * levels + k) = lane(root.half_deviation, index);
    if (fields < 5) return;
    at(kResults, row, 3 * levels + k) = lane(root.steps, index);
    at(kResults, row, 4 * levels + k) = lane(root.converged, index);
  }
};

}  // namespace jaxpectile
