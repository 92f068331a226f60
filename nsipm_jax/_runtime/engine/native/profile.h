// Counts and times of instructions, in a build for benchmarks/instructions.py alone.
#pragma once

#include "x86.h"

#ifdef NSIPM_PROFILE
// For each offset in a program: its ticks until the next instruction, and its runs.
__attribute__((visibility("default"))) std::uint64_t nsipm_profile[1 << 20][2];
#endif

namespace engine {

#ifdef NSIPM_PROFILE
constexpr bool kIsProfiled = true;
inline SYSTEM_V void note_time(Size offset) {
  static std::uint64_t last, since = __rdtsc();
  const std::uint64_t now = __rdtsc();
  nsipm_profile[last][0] += now - since, ++nsipm_profile[offset][1];
  last = offset, since = now;
}
#else
constexpr bool kIsProfiled = false;
inline SYSTEM_V void note_time(Size) {}
#endif

}  // namespace engine
