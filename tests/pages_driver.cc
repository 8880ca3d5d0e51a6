// Prints the page faults of the last of several large results in a loop: without the kernel's help, and with it.
// Then prints how often the kernel's own scratch moved in a loop that also keeps small blocks.
#include <malloc.h>
#include <sys/resource.h>

#include <cstdio>
#include <thread>
#include <vector>

#include "pages.h"

constexpr int kBytes = 4 << 20;

long faults_so_far() {
  rusage usage;
  getrusage(RUSAGE_THREAD, &usage);
  return usage.ru_minflt;
}

long last_faults(bool helped) {
  long before = 0;
  for (int call = 0; call < 48; ++call) {
    before = faults_so_far();
    void* volatile result = std::aligned_alloc(64, kBytes);  // as in XLA; the first few leave gaps that no later one fits
    if (helped) jaxpectile::keep_pages_in_a_loop(result, kBytes);
    std::memset(result, 1, kBytes);
    std::free(result);
  }
  return faults_so_far() - before;
}

int moves_of_scratch() {
  struct alignas(64) Line {
    char bytes[64];
  };
  std::vector<std::unique_ptr<char[]>> kept(48);
  int moves = -1;
  std::uintptr_t last = 0;
  for (auto& small : kept) {
    const jaxpectile::Scratch<Line> scratch(kBytes / sizeof(Line));
    small.reset(new char[16]);
    const auto address = reinterpret_cast<std::uintptr_t>(scratch.items);
    if (address % sizeof(Line) != 0) std::abort();
    moves += address != last, last = address;
  }
  return moves;
}

int main() {
  mallopt(M_MMAP_THRESHOLD, 2 * kBytes);  // results now come from a heap, whose free top always goes back
  std::thread([] {
    for (const bool helped : {false, true}) std::printf("%ld\n", last_faults(helped));
  }).join();
  std::printf("%d\n", moves_of_scratch());
}
