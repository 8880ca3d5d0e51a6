// Strategy for short rows and for samples along a leading axis: a row to each lane of the vector.
// No sum crosses lanes, and only one group of rows is ever copied.
#pragma once

#include "group.h"
#include "lookahead.h"

namespace jaxpectile {

// Loads a vector from each of a vector's rows, and stores the first `count` points of them all.
template <class E, class T>
INLINE void transpose_points(const E* from, Size spacing, T* to, Size count) {
  constexpr int width = kWidth<T>;
  Vector<T> square[width];
  UNROLL for (int j = 0; j < width; ++j) square[j] = load_as<Vector<T>>(from + j * spacing);
  transpose(square);
  UNROLL for (int j = 0; j < width; ++j) {
    if (j == count) break;
    store(to + j * width, square[j]);
  }
}

// Copies one operand of at most a vector's rows, so that vector i holds point i of each.
// Spare lanes repeat the last row.
template <class P, class E, class T>
void transpose_to_lanes(const Group<P>& group, Operand operand, const E* from, T* to) {
  using V = Vector<T>;
  constexpr int width = kWidth<T>;
  const Size length = group.batch.length, stride = group.batch.stride[operand], spacing = group.spacing(operand);
  const bool by_vectors = stride == 1 && group.count == width;
  if (spacing == 0) {
    for (Size i = 0; i < length; ++i) store(to + i * width, splat<V>(load_as<T>(from + i * stride)));
  } else if (by_vectors && length >= width) {
    for (Size next = 0; next < length; next += width) {
      const Size i = std::min(next, length - width);
      transpose_points(from + i, spacing, to + i * width, width);
    }
  } else if (by_vectors && group.first[operand] + (width - 1) * spacing + width <= group.batch.end_of_points(operand)) {
    transpose_points(from, spacing, to, length);  // reads beyond each row, but not beyond the last of all
  } else {
    for (int j = 0; j < width; ++j) {
      const E* const row = from + std::min(j, group.count - 1) * spacing;
      for (Size i = 0; i < length; ++i) to[i * width + j] = load_as<T>(row + i * stride);
    }
  }
}

// The copy of a group: a panel for each vector's worth of rows.
template <class P>
class Panels {
  using T = typename P::Real;
  static constexpr int width = kWidth<T>;
  static constexpr int kTile = 4;

  Storage<P> storage;
  Size size = 0, pitch = 0;

  // Copies `Tile` points of each row in the first panels, and asks for the next tile and its place.
  template <int Tile, class E>
  INLINE void copy_across(const E* from, Size stride, int panels, T* to) const {
    const Size apart = pitch;
    for (int p = 0; p < panels; ++p, from += width, to += apart)
      UNROLL for (int j = 0; j < Tile; ++j) {
        if (p * width * sizeof(E) % kCacheLine == 0) prefetch(from + j * stride, Tile * stride * Size(sizeof(E)));
        if (j * sizeof(Vector<T>) % kCacheLine == 0) prefetch<true>(to + j * width, Tile * Size(sizeof(Vector<T>)));
        store(to + j * width, load_as<Vector<T>>(from + j * stride));
      }
  }

  template <class E>
  void fill(const Group<P>& group, Operand operand, const E* from, T* to) const {
    // Rows that lie side by side are copied many cache lines at a time, as memory prefers.
    const int whole = group.spacing(operand) == 1 ? group.count / width : 0;
    const Size stride = group.batch.stride[operand], length = group.batch.length;
    Size i = 0;
    for (; i + kTile <= length && whole; i += kTile) copy_across<kTile>(from + i * stride, stride, whole, to + i * width);
    for (; i < length && whole; ++i) copy_across<1>(from + i * stride, stride, whole, to + i * width);
    for (int p = whole; p * width < group.count; ++p)
      transpose_to_lanes(group.part(p * width, width), operand, from + p * width * group.spacing(operand), to + p * pitch);
  }
  INLINE void fill(const Group<P>& group, Operand operand, T* to) const {
    group.batch.source(operand).visit([&](auto* first) { fill(group, operand, first + group.first[operand], to); });
  }

 public:
  void copy_from(const Group<P>& group) {
    size = group.batch.length * width, pitch = size + 2 * width;  // the extra keeps panels out of each other's cache sets, and serves the sort
    const Size needed = pitch * ((group.count + width - 1) / width);
    if (storage.size < needed) storage = Storage<P>(needed);
    fill(group, kValues, storage.values);
    if constexpr (P::weighted) fill(group, kWeights, storage.weights);
  }
  P operator[](int panel) const { return storage.slice(panel * pitch, panel * pitch + size); }
};

// One panel, as the source of `Passes`. It is a copy of short rows, and in cache already, so its first pass asks for the rows
// that follow those. With 64-byte vectors one pass is too quick for that. The passes then share the work, if the last panel had enough.
template <class P>
class Panel {
  using T = typename P::Real;
  using V = Vector<T>;

  P points{};
  Lookahead lookahead;
  Size bytes = 0;  // of the rows, if they are contiguous

 public:
  static constexpr bool kHasLoop = false;

  INLINE Size size() const { return points.size; }
  INLINE int count() const { return 1; }
  INLINE bool shares() const { return sizeof(V) == 64 && bytes > kVectorsInRun * Size(sizeof(V)); }

  INLINE void reset(const P& copy, const Group<P>& rows) {
    points = copy;
    if (!rows.batch.contiguous()) return;
    const T* const first = rows.batch.data[kValues] + rows.first[kValues];
    bytes = copy.size * Size(sizeof(T));
    const bool in_shares = shares() && lookahead.had_enough_passes();
    lookahead.restart(first, bytes, in_shares);
    points.ahead = in_shares ? 0 : bytes_between(copy.values, lookahead.next), points.apart = lookahead.stream_bytes;
  }

  template <Reads, class Pass>
  INLINE auto each(V x, Mask<V>, const Pass& pass) {
    if (shares()) points.later = lookahead.next_share(bytes);
    return pass(points, 0, x);
  }
};

template <class P>
struct LanesStrategy {
  using T = typename P::Real;
  using V = Vector<T>;
  static constexpr int width = kWidth<T>;

  static int rows_at_once(const Batch<P>& batch) {
    constexpr Size kPanelBytes = 1 << 20;
    const Size panels = kPanelBytes / (batch.length * Size(sizeof(V)) * (P::weighted ? 2 : 1));
    const Size shared = batch.rows / (4 * width);  // leaves groups for several threads
    return width * (batch.contiguous() ? 1 : int(std::clamp<Size>(std::min(panels, shared), 1, 32)));
  }

  Panels<P> panels;
  Passes<P, Panel<P>> passes;

  void solve(const Group<P>& group) {
    panels.copy_from(group);
    for (int p = 0; p * width < group.count; ++p) {
      const Group<P> part = group.part(p * width, width);
      passes.source.reset(panels[p], part);
      // A start from the peaks would leave its share of the prefetching undone.
      solve_levels(part, passes, !passes.source.shares() && wants_peaks(part.batch, part.first, kShortestInPanel));
    }
  }
};

}  // namespace jaxpectile
