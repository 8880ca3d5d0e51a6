// Strategy for long rows that are the columns of a table, which it reads twice where they lie. The first read takes a step
// from a subsample's expectile. The second keeps the few points in a bracket beyond that step, and the iteration ends on
// those. An iterate that leaves the brackets costs another read, or at last the rescue, but never accuracy.
#pragma once

#include <optional>

#include "start.h"
#include "subsample.h"
#include "table.h"

namespace jaxpectile {

// One level of one column.
template <class P>
class Column {
  using T = typename P::Real;
  static constexpr std::size_t kMostReads = 8;  // then the rescue takes over
  static constexpr Size kFew = 4;               // a subsample tells little of a range with fewer points

  P subsample;
  Level<T> level;
  std::vector<Sifted<P>> reads;

  bool upward() const { return level.alpha > level.complement; }

  Sifted<P>* ask(T low, T high) {
    if (reads.size() == kMostReads || !(low < high)) return nullptr;
    reads.reserve(2);  // the usual number, in one allocation
    return reads.push_back({{low, 0, 0, high, 0, 0}}), &reads.back();
  }

  Size count_between(T a, T b) const {
    Bits<T> count = 0;  // as wide as a point, so that the loop fills its vectors
    for (Size i = 0; i < subsample.size; ++i) count += (subsample.values[i] > a) != (subsample.values[i] > b);
    return count;
  }

  // Goes from x towards `end`, but stops at the point of the subsample that follows `most` others.
  T walk(T x, T end, Size most) const {
    end = std::clamp(end, -kOpenEnd<T>, kOpenEnd<T>);
    if (count_between(x, end) <= most) return end;
    const T side = end > x ? 1 : -1;
    std::vector<T> met(subsample.size);
    Size count = 0;
    for (Size i = 0; i < subsample.size; ++i) {
      const T value = subsample.values[i];
      met[count] = side * value, count += ((value > x) != (value > end)) & (subsample.weight(i) != 0);
    }
    if (count <= most) return end;
    std::partial_sort(met.begin(), met.begin() + most + 1, met.begin() + count);
    return side * met[most];
  }

  // A step falls short of the root by about half its length times the slope's relative change over it. The bracket reaches
  // twice as far, or more after each miss, and allows for a few points that the subsample does not show.
  Sifted<P>* ask_after_step(T from, T x) {
    const Tails<T> before = sweep<TailsPass>(subsample, from), after = sweep<TailsPass>(subsample, x);
    const T unseen = abs(level.alpha - level.complement) * (after.above + after.below) * (kFew / T(subsample.size));
    const T slope = level.slope(after), change = (abs(level.slope(before) - slope) + unseen) / slope;
    // If the subsample has no weight, `max` and `min` replace a NaN, so the bracket takes in the whole tail.
    const T spread = max(level.gross(after) / slope, T(0)), rounding = 32 * ulp(abs(x) + spread);
    const T reach = min(std::ldexp(abs(x - from) * change, 2 * int(reads.size() - 1)) + rounding, kOpenEnd<T>);
    const Size most = subsample.size / 32;  // which also leaves heavy ties outside
    return ask(walk(x, x - (upward() ? rounding : reach), most), walk(x, x + (upward() ? reach : rounding), most));
  }

  // The sums of such a column would look as if they had underflowed.
  bool is_all_zeros() const {
    const Flanks<T>& flanks = reads[0].flanks;
    return !P::weighted && flanks.low == 0 && flanks.lower == 0 && flanks.above == 0;
  }

 public:
  Root<T> root;

  bool has_fault() const { return !reads.empty() && std::isnan(reads[0].flanks.upper); }

  // These two give the bracket to read next, or null if there is none.
  Sifted<P>* begin(const P& few, const Level<T>& own) {
    subsample = few, level = own;
    if (!level.interior()) return nullptr;
    const T mean = mean_of(few), guess = solve_points(few, level, mean, Request{}).value, far = upward() ? kOpenEnd<T> : -kOpenEnd<T>;
    T start = abs(guess) < kOpenEnd<T> ? guess : T(0);
    // An outlier can pull the guess beyond all the other points, and the step from there would land near the mean.
    if (start == guess && count_between(start, far) < kFew - 1) start = walk(far, mean, kFew - 1);
    return ask(start, start + ulp(start));
  }

  // Runs the iteration from its start, as far as the reads so far can answer it.
  Sifted<P>* resume(const Request& request) {
    if (has_fault()) return nullptr;
    if (is_all_zeros()) return root = {0, T(0.5), T(0.5)}, nullptr;
    const bool is_mean = level.alpha == level.complement;
    T last = reads[0].flanks.low;
    std::optional<T> missed;
    const auto tails_at = [&](T x, bool) -> Tails<T> {
      for (const auto& [flanks, kept] : reads)
        if (flanks.low <= x && x < flanks.high) {
          Tails<T> t = flanks.tails(last = x) + sweep<TailsPass, P>(kept, x);
          if (is_mean && !request.deviation) t.clearance = Limits<T>::max();  // no point bends h, but each bends the deviation
          return t;
        }
      missed = x;
      return {Limits<T>::quiet_NaN()};
    };
    const Root<T> found = two_sided(tails_at, level, last, true, request);
    if (missed) return abs(*missed) < kOpenEnd<T> / 2 ? ask_after_step(last, *missed) : nullptr;
    root = found;
    if (is_mean) root.tie_share = T(0.5);
    return nullptr;
  }
};

// Gives whether it left any result to the rescue.
template <class P>
bool solve_columns(const Slab<P>& slab, const Threads& threads) {
  constexpr Size kPointsInTask = 1 << 13;
  const Subsample<P> subsample(slab, threads);
  const Size levels = slab.levels, count = slab.rows * levels;
  std::vector<Column<P>> columns(count);
  std::vector<Sifted<P>*> wanted(count);
  const auto for_each = [&](const auto& body) {
    threads.for_ranges(count, divide_up(kPointsInTask, subsample.size), [&](Size begin, Size end) {
      for (Size i = begin; i < end; ++i) body(i);
    });
  };
  for_each([&](Size i) { wanted[i] = columns[i].begin(subsample.of(i / levels), slab.level(slab.locate(i / levels), i % levels)); });
  for (std::vector<Storage<P>> kept; std::count(wanted.begin(), wanted.end(), nullptr) < count;) {
    const Table<P> table(slab, wanted);
    kept.push_back(kept.empty() ? table.template read<false>(threads) : table.template read<true>(threads));
    for_each([&](Size i) { wanted[i] = wanted[i] ? columns[i].resume(slab.request) : nullptr; });
  }
  for (Size i = 0; i < count; ++i) slab.write(slab.locate(i / levels), i % levels, columns[i].root);
  return std::any_of(columns.begin(), columns.end(), [](const Column<P>& own) { return std::isnan(own.root.value) && !own.has_fault(); });
}

}  // namespace jaxpectile
