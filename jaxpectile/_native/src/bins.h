// Strategy for many levels of a long row. One read sums the points by ordered bins, and running sums over
// those give the tails at their edges. That shows in which bin each expectile lies, a second read copies
// only those bins, and a level then iterates on its own.
#pragma once

#include "histogram.h"
#include "iteration.h"

namespace jaxpectile {

template <class P>
class Bins {
  using T = typename P::Real;
  using Levels = std::vector<Level<T>>;

  // More bins leave less to copy, but each has a cost of its own.
  static constexpr Size kPointsForBin = 96, kLevelsForBin = 4, kBinsForLevel = 24, kBinsForAnyLevel = 1536;

  struct Bin {
    Size number;  // in its histogram
    T low, high, mass;
    T upper, lower;  // of its own points, from `low` and from `high`
    Flanks<T> others;
    P points;  // none unless they were copied

    // The tails just outside need no pass over the points.
    Tails<T> before(T x) const { return others.tails(x) + Tails<T>{upper + mass * (low - x), 0, mass, 0, low - x}; }
    Tails<T> after(T x) const { return others.tails(x) + Tails<T>{0, lower + mass * (x - high), 0, mass, x - high}; }
  };

  P row;
  std::vector<Storage<P>> copies;
  std::vector<Bin> bins;  // in order, none empty; or none at all if a sum is not finite

  static void accumulate(std::vector<Bin>& some) {
    Running<T> lower, below, upper, above;
    T low = some.front().low, high = some.back().high;
    for (Bin& bin : some) {
      bin.others.low = low, bin.others.lower = lower.total, bin.others.below = below.total;
      lower.add(below.total * (bin.high - low) + bin.lower), below.add(bin.mass), low = bin.high;
    }
    for (auto bin = some.rbegin(); bin != some.rend(); ++bin) {
      bin->others.high = high, bin->others.upper = upper.total, bin->others.above = above.total;
      upper.add(above.total * (high - bin->low) + bin->upper), above.add(bin->mass), high = bin->low;
    }
  }

  // The last bin that passes the test, or the first of all.
  template <class Test>
  static Size last_bin(const std::vector<Bin>& some, const Test& test) {
    return std::partition_point(some.begin() + 1, some.end(), test) - some.begin() - 1;
  }

  static Size bin_of(const std::vector<Bin>& some, const Level<T>& level) {
    return last_bin(some, [&](const Bin& bin) { return level.balance(bin.before(bin.low)) >= 0; });
  }

  // The bins that hold an expectile, or to which rounding may carry an iterate. Equal points need no copy.
  static std::vector<Size> needed(const std::vector<Bin>& some, const Levels& levels) {
    const bool takes_all = levels.empty() || levels.size() > 4 * some.size();  // the search would cost more than the copy
    std::vector<char> marks(some.size(), takes_all);
    for (std::size_t k = 0; k < levels.size() && !takes_all; ++k) {
      const Level<T>& level = levels[k];
      if (!level.interior()) continue;
      const auto near = [&](const Tails<T>& t, T x) {
        return abs(level.balance(t)) <= 16 * Limits<T>::epsilon() * (level.gross(t) + level.slope(t) * abs(x));
      };
      Size first = bin_of(some, level), last = first;
      while (first > 0 && near(some[first - 1].after(some[first - 1].high), some[first - 1].high)) --first;
      while (last + 1 < Size(some.size()) && near(some[last + 1].before(some[last + 1].low), some[last + 1].low)) ++last;
      std::fill(&marks[first], &marks[last] + 1, true);
    }
    std::vector<Size> wanted;
    for (std::size_t i = 0; i < some.size(); ++i)
      if (marks[i] && some[i].low < some[i].high) wanted.push_back(i);
    return wanted;
  }

  // Gives no bins if a sum is not finite.
  std::vector<Bin> split(const P& points, const Levels& levels, const Threads& threads, int depth) {
    const Size useful = levels.empty() ? kBinsForAnyLevel : kBinsForLevel * Size(levels.size());
    const Size affordable = points.size / kPointsForBin + std::min(Size(levels.size()), points.size) / kLevelsForBin;
    const Histogram<P> histogram(points, std::min(affordable, useful), threads);
    std::vector<Bin> found;
    found.reserve(histogram.bins());
    for (Size b = 0; b < histogram.bins(); ++b) {
      const auto tally = histogram.tally(b);
      if (tally.count == 0) continue;
      const T mass = T(tally.mass().rounded()), upper = tally.upper(), lower = tally.lower();
      if (!std::isfinite(upper + lower + mass)) return {};
      found.push_back({b, tally.range.low, tally.range.high, mass, upper, lower, {}, {}});
    }
    if (found.empty()) return {};
    accumulate(found);

    const std::vector<Size> wanted = needed(found, levels);
    std::vector<Size> numbers;
    for (const Size i : wanted) numbers.push_back(found[i].number);
    P rest = copies.emplace_back(histogram.gather(numbers));
    // A crowded bin is split again by a map of its own, so clustered data cannot make a level slow.
    bool refined = false;
    for (auto i = wanted.rbegin(); i != wanted.rend(); ++i) {
      const Size count = histogram.tally(found[*i].number).count;
      found[*i].points = rest.slice(rest.size - count, rest.size), rest.size -= count;
      if (depth == 3 || count <= 4096 + row.size / 16) continue;
      const std::vector<Bin> parts = split(found[*i].points, {}, threads, depth + 1);
      if (parts.empty()) return {};
      found.insert(found.erase(found.begin() + *i), parts.begin(), parts.end()), refined = true;
    }
    if (refined) accumulate(found);
    return found;
  }

  Tails<T> tails(T x, const Bin& likely) const {
    const bool is_there = likely.low <= x && x < likely.others.high;
    const Bin& bin = is_there ? likely : bins[last_bin(bins, [x](const Bin& b) { return b.low <= x; })];
    if (x < bin.low) return bin.before(x);
    if (x >= bin.high) return bin.after(x);
    // Straying into a bin that was not copied costs a read, never accuracy.
    return bin.points.size > 0 ? bin.others.tails(x) + sweep<TailsPass>(bin.points, x) : sweep<TailsPass>(row, x);
  }

 public:
  // With no `levels` it is ready for any.
  Bins(const P& points, const Levels& levels, const Threads& threads) : row(points), bins(split(row, levels, threads, 0)) {}

  // From either edge psi lands on the side from which it descends, so it stays within the bin.
  Root<T> solve(const Level<T>& level, const Request& request) const {
    if (bins.empty()) return {};
    const Bin& bin = bins[bin_of(bins, level)];
    const auto landing = [&](const Tails<T>& t, T x) { return x + level.balance(t) / level.slope(t); };
    const T a = landing(bin.before(bin.low), bin.low), b = landing(bin.after(bin.high), bin.high);
    const T start = min(max(level.alpha < T(0.5) ? min(a, b) : max(a, b), bin.low), bin.high);
    return two_sided([&](T x, bool) { return tails(x, bin); }, level, start, true, request);
  }
};

}  // namespace jaxpectile
