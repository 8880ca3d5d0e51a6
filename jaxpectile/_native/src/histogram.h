// Two reads of a row: the first tallies its points by ordered bins, and the second copies those of some bins.
#pragma once

#include "pilot.h"
#include "tally.h"
#include "threads.h"

namespace jaxpectile {

constexpr int kStrip = 64;  // points whose bins are found together

// A non-decreasing map from values to bin numbers: even near the median, logarithmic in the tails.
// It reads the bits of |value - centre| + scale, which are nearly its logarithm.
// The far octaves hold few points, so their bins are wider.
template <class T>
struct BinMap {
  static constexpr int kNearOctaves = 5, kFarOctaves = 16, kFarShift = 4;  // on either side
  static constexpr int kRoom = kNearOctaves + (kFarOctaves >> kFarShift);  // counted in near octaves
  T centre = 0, scale = 1;
  int shift, near, half;

  template <class P>
  BinMap(const P& points, Size most_bins) {
    int detail = 2;  // a near octave has 2^detail bins
    while ((2 * kRoom << (detail + 1)) <= most_bins) ++detail;
    shift = Limits<T>::digits - 1 - detail, near = kNearOctaves << detail, half = kRoom << detail;
    const std::vector<T> pilot = sorted_pilot(points, 64);
    if (pilot.empty()) return;
    const Size last = Size(pilot.size()) - 1;
    centre = pilot[last / 2], scale = pilot[last - last / 4] - pilot[last / 4];
    if (scale == 0) scale = (pilot[last] - pilot[0]) / 16;
    scale = std::clamp(scale / 4, Limits<T>::min(), Limits<T>::max());
  }

  int bins() const { return 2 * half; }

  INLINE Bits<T> operator()(T value) const {
    const T size = std::fabs(value - centre) + scale;
    const Bits<T> bits = load<Bits<T>>(&size) & std::numeric_limits<Bits<T>>::max();
    const int fine = int((bits - load<Bits<T>>(&scale)) >> shift);
    const int out = std::min(std::min(fine, near + ((fine - near) >> kFarShift)), half - 1);
    return half + (out ^ -Bits<T>(value < centre));
  }

  // Calls `visit(strip, bins)` for a strip at a time, so that finding the bins can use vectors.
  // Absent points, and places beyond the end of a short strip, get a bin after all the others.
  template <class P, class Visit>
  MOSTLY_SCALAR void for_strips(const P points, const Visit visit) const {
    const BinMap map = *this;
    Bits<T> found[kStrip];
    for (Size begin = 0; begin < points.size; begin += kStrip) {
      const P strip = points.slice(begin, std::min(begin + kStrip, points.size));
      strip.prefetch_for(0, kStrip);
      for (Size i = 0; i < strip.size; ++i) {
        found[i] = map(strip.values[i]);
        if constexpr (P::weighted) found[i] = std::max(found[i], strip.weights[i] == 0 ? Bits<T>(map.bins()) : 0);
      }
      if (strip.size < kStrip) std::fill(found + strip.size, found + kStrip, map.bins());
      visit(strip, found);
    }
  }
};

template <class P>
class Histogram {
  using T = typename P::Real;
  using Total = Tally<T, P::weighted>;
  using Tallies = std::vector<QuickTally<T, P::weighted>>;
  static constexpr Size kMostBins = (512 << 10) / sizeof(typename Tallies::value_type);  // a task's tallies stay in cache
  static constexpr Size kBinsInTask = 1024;

  P points;
  const Threads& threads;
  BinMap<T> map;
  Size chunk;  // points in a task
  std::vector<Tallies> by_chunk;
  Tallies totals;

