// What the kernels need of CUDA, on a CPU. Each thread of a block is a coroutine that runs until it
// must wait. They take turns in an order that keeps changing, so a missing wait spoils the result.
#include <math.h>
#include <ucontext.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <random>
#include <vector>

#define __global__
#define __shared__ static
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)

namespace emulator {

constexpr int kMost = 1024, kWarp = 32, kStack = 1 << 17;

struct Barrier {
  unsigned arrived = 0, passed = 0;
} block, warps[kMost / kWarp];

struct {
  unsigned x;
} threadIdx, blockIdx, blockDim;

ucontext_t scheduler, contexts[kMost];
const Barrier* awaited[kMost];
unsigned seen[kMost];
double slots[kMost];

inline void meet(Barrier& barrier, unsigned count) {
  awaited[threadIdx.x] = &barrier, seen[threadIdx.x] = barrier.passed;
  if (++barrier.arrived == count) barrier.arrived = 0, ++barrier.passed;
  swapcontext(&contexts[threadIdx.x], &scheduler);
}

inline void run_block(void (*kernel)()) {
  std::vector<char> stacks(blockDim.x * kStack);
  static std::minstd_rand random;
  std::vector<unsigned> left;
  for (unsigned k = 0; k < blockDim.x; left.push_back(k++)) {
    getcontext(&contexts[k]), awaited[k] = nullptr;
    contexts[k].uc_stack = {&stacks[k * kStack], 0, kStack}, contexts[k].uc_link = &scheduler;
    makecontext(&contexts[k], kernel, 0);
  }
  while (!left.empty()) {
    std::shuffle(left.begin(), left.end(), random);
    bool has_moved = false;
    for (unsigned& k : left) {
      if (awaited[k] && awaited[k]->passed == seen[k]) continue;
      awaited[k] = nullptr, threadIdx.x = k, has_moved = true;
      swapcontext(&scheduler, &contexts[k]);
      if (!awaited[k]) k = kMost;
    }
    if (!has_moved)
      std::fputs("The threads of a block wait for each other.\n", stderr), std::abort();
    left.erase(std::remove(left.begin(), left.end(), kMost), left.end());
  }
}

}  // namespace emulator

using emulator::threadIdx, emulator::blockIdx, emulator::blockDim;

inline void __syncthreads() { meet(emulator::block, blockDim.x); }
inline void __syncwarp() { meet(emulator::warps[threadIdx.x / emulator::kWarp], emulator::kWarp); }

inline bool __syncthreads_or(bool own) {
  using emulator::slots;
  __syncthreads(), slots[threadIdx.x] = own, __syncthreads();
  const bool any = std::count(slots, slots + blockDim.x, 1);
  return __syncthreads(), any;
}

template <class T>
T __shfl_sync(unsigned, T own, int lane) {
  emulator::slots[threadIdx.x] = own, __syncwarp();
  const T other = emulator::slots[threadIdx.x / emulator::kWarp * emulator::kWarp + lane];
  return __syncwarp(), other;
}

template <class T>
T __shfl_xor_sync(unsigned mask, T own, int gap) {
  return __shfl_sync(mask, own, threadIdx.x % emulator::kWarp ^ gap);
}

inline bool __any_sync(unsigned mask, bool own) {
  for (int gap = emulator::kWarp / 2; gap; gap /= 2) own |= __shfl_xor_sync(mask, own, gap);
  return own;
}

inline unsigned atomicAdd(unsigned* at, unsigned more) { return (*at += more) - more; }
inline double __longlong_as_double(long long x) { return __builtin_bit_cast(double, x); }
inline long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }
inline double __hiloint2double(unsigned long long high, unsigned low) {
  return __longlong_as_double(high << 32 | low);
}

inline double roughly(double x) {
  return std::fpclassify(x) == FP_SUBNORMAL ? x * 0
                                            : __hiloint2double(__double_as_longlong(x) >> 32, 0);
}
inline double rough_inverse(double x) { return roughly(1 / roughly(x)); }
inline double rough_inverse_root(double x) { return roughly(1 / sqrt(roughly(x))); }

#include "kernel.cu"

// The last block takes all items.
template <class Buffers>
void start(void (*)(Buffers, unsigned long long), void* given, unsigned long long count) {
  static Buffers buffers;
  static unsigned long long items;
  buffers = *static_cast<Buffers*>(given), items = count;
  emulator::run_block([] { run(buffers, items); });
}

extern "C" void emulate(unsigned blocks, unsigned threads, void* buffers,
                        unsigned long long items) {
  blockIdx.x = blocks - 1, blockDim.x = threads, start(run, buffers, items);
}
