// Ways to spend less on page faults, which can cost more than the arithmetic. None changes a result.
#pragma once

#include <algorithm>
#include <array>
#include <cstdlib>
#include <memory>

#ifdef __linux__
#include <sys/mman.h>
#include <unistd.h>
#endif

#include "prefetch.h"

namespace jaxpectile {

// Faulting in fresh memory a small page at a time would cost more than filling it.
inline void prefer_huge_pages([[maybe_unused]] void* memory, [[maybe_unused]] Size bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t kPage = 2 << 20;
  const auto begin = reinterpret_cast<std::uintptr_t>(memory), first = (begin + kPage - 1) / kPage * kPage;
  if (bytes >= Size(4 * kPage)) madvise(reinterpret_cast<void*>(first), (begin + bytes - first) / kPage * kPage, MADV_HUGEPAGE);
#endif
}

// For a result that XLA has just allocated on this thread. If it lies at the top of a heap, glibc gives its pages
// back when it is freed, and in a loop Linux must clear them at every call. Once that has happened twice at one
// address, the thread keeps a small block above the result, so that glibc keeps the pages for the next call.
inline void keep_pages_in_a_loop([[maybe_unused]] void* result, [[maybe_unused]] Size bytes) {
#if defined(__linux__) && defined(__GLIBC__)
  constexpr Size kLeast = 1 << 20, kAlwaysUnmapped = 32 << 20;
  constexpr Size kAnchor = 2048;  // bytes; a smaller block would stay in the thread's cache when it is freed
  constexpr Size kPadding = 128;  // what aligning the result took; without it a block fits the gap of an earlier one
  if (bytes < kLeast || bytes >= kAlwaysUnmapped) return;
  const std::uintptr_t page = sysconf(_SC_PAGESIZE), middle = (reinterpret_cast<std::uintptr_t>(result) + bytes / 2) / page * page;
  unsigned char resident = 0;
  if (mincore(reinterpret_cast<void*>(middle), page, &resident) != 0 || resident & 1) return;

  thread_local std::array<std::uintptr_t, 8> recent{};  // a loop that still holds its last result takes turns among a few
  thread_local std::unique_ptr<void, decltype(&std::free)> anchor{nullptr, std::free};
  std::rotate(recent.begin(), recent.end() - 1, recent.end());
  recent[0] = middle;
  if (std::count(recent.begin(), recent.end(), middle) == 1) return;
  // A fresh result found no gap in the heap, so a block of its size goes above it. Shrinking leaves it there.
  anchor.reset(std::malloc(bytes + kPadding));
  if (anchor) anchor.reset(std::realloc(anchor.release(), kAnchor));
#endif
}

inline void spare_page_faults(void* result, Size bytes) { keep_pages_in_a_loop(result, bytes), prefer_huge_pages(result, bytes); }

// Uninitialised, and aligned to a cache line by hand. An aligned allocation of glibc's often does not fit the gap
// that the last call's left, and then takes fresh pages.
template <class Item>
struct Scratch {
  explicit Scratch(Size count = 0) : size(count), memory(new char[count * sizeof(Item) + kCacheLine]) {
    prefer_huge_pages(memory.get(), count * Size(sizeof(Item)));
    items = reinterpret_cast<Item*>(memory.get() + kCacheLine - reinterpret_cast<std::uintptr_t>(memory.get()) % kCacheLine);
  }
  INLINE Item& operator[](Size i) const { return items[i]; }

  Size size;
  std::unique_ptr<char[]> memory;
  Item* items;
};

}  // namespace jaxpectile