  // Each task has tallies of its own to clear and merge, so there are few unless the row is much longer than those.
  // A place within a task fits 32 bits.
  Size chunk_size() const {
    const Size tasks = std::clamp<Size>(points.size / (64 * map.bins()), 8, 64);
    return std::clamp(divide_up(points.size, tasks), Size(1) << 17, Size(1) << 31);
  }
  P part(Size c) const { return points.slice(c * chunk, std::min(points.size, (c + 1) * chunk)); }
  Size count_in(Size c, Size bin) const { return Total(by_chunk[c][bin]).count; }

  // `is_chosen` marks the `chosen` bins.
  OUT_OF_LINE Storage<P> gather_chunk(Size c, const std::vector<Size>& chosen, const std::uint8_t* is_chosen) const {
    std::vector<std::uint32_t> places(map.bins());
    Size size = 0;
    for (const Size bin : chosen) places[bin] = std::uint32_t(std::exchange(size, size + count_in(c, bin)));
    Storage<P> storage(size);
    if (size == 0) return storage;
    map.for_strips(part(c), [to = P(storage), is_chosen, place = places.data()](const P strip, const Bits<T>* bins) INLINE_LAMBDA {
      std::uint64_t listed = 0;  // a bit for each point to copy, since a branch on each would be mispredicted
      UNROLL for (int i = kStrip - 1; i >= 0; --i) listed = 2 * listed + is_chosen[bins[i]];
      for (; listed != 0; listed &= listed - 1) {
        const int i = lowest_bit(listed);
        const Size at = place[bins[i]]++;
        to.prefetch_next_line(at);  // too many streams for the CPU to follow
        to.set(at, strip.values[i], strip.weight(i));
      }
    });
    return storage;
  }

 public:
  Histogram(const P& row, Size most_bins, const Threads& pool)
      : points(row), threads(pool), map(row, std::min(most_bins, kMostBins)), chunk(chunk_size()),
        by_chunk(divide_up(row.size, chunk)), totals(map.bins()) {
    threads.for_each(by_chunk.size(), [&](Size c) {
      by_chunk[c].resize(map.bins() + 1);
      map.for_strips(part(c), [own = by_chunk[c].data()](const P strip, const Bits<T>* bins) INLINE_LAMBDA {
        add_points<kStrip>(own, strip, bins);
      });
    });
    threads.for_each(divide_up(map.bins(), kBinsInTask), [&](Size task) {
      for (const Tallies& own : by_chunk)
        for (Size b = task * kBinsInTask; b < std::min<Size>(map.bins(), (task + 1) * kBinsInTask); ++b) totals[b].merge(own[b]);
    });
  }

  Size bins() const { return map.bins(); }
  Total tally(Size bin) const { return totals[bin]; }

  // Copies the points of the `chosen` bins to new storage, one bin after another.
  Storage<P> gather(const std::vector<Size>& chosen) const {
    std::vector<std::uint8_t> is_chosen(map.bins() + 1);
    std::vector<Size> places(by_chunk.size() * chosen.size());  // by chunk, then by slot
    Size size = 0;
    for (std::size_t slot = 0; slot < chosen.size(); ++slot) {
      is_chosen[chosen[slot]] = 1;
      for (std::size_t c = 0; c < by_chunk.size(); ++c)
        places[c * chosen.size() + slot] = std::exchange(size, size + count_in(c, chosen[slot]));
    }
    if (by_chunk.size() == 1) return gather_chunk(0, chosen, is_chosen.data());
    Storage<P> storage(size);
    // Cores that share no cache are slow to write side by side, so each moves a bin's points all at once.
    threads.for_each(by_chunk.size(), [&](Size c) {
      const Storage<P> own = gather_chunk(c, chosen, is_chosen.data());
      Size begin = 0;
      for (std::size_t slot = 0; slot < chosen.size(); ++slot) {
        const Size count = count_in(c, chosen[slot]), place = places[c * chosen.size() + slot];
        copy(own.slice(begin, begin + count), storage.slice(place, place + count)), begin += count;
      }
    });
    return storage;
  }
};

}  // namespace jaxpectile
