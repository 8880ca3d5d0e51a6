// Prints the page faults of the last of several large results in a loop: without the kernel's help, and with it.
#include <malloc.h>
#include <sys/resource.h>

#include <cstdio>
#include <thread>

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

int main() {
  mallopt(M_MMAP_THRESHOLD, 2 * kBytes);  // results now come from a heap, whose free top always goes back
  std::thread([] {
    for (const bool helped : {false, true}) std::printf("%ld\n", last_faults(helped));
  }).join();
}
