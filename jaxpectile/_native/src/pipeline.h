// Strategy for one level of unweighted rows of 5 to 8 KB, on Zen 5. One loop takes the small tail of a first row, the start of
// a second and the moments of a third. Together they keep all the vector units and the memory busy, which none does alone.
// After the loop, the three rows also wait for their divisions and roots at the same time.
#pragma once

#include "folding.h"
#include "group.h"

namespace jaxpectile {

constexpr Size kShortestInPipeline = 5 << 10;  // bytes; shorter rows gain more by sharing the work between passes

template <class V>
struct SumsOfThree {
  SmallTail<V> small;
  Beyond<V> beyond;
  Moments<V> moments;
};

// A pass over the third row that takes the other two along. Their sums have few chains, to fit the registers.
template <class V, class TailPass, class StartPass>
struct ThreePasses {
  static constexpr Size kAhead = 13 << 10;  // less leaves memory idle, and more pushes the three rows out of the first cache

  const Element<V> *first, *second, *third;
  TailPass small;
  StartPass beyond;
  MomentsAdder<V, false, 1, 2> moments{};

  INLINE void add(V value) {
    prefetch(third, kAhead);
    moments.add(held(value)), beyond.add(load<V>(second)), small.add(load<V>(first));
    first += kLanes<V>, second += kLanes<V>, third += kLanes<V>;
  }
  template <class Visit>
  INLINE void each_sum(Visit visit) { small.each_sum(visit), moments.each_sum(visit); }
  INLINE SumsOfThree<V> sums(Size count) { return {small.sums(count), beyond.sums(count), moments.sums(count)}; }
};

// Every lane of a vector holds the same number. The rows under way carry over from one group to the next.
template <class P, bool Upward>
class PipelineStrategy {
  using T = typename P::Real;
  using V = Vector<T>;
  template <class U, bool Weighted>
  using TailPass = SmallTailPass<U, Weighted, Upward>;
  template <class U, bool Weighted>
  using StartPass = BeyondPass<U, Weighted, Upward, 2>;

  Aim<V> aim;
  T *first = nullptr, *second = nullptr;  // the rows under way
  T* last = nullptr;                      // no row begins after this
  Moments<V> first_moments, second_moments;
  V x{};  // where the first row's small tail is taken
  Approach<V> second_start;

  template <template <class, bool> class Pass>
  static OUT_OF_LINE auto alone(T* row, Size length, V at) { return fold_into_all<V>(sweep_to_end<Pass, V>(P{row, nullptr, length}, at)); }

  // Answers the first call with sums that the loop took, and any other by a pass.
  template <template <class, bool> class Pass, class Sums>
  struct Answers {
    const Sums& taken;
    T* row;
    Size length;
    int calls = 0;

    INLINE Sums operator()(V at, Mask<V>, bool) { return RARELY(calls++ > 0) ? copy_of<V>(alone<Pass>(row, length, at)) : copy_of<V>(taken); }
  };

  INLINE SumsOfThree<V> sweep_three(T* third, Size length) const {
    const auto row = [=](T* values) { return P{values, nullptr, length}; };
    const V start = second_start.x();
    auto sums = sweep_block<V>(row(third), ThreePasses<V, TailPass<V, false>, StartPass<V, false>>{first, second, third, {x}, {start}});
    add_rest<TailPass, V>(sums.small, row(first), x), add_rest<StartPass, V>(sums.beyond, row(second), start);
    add_rest<MomentsPass, V>(sums.moments, row(third));
    return {fold_into_all<V>(sums.small), fold_into_all<V>(sums.beyond), fold_into_all<V>(sums.moments)};
  }

 public:
  static int rows_at_once(const Batch<P>&) { return 32; }  // with fewer, the writing of a gradient holds up the reading

  OUT_OF_LINE void solve(const Group<P>& group) {
    const Batch<P>& batch = group.batch;
    const Size length = batch.length, spacing = group.spacing(kValues);
    const Level<T> shared = batch.level(Offsets{}, 0);
    const Level<V> level{splat<V>(shared.alpha), splat<V>(shared.complement)};
    const Mask<V> all = V{} == V{};
    const V mass = splat<V>(T(length));
    int r = 0;
    if (T* const row = &batch.at(kValues, group.first, 0); row != first) {
      aim.take(level, length), last = batch.data[kValues] + batch.end_of_points(kValues) - length;
      first = second = row, r = -2;  // two rounds fill the pipeline
    }
    for (; r < group.count; ++r) {
      T* const third = r == -2 || last - second < spacing ? second : second + spacing;
      SumsOfThree<V> sums = sweep_three(third, length);
      V at = x;
      if (r >= -1) x = second_start.finish(Answers<StartPass, Beyond<V>>{sums.beyond, second, length}, aim);
      sums.moments.mass = first_moments.mass = mass;  // known without a wait
      second_start = Approach<V>(sums.moments, aim, Upward, all);
      if (r >= 0) {
        Root<V> root;
        const Answers<TailPass, SmallTail<V>> small_tail_at{sums.small, first, length};
        const Mask<V> settled = shortcut(small_tail_at, first_moments, level, Upward, batch.request, at, all, root);
        if (RARELY(!any(settled))) {
          const auto tails_at = [row = first, length](V point, Mask<V>) { return alone<TailsPass>(row, length, point); };
          settle_rest(tails_at, first_moments, level, batch.request, at, all, settled, root);
          group.incomplete |= std::isnan(lane(root.value, 0));
        }
        batch.write(group.row(r), 0, root);
      }
      first = second, first_moments = copy_of<V>(second_moments);
      second = third, second_moments = copy_of<V>(sums.moments);
    }
  }
};

}  // namespace jaxpectile
