// Strategy for one level of unweighted rows that lie side by side, where one read in place is enough:
// near 1 (`Side` 1), near 0 (-1) and at one half (0). Each point of a row may be on a page of its own, so a
// strip of many panels is read together. A panel that its digest cannot settle is copied to lanes after all.
#pragma once

#include "digest.h"
#include "lanes.h"

namespace jaxpectile {

template <class P, int Side>
class StripsStrategy {
  using T = typename P::Real;
  using V = Vector<T>;
  static constexpr int width = kWidth<T>;

  std::vector<Totals<V>> totals;  // of each panel
  Storage<P> noted;               // for each panel, the outermost points of its stretches
  Digest<T, Side> digest;
  Aims<V> aims;
  LanesStrategy<P> lanes;

  // An odd number of pairs keeps the panels out of each other's cache sets.
  static Size pitch_for(Size length) { return Side == 0 ? 0 : (length / kVectorsInStretch | 1) * 2 * width; }

  void read(const Group<P>& strip) {
    const Size length = strip.batch.length, stride = strip.batch.stride[kValues], panels = strip.count / width;
    const Size stretches = length / kVectorsInStretch, pitch = pitch_for(length);
    if (noted.size < panels * pitch) noted = Storage<P>(panels * pitch);
    totals.assign(panels, {});
    Totals<V>* const total = totals.data();
    const T* const from = &strip.batch.at(kValues, strip.first, 0);
    T* const to = noted.values;
    for (Size s = 0; s < stretches; ++s)
      for (Size p = 0; p < panels; ++p) {
        const T* const stretch = from + s * kVectorsInStretch * stride + p * width;
        const auto [peak, second] = total[p].template add_stretch<Side>(stretch, stride);
        if constexpr (Side != 0) store(to + p * pitch + 2 * s * width, peak), store(to + p * pitch + (2 * s + 1) * width, second);
      }
    for (Size i = stretches * kVectorsInStretch; i < length; ++i)
      for (Size p = 0; p < panels; ++p) total[p].add(load<V>(from + i * stride + p * width));
  }

  bool settles(const Group<P>& strip, int panel) {
    const Batch<P>& batch = strip.batch;
    const Moments<V> moments = totals[panel].of(batch.length);
    if (Side == 0) return strip.part(panel * width, width).write(0, mean_as_root(moments)), true;
    bool incomplete = false;
    const Group<P> rows{batch, strip.row(panel * width), width, incomplete};
    T* const outermost = noted.values + panel * pitch_for(batch.length);
    digest.reset(&batch.at(kValues, rows.first, 0), batch.stride[kValues], batch.length, outermost, moments);
    const auto beyond_at = [&](V x, Mask<V>, bool) { return digest.beyond(x); };
    const auto small_tail_at = [&](V x, Mask<V>, bool) { return digest.small_tail(x); };
    const auto no_tails = [](V, Mask<V>) { return Tails<V>{splat<V>(Limits<V>::quiet_NaN())}; };
    solve_levels(rows, aims, moments, beyond_at, small_tail_at, no_tails);
    return !incomplete;
  }

 public:
  static int rows_at_once(const Batch<P>& batch) { return LanesStrategy<P>::rows_at_once(batch); }

  // No result depends on this, so it can leave strips for every thread.
  static int groups_at_once(const Batch<P>& batch, Size threads) {
    return int(std::clamp<Size>(batch.rows / (2 * threads * rows_at_once(batch)), 1, 4));
  }

  static bool suits(const Batch<P>& batch) {
    const auto& across = batch.dimensions[0];
    if (batch.levels > 1 || !batch.shares_levels() || batch.is_packed() || across.stride[kValues] != 1 || across.size < width) return false;
    const Level<T> level = batch.level(Offsets{}, 0);
    if (Side == 0) return level.alpha == level.complement && !batch.request.deviation;
    if (!level.interior() || batch.length < kShortestInPanel) return false;
    if (!peaks_pay(Side < 0 ? level.alpha : level.complement)) return false;
    // A light tail or ties would have the strips read for nothing, so the first panel is tried alone.
    bool unused = false;
    const Group<P> first{batch, Offsets{}, width, unused};
    StripsStrategy trial;
    trial.read(first);
    return trial.settles(first, 0) && trial.digest.read_little_again();
  }

  void solve(const Group<P>& strip) {
    constexpr int kMostAlone = 2;  // a lone panel is slow to copy, so after these the rest of their group goes together
    read(strip);
    const int group = rows_at_once(strip.batch);
    for (int begin = 0; begin < strip.count; begin += group) {
      const int end = std::min(strip.count, begin + group);
      for (int at = begin, failed = 0; at < end && failed <= kMostAlone; at += width)
        if (at + width > end || !settles(strip, at / width)) lanes.solve(strip.part(at, ++failed <= kMostAlone ? width : end - at));
    }
  }
};

}  // namespace jaxpectile
