// Counts and times of instructions, in a build for benchmarks/instructions.py alone.
#pragma once

#include "vectors.h"

#ifdef NSIPM_PROFILE
// For each offset in a program: its ticks without those of inner instructions, and its runs.
__attribute__((visibility("default"))) std::uint64_t nsipm_profile[1 << 20][2];
#endif

namespace engine {

#ifdef NSIPM_PROFILE
class Timer {
 public:
  explicit Timer(Size offset) : offset_(offset), before_(all_), start_(__rdtsc()) {}
  ~Timer() {
    const std::uint64_t ticks = __rdtsc() - start_;
    nsipm_profile[offset_][0] += ticks - (all_ - before_), ++nsipm_profile[offset_][1];
    all_ = before_ + ticks;
  }

 private:
  static inline std::uint64_t all_;
  const std::uint64_t offset_, before_, start_;
};
#else
struct Timer {
  explicit Timer(Size) {}
};
#endif

}  // namespace engine
