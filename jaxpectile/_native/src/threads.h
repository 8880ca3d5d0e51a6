// A parallel loop on borrowed threads. Callers cut a sum into tasks by its size alone, never by the
// number of threads, so the bits of a result do not depend on the machine's load.
#pragma once

#include <algorithm>
#include <atomic>
#include <functional>
#include <memory>
#include <new>
#include <thread>

#include "vectors.h"

namespace jaxpectile {

// Other threads keep reading what `work` captured, on the caller's stack. If the caller's own work wrote to those
// cache lines, short rows would take up to three times as long. So it gets a frame of its own, below an aligned one.
template <class Work, class Next>
OUT_OF_LINE void work_apart(const Work& work, const Next& next) { work(next); }

struct Threads {
  Size count = 1;
  std::function<void(std::function<void()>)> schedule;

  // Calls `work(next)` once on each thread that joins in; `next(task)` claims a task or gives false.
  // The caller works too and waits only for tasks already running, so a busy pool cannot deadlock it.
  template <class Work>
  void share(Size tasks, const Work& work) const {
    struct Progress {
      std::atomic<Size> claimed{0}, finished{0};
      std::atomic<bool> out_of_memory{false};
    };
    const auto progress = std::make_shared<Progress>();
    const auto join_in = [progress, tasks, &work] {
      // `work` may be gone by the time a late thread starts, so it is touched only after a claim.
      const Size first = progress->claimed++;
      if (first >= tasks) return;
      alignas(128) Size mine = 0;  // aligns the frame; lines are fetched in pairs
      const auto next = [&](Size& task) {
        task = mine == 0 ? first : progress->claimed++;
        return task < tasks && ++mine;
      };
      try {
        work_apart(work, next);
      } catch (const std::bad_alloc&) {
        progress->out_of_memory = true;
        for (Size dropped; next(dropped);) {}
      }
      progress->finished += mine;
    };
    for (Size helper = 1; helper < std::min(count, tasks); ++helper) schedule(join_in);
    join_in();
    while (progress->finished < tasks) std::this_thread::yield();
    if (progress->out_of_memory) throw std::bad_alloc();
  }

  struct Split {
    const Threads &outer, &inner;
  };

  // The threads take a task each, or share one at a time where tasks are few and large.
  Split split(Size tasks, bool are_large) const {
    static const Threads alone;
    return tasks < 4 * count && are_large ? Split{alone, *this} : Split{*this, alone};
  }

  // An order in which tasks that run together lie far apart. Threads that first write to one huge page
  // together would each clear a page.
  Size spread(Size turn, Size tasks) const {
    const Size each = tasks / count;
    return turn < each * count ? turn % count * each + turn / count : turn;
  }

  template <class Body>
  void for_each(Size tasks, const Body& body) const {
    share(tasks, [&](const auto& next) {
      for (Size task; next(task);) body(task);
    });
  }

  // Calls `body(begin, end)` for each range of `each` points, in an order that suits writing to them.
  template <class Body>
  void for_ranges(Size points, Size each, const Body& body) const {
    const Size tasks = divide_up(points, each);
    for_each(tasks, [&](Size turn) {
      const Size begin = spread(turn, tasks) * each;
      body(begin, std::min(points, begin + each));
    });
  }
};

}  // namespace jaxpectile
